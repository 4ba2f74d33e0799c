"""State that an env keeps on its class or in its module. Each copy carries its own changes."""

import copy
import dis
import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from stopenv.environments.ordinary.driver import Env
from stopenv.environments.ordinary.streams import own_classes

KEY = "class or module state"  # the attribute in which a copy carries its changes
_MOST_ITEMS = 256  # a variable that holds more is taken for data, and is not watched
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "DELETE_ATTR", "DELETE_GLOBAL")
_INDIRECT = {"setattr", "__setattr__", "globals", "exec", "eval"}  # these can write any variable


class Outside:
    """Gives each copy its own values of the class and module variables that the env's code names.

    Inside a `session` the variables hold their usual values. `enter` puts a copy's own values in
    their place before it steps, and `leave` stores any changes on the copy and restores the usual
    ones.
    """

    def __init__(self, layers: list[Env]) -> None:
        self._layers = layers
        self._places, self.is_written = _variables(layers)
        self._changing: dict[int, Any] = {}  # the usual values of those seen to change
        self._usual: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return {"_layers": self._layers, "_changing": self._changing}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _usual=[], is_written=True)

    def __getattr__(self, name: str) -> Any:
        """Find the variables again in a worker process, once its classes are fully unpickled."""
        if name != "_places":
            raise AttributeError(name)
        self._places, self.is_written = _variables(self._layers)
        return self._places

    @contextmanager
    def session(self) -> Iterator[None]:
        before = copy.deepcopy(self._read())
        try:
            for index, value in self._changing.items():
                self._write(index, value)
            self._usual = copy.deepcopy(self._read())
            yield
        finally:
            for index in self._differing(before):
                self.is_written = True
                self._write(index, before[index])

    def enter(self, env: Env) -> None:
        if self._changing:
            for index, value in env.__dict__.pop(KEY, {}).items():
                self._write(index, value)

    def leave(self, env: Env) -> None:
        if self.is_written and (changed := self._differing(self._usual)):
            self.attach(env, changed)
            for index in changed:
                self._write(index, self._changing.setdefault(index, self._usual[index]))

    def attach(self, env: Env, indices: list[int] | None = None) -> None:
        """Give `env` the values as they stand now."""
        now = self._read()
        if chosen := list(self._changing) if indices is None else indices:
            env.__dict__[KEY] = {index: copy.deepcopy(now[index]) for index in chosen}

    def _read(self) -> list[Any]:
        return [scope.get(name) for _, scope, name in self._places]

    def _differing(self, values: list[Any]) -> list[int]:
        now = self._read()
        return (
            []
            if _equal(now, values)
            else [i for i, x in enumerate(now) if not _equal(x, values[i])]
        )

    def _write(self, index: int, value: Any) -> None:
        (owner, scope, name), value = self._places[index], copy.deepcopy(value)
        held = scope.get(name)
        if type(held) is type(value) and isinstance(held, list | dict | set):
            held.clear()  # in place, since other names may mean the same object
            held.extend(value) if isinstance(held, list) else held.update(value)
        elif owner is None:
            scope[name] = value
        else:
            setattr(owner, name, value)


def _equal(one: Any, other: Any) -> bool:
    try:
        return bool(one is other or one == other)
    except ValueError:  # an array has come in
        return False


def _variables(layers: list[Env]) -> tuple[list[tuple[type | None, Any, str]], bool]:
    """The plain variables that the env's code names, and whether any may be written.

    Each is given as its class (None in a module), its scope and its name.
    """
    classes = own_classes(layers)
    members = (member for kind in classes for member in vars(kind).values())
    functions = [f for m in members for f in ([m.fget, m.fset] if isinstance(m, property) else [m])]
    functions = [getattr(function, "__func__", function) for function in functions]
    found, names, seen = {}, set(), set()
    for function in functions:  # grows by the module's own functions that these call
        if isinstance(function, types.FunctionType) and function not in seen:
            seen.add(function)
            scope = function.__globals__
            for name in _names(function.__code__):
                names.add(name)
                if name in scope:
                    found[id(scope), name] = None, scope, name
                    if getattr(scope[name], "__globals__", None) is scope:
                        functions.append(scope[name])
    places: list[tuple[type | None, Any, str]] = list(found.values())
    places += [(kind, vars(kind), name) for kind in classes for name in vars(kind) if name in names]
    places = [p for p in places if not p[2].startswith("__") and _size(p[1][p[2]]) <= _MOST_ITEMS]
    stored = {name for function in seen for name in _stored(function.__code__)}
    fixed = (
        name not in stored and isinstance(scope[name], int | float | str | None)
        for _, scope, name in places
    )
    return places, bool(places) and (not all(fixed) or bool(names & _INDIRECT))


def _stored(code: types.CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    own = (step.argval for step in dis.get_instructions(code) if step.opname in _STORES)
    return [*own, *(name for part in inner for name in _stored(part))]


def _names(code: types.CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for part in inner for name in _names(part))]


def _size(value: Any, depth: int = 3) -> float:
    """Return how many numbers and strings a plain value holds, or infinity for any other value."""
    if isinstance(value, int | float | str | np.generic | None):
        return 1
    if depth and type(value) in (list, tuple, dict, set) and len(value) <= _MOST_ITEMS:
        return sum(_size(x, depth - 1) for x in (value.values() if type(value) is dict else value))
    return float("inf")
