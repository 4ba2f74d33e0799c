"""Copying an env in mid-episode, so that the copy has the same state and its own future."""

import hashlib
import pickle
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from stopenv.environments import wrappers
from stopenv.environments.ordinary import streams
from stopenv.environments.ordinary.deep_copy import DeepCopy, Memo
from stopenv.environments.ordinary.driver import Driver, Env, is_fixed_law
from stopenv.errors import NonconformingError

_LARGE_BYTES = 2_000  # copies share an attribute whose pickle is longer, while it stays unchanged
_OBJECT_BYTES, _ITEM_BYTES = 300, 32  # the nominal sizes of an object and of a container's item


class Copier:
    """Copies one env, sharing its large constant attributes and reporting what cannot be copied.

    It calls the env's own `clone_and_continue` if there is one, and otherwise uses `DeepCopy`.
    """

    def __init__(self, driver: Driver) -> None:
        self._name = driver.name
        self.clones_itself = callable(getattr(type(driver.layers[-1]), "clone_and_continue", None))
        self.constants: dict[str, tuple[Any, bytes]] = {}  # shared by copies; see `share`
        self._deep = DeepCopy()
        self._known: Memo = {}  # the constants, as a memo

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_deep": DeepCopy(), "_known": {}}

    def __call__(self, env: Env, rng: np.random.Generator | None) -> Env:
        """Return a copy of `env` that draws from `rng`. With None, it has the same future."""
        if self.constants and not self._known:
            self._known = {id(value): value for value, _ in self.constants.values()}
        memo = self._known.copy()
        memo[0] = rng
        if self.clones_itself and rng is not None:
            inner = wrappers.layers(env)[-1]
            memo[id(inner)] = self._own_clone(inner, rng)
            return self._deep.copy(env, memo)
        return self._deep.rules.get(type(env), self._deep.copy)(env, memo)

    def obstacles(self, env: Env) -> list[str]:
        """Describe the attributes that cannot be copied, or failing that, the layers."""
        found: list[str] = []
        for layer in wrappers.layers(env)[::-1]:
            parts = {
                f"`{type(layer).__name__}.{name}`": value
                for name, value in getattr(layer, "__dict__", {}).items()
                if name != "env" and not wrappers.is_watcher(layer)
            }
            known = {0: None, id(layer): layer}
            found += [f"{n} ({why})" for n, v in parts.items() if (why := self._fault(v, known))]
            if not found and (why := self._fault(layer, {0: None})):
                found.append(f"`{type(layer).__name__}` itself ({why})")
        return found

    def share(self, env: Env) -> None:
        """Have later copies share the spaces of `env`, and large attributes such as its data."""
        self._known = {}
        for layer in wrappers.layers(env):
            for name, value in getattr(layer, "__dict__", {}).items():
                if name != "env" and not streams.is_seedable(value) and not is_fixed_law(value):
                    with suppress(Exception):
                        data = pickle.dumps(value)
                        if name.endswith("_space") or (
                            len(data) > _LARGE_BYTES and _is_inert(data)
                        ):
                            self.constants[name] = value, hashlib.sha256(data).digest()

    def share_obstacles(self, env: Env) -> None:
        """Have later copies share what cannot be copied. Such a copy is good only for a `reset`."""
        self._known = {}
        for layer in wrappers.layers(env):
            for name, value in getattr(layer, "__dict__", {}).items():
                if name != "env" and self._fault(value, {0: None, id(layer): layer}):
                    self.constants[name] = value, _digest(value)

    def constant_ids(self) -> list[int]:
        return [id(value) for value, _ in self.constants.values()]

    def changed(self) -> list[str]:
        """Return the names of the shared attributes that have changed since they were shared."""
        return [name for name, (value, mark) in self.constants.items() if _digest(value) != mark]

    def unshare_changed(self) -> None:
        for name in self.changed():
            del self.constants[name]
        self._known = {}

    def footprint(self, env: Env) -> int:
        """About how many bytes a copy takes."""
        memo = {0: None} | dict.fromkeys(self.constant_ids())
        with suppress(Exception):
            self._deep.copy(env, memo)
        new = [twin for key, twin in memo.items() if twin is not None and id(twin) != key]
        return sum(
            _OBJECT_BYTES
            + (len(x) * _ITEM_BYTES if isinstance(x, list | dict | deque) else _data_bytes(x))
            for x in new
        )

    def _fault(self, value: Any, memo: Memo) -> str | None:
        try:
            self._deep.copy(value, dict(memo))
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return None

    def _own_clone(self, env: Env, rng: np.random.Generator) -> Env:
        clones = env.clone_and_continue(1, seed=streams.draw_seed(rng))
        listed = isinstance(clones, list | tuple) and clones
        if not listed or not hasattr(clones[0], "step") or clones[0] is env:
            raise NonconformingError(
                f"{self._name}.clone_and_continue(n, seed) must return a list of n new envs, "
                "each in the same state and with fresh randomness."
            )
        return clones[0]


def _is_inert(data: bytes) -> bool:
    """Whether a pickled value holds no generator, which copies must not share."""
    return not any(name in data for name in (b"numpy.random", b"Random", b"Generator"))


def _digest(value: Any) -> bytes:
    with suppress(Exception):
        return hashlib.sha256(pickle.dumps(value)).digest()
    return b""


def _data_bytes(value: Any) -> int:
    size = getattr(value, "size", 0) if hasattr(type(value), "__array__") else 0
    return 8 * size if isinstance(size, int) else 0
