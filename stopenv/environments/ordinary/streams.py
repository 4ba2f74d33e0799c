"""Generators that copies of an env share, such as `np.random`. They are seeded, then restored."""

import random
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from stopenv.runtime import torch_stream

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
NUMPY: Any = np.random.random.__self__  # type: ignore[attr-defined]
PYTHON: Any = random.random.__self__  # type: ignore[attr-defined]

_ONE_AT_A_TIME = threading.RLock()


class Streams:
    """The global generators, and any `others`, each under the name that a user knows."""

    def __init__(self, others: dict[str, Any] | None = None) -> None:
        self.named = {"np.random": NUMPY, "random": PYTHON, **(others or {})}

    def __reduce__(self) -> tuple[Any, ...]:
        return Streams, (dict(list(self.named.items())[2:]),)

    @contextmanager
    def isolated(self, seed: int) -> Iterator[None]:
        with _ONE_AT_A_TIME:
            before = [(generator, _state(generator)) for generator in self._all().values()]
            try:
                self.seed(seed)
                yield
            finally:
                for generator, state in before:
                    _restore(generator, state)

    def seed(self, seed: int) -> None:
        for index, generator in enumerate(self._all().values()):
            reseed(generator, seed + (index << 64))

    def marks(self) -> dict[str, bytes]:
        """A mark for each stream, which changes when the stream is drawn from."""
        return {name: _mark(_state(generator)) for name, generator in self._all().items()}

    def _all(self) -> dict[str, Any]:
        """The named generators, and torch's once it is imported, since an env may then use it.

        It comes last, so that importing torch changes no other generator's seed.
        """
        generator = torch_stream.loaded()
        return self.named if generator is None else {**self.named, "torch": generator}


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.bit_generator.random_raw() >> 33)


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator | np.random.BitGenerator):
        bits: Any = getattr(generator, "bit_generator", generator)
        bits.state = type(bits)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed([seed >> shift & 0xFFFFFFFF for shift in (0, 32, 64)])
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed % (2**63 - 25))


def is_generator(value: Any) -> bool:
    return isinstance(value, _GENERATORS) or torch_stream.is_generator(value)


def is_seedable(value: Any) -> bool:
    return is_generator(value) and not isinstance(value, random.SystemRandom)


def own_classes(objects: Iterable[Any]) -> list[type]:
    """Return the classes of `objects` and their bases, except Python's and Gymnasium's."""
    theirs = ("builtins", "typing", "abc", "gymnasium")
    every = dict.fromkeys(kind for item in objects for kind in type(item).__mro__)
    return [kind for kind in every if kind.__module__.partition(".")[0] not in theirs]


def variables_outside(objects: Iterable[Any]) -> Iterator[tuple[Any, str, Any]]:
    """The variables of the classes of `objects` and of their modules.

    Each comes as its class or its module's namespace, its name and its value.
    """
    for kind in own_classes(objects):
        modules = (getattr(member, "__globals__", {}) for member in vars(kind).values())
        for owner in (kind, *{id(scope): scope for scope in modules}.values()):
            scope: Any = vars(kind) if owner is kind else owner
            yield from ((owner, name, value) for name, value in list(scope.items()))


def held_outside(objects: Iterable[Any]) -> dict[str, Any]:
    """The generators that the classes of `objects`, and their modules, hold."""
    return {name: value for _, name, value in variables_outside(objects) if is_seedable(value)}


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _mark(state: Any) -> bytes:
    if isinstance(state, dict):
        return b"".join(map(_mark, state.values()))
    return np.asarray(state).tobytes() if hasattr(state, "shape") else repr(state).encode()
