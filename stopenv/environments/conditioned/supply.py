"""Putting one generator of ours in place of every generator that an env is found to draw from."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from stopenv.environments.ordinary import stand_ins, streams
from stopenv.environments.ordinary.driver import Env, Row
from stopenv.environments.ordinary.sources import Copies
from stopenv.environments.ordinary.stand_ins import NUMPY_STAND_IN, PYTHON_STAND_IN
from stopenv.sampling.inversion import InvertingGenerator

_MOST_ITEMS = 100_000  # the largest population that is sampled one item at a time


class Unsupplied(BaseException):
    """The env made a draw that we cannot control. Its own `except Exception` must not catch it."""


class Supplied(InvertingGenerator):
    """A generator that has no state but what a subclass supplies, so that it can be replayed.

    A draw that is not made by inversion goes to `_plain`, which the subclass defines.
    """

    def __init__(self) -> None:
        np.random.Generator.__init__(self, np.random.PCG64(0))

    @property
    def bit_generator(self) -> Any:
        raise Unsupplied

    def __deepcopy__(self, memo: Any) -> Any:
        raise Unsupplied

    def is_fresh(self, seed: Any) -> bool:
        """Whether a generator with this seed would be independent of all other draws."""
        return seed is None

    def _picks(self, n: int, k: int) -> list[int]:
        """`k` of `range(n)` without replacement. The first picks do not depend on later draws."""
        left = list(range(n))
        return [left.pop(int(self.random() * (n - i))) for i in range(k)]

    def shuffle(self, x: Any, axis: Any = 0) -> None:
        if axis or not isinstance(x, list | np.ndarray):
            self._plain.shuffle(x, axis)
            return
        # From a sorted start, what is left depends on which values have gone, and not on where.
        start = list(range(len(x)))
        with suppress(TypeError, ValueError):
            start = sorted(start, key=(x if isinstance(x, list) else x.tolist()).__getitem__)
        order = [start[i] for i in self._picks(len(x), len(x))]
        x[:] = [x[i] for i in order] if isinstance(x, list) else x[order]

    def permutation(self, x: Any, axis: Any = 0) -> Any:
        items = np.arange(x) if isinstance(x, int | np.integer) else np.array(x)
        if not items.ndim:
            return self._plain.permutation(x, axis)
        self.shuffle(items, axis)
        return items

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: Any = True,
        p: Any = None,
        axis: Any = 0,
        shuffle: Any = True,
    ) -> Any:
        if replace:
            return InvertingGenerator.choice(self, a, size, True, p, axis, shuffle)
        items = np.asarray(a)
        n = len(items) if items.ndim else a if type(a) is int else 0
        is_usual = p is None and type(axis) is type(size) is int and not axis
        if not is_usual or not 0 < size <= n <= _MOST_ITEMS:
            return self._plain.choice(a, size, replace, p, axis, shuffle)
        picks = np.array(self._picks(n, size))
        return items[picks] if items.ndim else picks


def _forwarded(name: str) -> Callable[..., Any]:
    def draw(self: Supplied, *arguments: Any, **options: Any) -> Any:
        return getattr(self._plain, name)(*arguments, **options)

    draw.__name__ = name
    return draw


# numpy's `multivariate_normal` asks for `standard_normal`. The others would use the bits directly.
for _name in dir(np.random.Generator):
    _known = ("multivariate_normal", *vars(Supplied), *vars(InvertingGenerator))
    if not _name.startswith("_") and _name not in _known:
        setattr(Supplied, _name, _forwarded(_name))


class Supply:
    """Plays copies of an env, all of whose draws come from `rng`. Use it inside a `session`."""

    def __init__(self, copies: Copies, rng: Supplied) -> None:
        self.copies, self.driver, self.rng = copies, copies.driver, rng
        self._template = copies.latest
        self._entered: Env = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_replacements"}

    @contextmanager
    def session(self, seed: int) -> Iterator[None]:
        replacements = self._replacements
        with self.copies.session(seed), ExitStack() as stack:
            for owner, name, replacement in replacements:
                stack.callback(_put, owner, name, _put(owner, name, replacement))
            stack.callback(self.leave)
            yield

    def copy(self, env: Env) -> Env:
        """Return a copy of `env` to play on, after finishing with the previous copy."""
        self.leave()
        twin = self._entered = self.copies.copier(env, self.rng)
        self.copies.outside.enter(twin)
        stand_ins.draw_from(self.rng)
        return twin

    def reset(self) -> tuple[Env, Row]:
        env = self.copy(self._template)
        return env, self.driver.reset(env, None)

    def require_supplied(self) -> None:
        """Raise if the env has seeded a stand-in or read its state, which cuts off the supply."""
        if NUMPY_STAND_IN.row is not self.rng or PYTHON_STAND_IN.row is not self.rng:
            raise Unsupplied

    def leave(self) -> None:
        if self._entered is not None:
            self.copies.outside.leave(self._entered)
            self._entered = None

    @cached_property
    def _replacements(self) -> list[tuple[Any, str, Any]]:
        """List (owner, name, replacement) for constructors of generators, and for global ones."""
        rng = self.rng
        makers: list[tuple[Any, str, Any]] = [
            (np.random, "default_rng", _maker(np.random.default_rng, rng, rng)),
            (seeding, "np_random", _maker(seeding.np_random, rng, (rng, 0))),
            (np.random, "RandomState", _maker_class(np.random.RandomState, rng, NUMPY_STAND_IN)),
            (random, "Random", _maker_class(random.Random, rng, PYTHON_STAND_IN)),
        ]
        functions = [
            (m, name, f) for m, own in stand_ins.PATCHES.items() for name, f in own.items()
        ]
        by_id = {id(getattr(module, name)): new for module, name, new in makers + functions}
        stand_in: dict[type, Any] = {
            np.random.Generator: rng,
            np.random.RandomState: NUMPY_STAND_IN,
            random.Random: PYTHON_STAND_IN,
        }
        for owner, name, value in streams.variables_outside(self.driver.layers):
            if (new := by_id.get(id(value), stand_in.get(type(value)))) is not None:
                makers.append((owner, name, staticmethod(new) if _binds(owner, new) else new))
        if scipy := sys.modules.get("scipy.stats._distn_infrastructure"):
            makers.append((scipy.rv_generic, "rvs", _from_the_stand_in(scipy.rv_generic.rvs)))
        return makers


def _binds(owner: Any, value: Any) -> bool:
    return isinstance(owner, type) and hasattr(value, "__get__")


def _put(owner: Any, name: str, value: Any) -> Any:
    """Set a variable of a class, a module or a namespace, and give its old value."""
    if isinstance(owner, dict):
        old, owner[name] = owner[name], value
    else:
        old = vars(owner)[name]
        setattr(owner, name, value)
    return old


def _maker(original: Callable[..., Any], rng: Supplied, supplied: Any) -> Callable[..., Any]:
    """Wrap a constructor of generators, so that it returns `supplied` for any fresh seed."""

    def make(*arguments: Any, **options: Any) -> Any:
        is_fresh = all(map(rng.is_fresh, (*arguments, *options.values())))
        return supplied if is_fresh else original(*arguments, **options)

    return make


def _maker_class(kind: type, rng: Supplied, supplied: Any) -> type:
    """Do what `_maker` does for a class, so that `isinstance` still works."""
    make = _maker(kind, rng, supplied)

    class Maker(type):
        def __call__(cls, *arguments: Any, **options: Any) -> Any:
            return (make if cls is made else super().__call__)(*arguments, **options)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, kind) if cls is made else super().__instancecheck__(value)

    made = Maker(kind.__name__, (kind,), {})
    return made


def _from_the_stand_in(rvs: Callable[..., Any]) -> Callable[..., Any]:
    def draw(*arguments: Any, random_state: Any = None, **options: Any) -> Any:
        source = NUMPY_STAND_IN if random_state is None else random_state
        return rvs(*arguments, random_state=source, **options)

    return draw
