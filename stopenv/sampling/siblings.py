"""A generator that spreads each parent's continuations evenly, with no change to a problem."""

import math

import numpy as np

from stopenv.sampling import lattice
from stopenv.sampling.inversion import InvertingGenerator
from stopenv.states import Array


class SiblingGenerator(InvertingGenerator):
    """Draws for `states.tile(parents, siblings)`: a lattice over the siblings of each parent.

    Each parent and each column has a random shift of its own, so any one row has exactly the
    law of plain draws, and different parents are independent. Only draws whose first axis is
    the batch are spread.
    """

    def __init__(
        self, rng: np.random.Generator, parents: int, siblings: int, column_major: bool = False
    ) -> None:
        super().__init__(rng.bit_generator)
        self._plain, self._parents, self._siblings = rng, parents, siblings
        self._column_major, self._dimensions_used = column_major, 0

    def _source(self, shape: tuple[int, ...], normal: bool) -> Array | None:
        if shape[:1] != (self._parents * self._siblings,) or self._siblings % 2 or 0 in shape:
            return None
        columns = math.prod(shape[1:])
        shifts = self._plain.random((columns, self._parents))
        draws = lattice.spread(shifts, self._dimensions_used, self._siblings, normal)
        self._dimensions_used += columns
        return (draws if self._column_major else np.ascontiguousarray(draws)).reshape(shape)
