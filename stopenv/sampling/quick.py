"""Independent draws, with large batches of normals made about twice as fast as numpy's."""

import math

import numpy as np

from stopenv.runtime.states import Array
from stopenv.sampling import lattice
from stopenv.sampling.inversion import InvertingGenerator, Shape

_LARGE = 2_048  # the fewest normals in a call that are made by inversion; numpy makes smaller calls


class QuickGenerator(InvertingGenerator):
    def __init__(self, rng: np.random.Generator, column_major: bool) -> None:
        super().__init__(rng.bit_generator)
        self._column_major = column_major

    def _serves(self, shape: Shape, normal: bool) -> bool:
        return normal and math.prod(shape) >= _LARGE

    def _source(self, shape: Shape, normal: bool) -> Array:
        uniforms = self._plain.random(math.prod(shape))
        normals = np.empty(shape, order="F" if self._column_major else "C")
        lattice.normal_quantiles(uniforms.clip(2.0**-53, 1, out=uniforms), normals.ravel("K"))
        return normals
