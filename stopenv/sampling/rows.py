"""Quasi-random draws for code that simulates one path at a time."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from stopenv.runtime.states import Array
from stopenv.sampling import quantiles
from stopenv.sampling.inner import FARTHEST, InnerGenerator
from stopenv.sampling.inversion import NUMBERS, InvertingGenerator, Shape, fits_int64
from stopenv.sampling.laws import (
    LARGEST,
    MOST_EVENTS,
    MOST_INTEGERS,
    MOST_TRIALS,
    ONE,
    Law,
)

QUASI_RANDOM_DRAWS = 12  # the draws set aside for one step of a path; later ones are plain
normal_quantile = NormalDist().inv_cdf
_FLOAT, _INT = np.float64, np.int64  # looking them up in numpy would cost a tenth of a draw


class RowGenerator(InvertingGenerator):
    """A generator that gives each path its own row of one batched draw, and then plain draws.

    The overrides of numpy's methods are fast paths for the commonest single draws. They give the
    same numbers as the inherited methods.
    """

    _draws_for_a_table = math.inf  # each path may have shapes of its own

    def __init__(self, rng: np.random.Generator, n: int, draws: int = QUASI_RANDOM_DRAWS) -> None:
        """Reserve `draws` for each of `n` paths. A plain `rng` always reserves the default number.

        So plain episodes do not depend on `draws`.
        """
        super().__init__(rng.bit_generator)
        draws = draws if isinstance(rng, InnerGenerator) else QUASI_RANDOM_DRAWS
        self._rows = rng.random((n, draws)).clip(2.0**-53, None).tolist()
        self._unused: list[float] = []
        self._rng, self._row = rng, 0
        self._normal: Callable[[float], float] = normal_quantile
        if isinstance(rng, InnerGenerator) and rng.width > 1:
            self._width, self._normal = rng.width, self._widened
            self._squares, self._widenings = [0.0] * n, [0] * n

    def at(self, row: int) -> "RowGenerator":
        """Select the path whose draws come next."""
        self._unused, self._row = self._rows[row].copy(), row
        return self

    @property
    def left(self) -> int:
        """The number of quasi-random draws that this row has not taken."""
        return len(self._unused)

    def finish(self) -> None:
        """Hand the weights of any widened draws to the generator that asked for them."""
        if self._normal is not normal_quantile and any(self._widenings):
            assert isinstance(self._rng, InnerGenerator)
            squares, width = np.array(self._squares), self._width
            self._rng.weigh(
                width ** np.array(self._widenings) * np.exp((1 - width**2) / 2 * squares)
            )

    def _widened(self, u: float) -> float:
        z, row = normal_quantile(u), self._row
        self._squares[row] += z * z
        self._widenings[row] += 1
        z *= self._width
        return z if -FARTHEST < z < FARTHEST else math.copysign(FARTHEST, z)

    def __reduce__(self) -> Any:
        """Copy as a plain generator, and drop the rest of this row so that the two draw alike.

        A copy that kept the row would repeat that future however it was reseeded.
        """
        self._unused = []
        return self._plain.__reduce__()

    def _serves(self, shape: Shape, normal: bool) -> bool:
        return bool(self._unused)

    def _source(self, shape: Shape, normal: bool) -> Array:
        count = math.prod(shape)
        draws = np.empty(shape)
        flat, taken = draws.reshape(count), self._take(count, normal)
        flat[: len(taken)] = taken
        if count > len(taken):
            rest = self._plain.standard_normal if normal else self._plain.random
            rest(out=flat[len(taken) :])
        return draws

    def _take(self, count: int, normal: bool) -> list[float]:
        taken = self._unused[:count]
        del self._unused[:count]
        return list(map(self._normal, taken)) if normal else taken

    def _by_quantile(self, law: Law, size: Any, *given: Any) -> Any:
        """A few draws with scalar parameters are quicker on Python's own numbers."""
        unused = self._unused
        if not unused:
            return None
        if size is not None and not (type(size) is int and 0 < size <= len(unused)):
            return InvertingGenerator._by_quantile(self, law, size, *given)
        parameters = []
        for value in given:
            if type(value) is not float:
                if type(value) not in NUMBERS or not -LARGEST <= value <= LARGEST:
                    return self._invert(law, None if size is None else (size,), given)
                value = float(value)
            parameters.append(value)
        if not (self._admits(law, parameters, 1) if law.tabled else law.admits(*parameters)):
            return None
        if size is None:
            u = unused.pop(0)
            return law.quantile(ONE, self._normal(u) if law.normal else u, *parameters)
        draws = self._take(size, law.normal)
        return np.array([law.quantile(ONE, x, *parameters) for x in draws] if given else draws)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if not self._unused:
            return self._plain.random(size, dtype, out)
        if dtype is _FLOAT and out is None:
            if size is None:
                return self._unused.pop(0)
            if type(size) is tuple and not size:  # what numpy's `choice` asks for, given `p`
                return np.array(self._unused.pop(0))
        return InvertingGenerator.random(self, size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if not self._unused:
            return self._plain.standard_normal(size, dtype, out)
        if size is None and dtype is _FLOAT and out is None:
            return self._normal(self._unused.pop(0))
        return InvertingGenerator.standard_normal(self, size, dtype, out)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if not self._unused:
            return self._plain.uniform(low, high, size)
        if size is None and type(low) in NUMBERS and type(high) in NUMBERS:
            start = float(low)
            if 0.0 < (width := float(high) - start) <= LARGEST:
                return start + width * self._unused.pop(0)
        return InvertingGenerator.uniform(self, low, high, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if not self._unused:
            return self._plain.normal(loc, scale, size)
        if size is None and type(loc) in NUMBERS and type(scale) in NUMBERS and scale > 0:
            return float(loc) + float(scale) * self._normal(self._unused.pop(0))
        return InvertingGenerator.normal(self, loc, scale, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if not self._unused:
            return self._plain.exponential(scale, size)
        if size is None and type(scale) in NUMBERS and scale > 0:
            return float(scale) * -math.log(self._unused.pop(0))
        return InvertingGenerator.exponential(self, scale, size)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: Any = False,
    ) -> Any:
        if not self._unused:
            return self._plain.integers(low, high, size, dtype, endpoint)
        if size is None and dtype is _INT and endpoint is False:
            start, stop = (0, low) if high is None else (low, high)
            whole = type(start) is type(stop) is int
            if whole and fits_int64(start, stop) and stop - start < MOST_INTEGERS:
                return _INT(start + int(self._unused.pop(0) * (stop - start)))
        return InvertingGenerator.integers(self, low, high, size, dtype, endpoint)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if not self._unused:
            return self._plain.binomial(n, p, size)
        if size is None and type(n) is int and type(p) in NUMBERS and 0 < p < 1:
            if n == 1:
                return 1 if self._unused.pop(0) < p else 0
            if 1 < n <= MOST_TRIALS:
                return quantiles.binomial_count(self._unused.pop(0), n, float(p))
        return InvertingGenerator.binomial(self, n, p, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        if not self._unused:
            return self._plain.poisson(lam, size)
        if size is None and type(lam) in NUMBERS and 0 < lam <= MOST_EVENTS:
            return quantiles.poisson_count(self._unused.pop(0), float(lam))
        return InvertingGenerator.poisson(self, lam, size)
