"""Independent draws, with large batches of normals made about twice as fast as numpy's."""

import math

import numpy as np

from stopenv.sampling import lattice
from stopenv.sampling.inversion import InvertingGenerator
from stopenv.states import Array

_LARGE = 2_048


class QuickGenerator(InvertingGenerator):
    def __init__(self, rng: np.random.Generator, column_major: bool) -> None:
        super().__init__(rng.bit_generator)
        self._plain, self._column_major = rng, column_major

    def _source(self, shape: tuple[int, ...], normal: bool) -> Array | None:
        if not normal or math.prod(shape) < _LARGE:
            return None
        uniforms = self._plain.random(math.prod(shape))
        normals = np.empty_like(uniforms)
        lattice.normal_quantiles(uniforms.clip(2.0**-53, 1, out=uniforms), normals)
        return normals.reshape(shape, order="F" if self._column_major else "C")
