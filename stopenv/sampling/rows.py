"""Evenly spread draws for code that simulates one path at a time."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from stopenv.sampling.inversion import InvertingGenerator

_SPREAD_DRAWS = 12
_normal_quantile = NormalDist().inv_cdf


class RowGenerator(InvertingGenerator):
    """Serves each path its own row of one batched draw first, and plain draws after that."""

    def __init__(self, rng: np.random.Generator, n: int) -> None:
        super().__init__(rng.bit_generator)
        self._plain = np.random.Generator(rng.bit_generator)
        self._rows = rng.random((n, _SPREAD_DRAWS)).clip(2.0**-53, None)
        self._waiting: list[float] = []

    def at(self, row: int) -> "RowGenerator":
        self._waiting = self._rows[row].tolist()
        return self

    def _source(self, shape: tuple[int, ...], normal: bool) -> Any:
        if not self._waiting:
            return None
        count = math.prod(shape)
        values, self._waiting = self._waiting[:count], self._waiting[count:]
        if normal:
            values = [_normal_quantile(u) for u in values]
        if not shape:
            return values[0]
        rest = self._plain.standard_normal if normal else self._plain.random
        return np.concatenate([values, rest(count - len(values))]).reshape(shape)
