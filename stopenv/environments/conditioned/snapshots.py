"""An env's state as a hashable value, which is equal only for envs that will behave alike."""

import pickle
import types
from collections import deque
from functools import partial
from typing import Any

import numpy as np

from stopenv.environments.conditioned.supply import Supplied, Unsupplied
from stopenv.environments.ordinary import streams
from stopenv.environments.ordinary.copying import Copier
from stopenv.environments.ordinary.deep_copy import ATOMS, is_plain, is_shared
from stopenv.environments.ordinary.stand_ins import NUMPY_STAND_IN, PYTHON_STAND_IN


class Snapshots:
    """Takes snapshots of the copies that `copier` makes. Shared values count by identity."""

    def __init__(self, copier: Copier) -> None:
        self._constants = {*copier.constant_ids(), id(NUMPY_STAND_IN), id(PYTHON_STAND_IN)}
        self._is_shared: dict[type, bool] = {}
        self._is_plain: dict[type, bool] = {}

    def __call__(self, value: Any) -> Any:
        return self._of(value, {})

    def _of(self, value: Any, met: dict[int, int]) -> Any:
        kind = type(value)
        if kind in ATOMS:
            return kind, value if value == value else None  # NaN would equal no snapshot
        if kind not in self._is_shared:
            self._is_shared[kind] = is_shared(value) or isinstance(value, Supplied)
        if self._is_shared[kind] or id(value) in self._constants:
            return id(value)
        if kind is tuple:
            return kind, *[self._of(item, met) for item in value]
        if id(value) in met:  # two names for one object do not act as two equal objects do
            return "again", met[id(value)]
        met[id(value)] = len(met)
        if kind is np.ndarray and not value.dtype.hasobject:
            return value.dtype, value.shape, value.tobytes()
        if kind is dict:
            return kind, *value, *[self._of(item, met) for item in value.values()]
        if (parts := self._parts(value)) is not None:
            return kind, *[self._of(part, met) for part in parts]
        try:
            return pickle.dumps(value)
        except Exception:
            raise Unsupplied from None

    def _parts(self, value: Any) -> Any:
        """What a value is made of, or None if only its pickle tells."""
        kind = type(value)
        if kind in (list, deque):
            return value
        if kind is types.FunctionType:
            return [id(value.__code__), *(cell.cell_contents for cell in value.__closure__ or ())]
        if kind in (types.MethodType, types.BuiltinMethodType):
            return [value.__qualname__, value.__self__]
        if kind is partial:
            return [value.func, value.args, value.keywords]
        if streams.is_generator(value):
            raise Unsupplied
        if kind not in self._is_plain:
            self._is_plain[kind] = is_plain(value)
        return [vars(value)] if self._is_plain[kind] else None
