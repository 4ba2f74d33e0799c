"""A generator that gives each parent quasi-random inner samples, with no change to a problem."""

import math
from typing import Any

import numpy as np

from stopenv.runtime.states import Array
from stopenv.sampling import lattice
from stopenv.sampling.inversion import InvertingGenerator, Shape

# The limit on normal draws, at which the normal CDF is still under 1 in double precision.
FARTHEST = 8.0


class InnerGenerator(InvertingGenerator):
    """Draws for `states.tile(parents, inner_samples)`: a lattice over each parent's inner samples.

    Each parent and each column has its own random shift. So any one row has exactly the
    distribution of plain draws, and different parents are independent. Only draws whose first axis
    is the batch are quasi-random. A parent's rows depend on each other, so two of them must never
    reach one path. A draw whose first axis may have the batch's length by coincidence is therefore
    left plain.
    """

    width = 1.0  # the factor on normal draws, in a subclass that can `weigh` them

    def __init__(
        self,
        rng: np.random.Generator,
        parents: int,
        inner_samples: int,
        column_major: bool = False,
        regular: float = math.inf,
    ) -> None:
        """Only a step's first `regular` calls are known to have the path as their first axis."""
        super().__init__(rng.bit_generator)
        self.parents, self._inner_samples, self._batch = (
            parents,
            inner_samples,
            parents * inner_samples,
        )
        self._column_major, self.dimensions_used = column_major, 0
        self._quasi_random = inner_samples % 2 == 0
        self._regular, self._calls = regular, 0
        self._watching: Array | None = None
        # Some rows of each quasi-random draw, by the number of its call.
        self.watched: dict[int, Array] = {}

    def watch(self, count: int) -> Array:
        """Pick `count` rows at random and return them. Their draws in this step go to `watched`."""
        self._watching, self.watched = self._plain.integers(self._batch, size=count), {}
        return self._watching

    def weigh(self, weights: Array) -> None:
        raise NotImplementedError

    def for_next_step(self) -> "InnerGenerator":
        self._calls = 0
        return self

    def _serves(self, shape: Shape, normal: bool) -> bool:
        self._calls += 1
        if shape and shape[0] != self._batch:
            self._regular = min(self._regular, self._calls - 1)
        if self._calls > self._regular:
            return False
        # If two axes have the batch's length, either may be the paths'.
        return shape[:1] == (self._batch,) and shape.count(self._batch) == 1 and self._quasi_random

    def _source(self, shape: Shape, normal: bool) -> Array:
        draws = self._draws(shape, normal)
        if self._watching is not None:
            self.watched[self._calls] = draws[self._watching]
        return draws

    def _draws(self, shape: Shape, normal: bool) -> Array:
        columns = math.prod(shape[1:])
        shifts = self._plain.random((columns, self.parents))
        draws = self._points(shifts, normal)
        self.dimensions_used += columns
        if self._column_major:
            return draws.reshape(shape)
        draws = np.require(draws, requirements=["C", "O"])
        draws.resize(shape, refcheck=False)  # in place: numpy's results own their memory
        return draws

    def _points(self, shifts: Array, normal: bool) -> Array:
        return lattice.points(shifts, self.dimensions_used, self._inner_samples, normal)

    def _counted(self, counts: Any) -> Any:
        """Turn to plain draws if a later `size=counts.sum()` could be mistaken for the batch.

        A parent's rows are `parents` apart, so only a greater count can give two of them to one
        path.
        """
        if (
            type(counts) is np.ndarray
            and counts.size >= self._batch
            and counts.sum() == self._batch
            and counts.max() > self.parents
        ):
            self._quasi_random = False
        return counts

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._counted(InvertingGenerator.poisson(self, lam, size))

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._counted(InvertingGenerator.binomial(self, n, p, size))

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: Any = True,
        p: Any = None,
        axis: Any = 0,
        shuffle: Any = True,
    ) -> Any:
        # Without replacement, the draws make one sample, not one for each path.
        choose = super().choice if replace else self._plain.choice
        return choose(a, size, replace, p, axis, shuffle)

    def multivariate_normal(
        self,
        mean: Any,
        cov: Any,
        size: Any = None,
        check_valid: Any = "warn",
        tol: Any = 1e-8,
        *,
        method: Any = "svd",
    ) -> Any:
        # numpy asks `self.standard_normal` for (*size, len(mean)). Alone, that axis is no batch.
        single = size is None or (isinstance(size, (tuple, list)) and not size)
        draw = self._plain.multivariate_normal if single else super().multivariate_normal
        return draw(mean, cov, size, check_valid, tol, method=method)


class Listener(InvertingGenerator):
    """A generator of plain draws that notes the first call whose first axis is not the batch."""

    def __init__(self, rng: np.random.Generator, batch: int) -> None:
        super().__init__(rng.bit_generator)
        self._batch, self._calls, self.regular = batch, 0, math.inf

    def _serves(self, shape: Shape, normal: bool) -> bool:
        if shape and shape[0] != self._batch:
            self.regular = min(self.regular, self._calls)
        self._calls += 1
        return False
