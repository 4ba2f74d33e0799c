"""A faster `copy.deepcopy` that knows what envs hold: generators, files, closures and views."""

import copy
import copyreg
import csv
import enum
import io
import os
import threading
import types
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import gymnasium
import numpy as np

from stopenv.environments import wrappers
from stopenv.environments.ordinary import streams
from stopenv.environments.ordinary.driver import is_fixed_law
from stopenv.environments.ordinary.stand_ins import NUMPY_STAND_IN, PYTHON_STAND_IN
from stopenv.runtime import torch_stream

# Values of these types are immutable, so they need no copy.
ATOMS = frozenset(
    {int, float, bool, complex, str, bytes, range, type, type(None), *np.sctypeDict.values()}
    - {np.void, np.object_}
)
# Copies share values of these types, which hold no state of an episode.
_SHARED = (
    type,
    enum.Enum,
    os.PathLike,
    types.ModuleType,
    type(threading.Lock()),
    type(threading.RLock()),
    gymnasium.envs.registration.EnvSpec,
)
_CSV_WRITER = type(csv.writer(io.StringIO()))
_VIEWED_BYTES = 16_000  # a view of a larger array is copied without that array
_MOST_PLANS = 1_000  # bounds the cache of plans, since an env's attributes may keep changing

Memo = dict[int, Any]


class DeepCopy:
    """Copies values by a rule for each type.

    As in `copy.deepcopy`, a memo maps the id of each original to its copy. `memo[0]` holds the
    generator that the copy is to draw from in place of its own, or None to copy its generators too.
    A copy writes to no file, and leaves out the wrappers that only monitor the env.
    """

    def __init__(self) -> None:
        self.rules: dict[type, Callable[[Any, Memo], Any]] = {}  # how each type is copied
        self._plans: dict[tuple[Any, ...], tuple[list[Any], list[Any]]] = {}

    def copy(self, value: Any, memo: Memo) -> Any:
        kind = type(value)
        if kind in ATOMS:
            return value
        key = id(value)
        if key in memo:
            return memo[key]
        twin = memo[key] = (self.rules.get(kind) or self._rule_of(value))(value, memo)
        return twin

    def _rule_of(self, value: Any) -> Callable[[Any, Memo], Any]:
        if type(value) not in self.rules:
            self.rules[type(value)] = self._rule_for(value)
        return self.rules[type(value)]

    def _rule_for(self, value: Any) -> Callable[[Any, Memo], Any]:
        kind = type(value)
        by_kind: dict[Any, Callable[[Any, Memo], Any]] = {
            list: self._sequence,
            deque: self._sequence,
            tuple: lambda items, memo: tuple([self.copy(item, memo) for item in items]),
            dict: self._dict,
            np.ndarray: self._array,
            types.FunctionType: self._function,
            types.MethodType: self._method,
            types.BuiltinMethodType: self._method,
            partial: self._partial,
            _CSV_WRITER: lambda writer, memo: csv.writer(_sink(binary=False)),
        }
        if kind in by_kind:
            return by_kind[kind]
        if is_shared(value):
            return _itself
        if streams.is_generator(value):
            return self._generator
        if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
            return self._file
        if wrappers.is_watcher(value):
            return lambda watcher, memo: self.copy(watcher.env, memo)
        return self._instance if is_plain(value) else self._by_deepcopy

    def _sequence(self, items: Any, memo: Memo) -> Any:
        twin = memo[id(items)] = items.copy()
        if not ATOMS.issuperset(map(type, items)):
            twin.clear()
            twin.extend([self.copy(item, memo) for item in items])
        return twin

    def _dict(self, items: dict[Any, Any], memo: Memo) -> dict[Any, Any]:
        twin = memo[id(items)] = items.copy()
        for key, item in items.items():
            if type(item) not in ATOMS:
                twin[key] = self.copy(item, memo)
        return twin

    def _instance(self, value: Any, memo: Memo) -> Any:
        """A copy of a plain object. Objects with the same names and types share one plan."""
        twin = memo[id(value)] = object.__new__(type(value))
        own = memo[id(value.__dict__)] = twin.__dict__
        own.update(value.__dict__)
        kinds = (*own, *map(type, own.values()))
        generators, others = self._plans.get(kinds) or self._plan(kinds, own)
        for name in generators:
            own[name] = memo[0] if memo[0] is not None else self.copy(own[name], memo)
        for name in others:
            own[name] = self.copy(own[name], memo)
        return twin

    def _plan(self, kinds: tuple[Any, ...], own: dict[str, Any]) -> tuple[list[Any], list[Any]]:
        """Return the names of the numpy generators, and of other attributes that need a copy."""
        generators = [name for name, item in own.items() if isinstance(item, np.random.Generator)]
        others = [
            name
            for name, item in own.items()
            if type(item) not in ATOMS
            and name not in generators
            and self._rule_of(item) is not _itself
        ]
        if len(self._plans) < _MOST_PLANS:
            self._plans[kinds] = generators, others
        return generators, others

    def _array(self, array: Any, memo: Memo) -> Any:
        """A copy of an array. A view stays a view, unless its base is large and not the env's."""
        if array.dtype.hasobject:
            return self._by_deepcopy(array, memo)
        base = array.base
        is_view = type(base) is np.ndarray and base.flags.c_contiguous and array.size
        if not is_view or (base.nbytes > _VIEWED_BYTES and memo.get(id(base)) is None):
            return array.copy("K")
        offset = array.__array_interface__["data"][0] - base.__array_interface__["data"][0]
        return np.ndarray(array.shape, array.dtype, self.copy(base, memo), offset, array.strides)

    def _function(self, function: Any, memo: Memo) -> Any:
        """A copy of a closure, so that a lambda over `self` refers to the copy of the env."""
        if not function.__closure__:
            return function
        cells = tuple(types.CellType() for _ in function.__closure__)
        twin = memo[id(function)] = types.FunctionType(
            function.__code__, function.__globals__, None, function.__defaults__, cells
        )
        twin.__kwdefaults__ = function.__kwdefaults__
        for cell, original in zip(cells, function.__closure__, strict=True):
            with suppress(ValueError):  # an empty cell
                cell.cell_contents = self.copy(original.cell_contents, memo)
        return twin

    def _method(self, method: Any, memo: Memo) -> Any:
        owner = self.copy(method.__self__, memo)
        if owner is method.__self__:
            return method
        if streams.is_generator(owner) or not hasattr(method, "__func__"):
            return getattr(owner, method.__name__)
        return types.MethodType(method.__func__, owner)

    def _partial(self, call: Any, memo: Memo) -> Any:
        function, arguments, keywords = (
            self.copy(part, memo) for part in (call.func, call.args, call.keywords)
        )
        return partial(function, *arguments, **keywords)

    def _generator(self, generator: Any, memo: Memo) -> Any:
        if generator in (streams.NUMPY, streams.PYTHON, torch_stream.loaded()):
            return generator
        if memo[0] is None:
            return copy.deepcopy(generator) if streams.is_seedable(generator) else generator
        if isinstance(generator, np.random.Generator):
            return memo[0]
        if torch_stream.is_generator(generator):  # the global one stands in, on its own device
            on_cpu = generator.device.type == "cpu"
            return torch_stream.loaded() if on_cpu else self._by_deepcopy(generator, memo)
        return NUMPY_STAND_IN if isinstance(generator, np.random.RandomState) else PYTHON_STAND_IN

    def _file(self, file: Any, memo: Memo) -> Any:
        if file.closed:
            return file
        if not file.writable() or "r" in getattr(file, "mode", ""):
            raise TypeError("a file that is open for reading cannot be copied")
        return _sink(binary=not isinstance(file, io.TextIOBase))

    def _by_deepcopy(self, value: Any, memo: Memo) -> Any:
        known = set(memo)
        twin = copy.deepcopy(value, memo)
        for key in memo.keys() - known if memo[0] is not None else ():
            if streams.is_seedable(memo[key]) or isinstance(memo[key], np.random.BitGenerator):
                streams.reseed(memo[key], streams.draw_seed(memo[0]))
        return twin


def is_shared(value: Any) -> bool:
    """Whether copies share every value of this type."""
    return isinstance(value, _SHARED) or is_fixed_law(value)


def _itself(shared: Any, memo: Memo) -> Any:
    return shared


def is_plain(value: Any) -> bool:
    """Whether copying the object's attributes copies all of it.

    EzPickle's hooks are ignored, since they rebuild an env from its arguments and lose its state.
    """
    kind = type(value)
    hooks = ("__deepcopy__", "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")
    for base in kind.__mro__[:-1]:
        if base.__name__ != "EzPickle" and any(map(vars(base).get, (*hooks, "__slots__"))):
            return False
    try:
        maker, arguments, _, items, pairs = tuple(object.__reduce_ex__(value, 4))
    except TypeError:
        return False
    plain = maker is vars(copyreg)["__newobj__"] and arguments == (kind,)
    return plain and items is None and pairs is None and hasattr(value, "__dict__")


@cache
def _sink(binary: bool) -> Any:
    """Return a file that discards whatever is written to it."""

    class Sink(io.RawIOBase if binary else io.TextIOBase):  # type: ignore[misc]
        name = os.devnull

        def writable(self) -> bool:
            return True

        def write(self, data: Any) -> int:
            return len(data)

        def close(self) -> None:
            """Every copy shares it, so it stays open."""

    return Sink()
