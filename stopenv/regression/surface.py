"""A fitted function of the inputs: a plane, hinges, waves, and a table for discrete states."""

from dataclasses import dataclass

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.regression.units import FARTHEST, evaluate
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array


@dataclass(frozen=True)
class Surface:
    """`level + spread * (w_0 . x + sum_h heights[h] * sqrt(1 + (w_h . x)^2)) + table(x)`.

    `x` is the standardised input with a 1 appended, and `w_h` is row `h` of `weights`.
    The hinges are straight far from their knots, so the surface extrapolates gently. In the last
    `waves` rows, a sine takes the place of the root.
    """

    tamed: Array  # (heavy-tailed inputs, 3); see `with_tamed`
    centre: Array  # (k,)
    inverse_scale: Array  # (k,); 0 for an input that did not vary
    weights: Array  # (1 + hinges, k + 1), float32
    heights: Array  # (1 + hinges,), float32; the first, the plane's, is 1
    output: Array  # level, spread, least value, greatest value
    keys: Array  # sorted hashes of the inputs in the table
    corrections: Array  # what the table adds for each
    waves: int = 0

    def __post_init__(self) -> None:
        # The kernel checks no index, and these arrays may come from a file.
        k, units, known = len(self.centre), len(self.heights), len(self.keys)
        shapes = [
            (len(self.tamed), 3),
            (k,),
            (k,),
            (units, k + 1),
            (units,),
            (4,),
            (known,),
            (known,),
        ]
        arrays = list(vars(self).values())[:-1]
        if [array.shape for array in arrays] != shapes or self.waves not in range(units):
            raise ValueError("the arrays of a surface do not fit together")

    def __call__(self, inputs: Array) -> Array:
        """The values, shape (n,), at `inputs`, shape (k, n)."""
        if len(inputs) != (expected := len(self.centre) - len(self.tamed)):
            raise StopEnvError(
                f"The policy was fitted on {expected} inputs, but the problem now gives "
                f"{len(inputs)}. Keep its features as they were, or fit again."
            )
        inputs, values = with_tamed(inputs, self.tamed), np.empty(inputs.shape[1])
        frame, first_wave = (self.centre, self.inverse_scale), len(self.heights) - self.waves
        evaluate(inputs, *frame, self.weights, self.heights, first_wave, self.output, values)
        if len(self.keys):
            found = hashes(inputs, self.centre, self.inverse_scale)
            place = np.minimum(np.searchsorted(self.keys, found), len(self.keys) - 1)
            values += np.where(self.keys[place] == found, self.corrections[place], 0.0)
        return values


def with_tamed(inputs: Array, tamed: Array) -> Array:
    """`inputs`, then a log-like copy of some. Each row of `tamed` is (index, middle, scale).

    Standardising a heavy-tailed input squeezes its bulk into a point, where no hinge can see it.
    """
    if not len(tamed):
        return inputs
    copies = (inputs[tamed[:, 0].astype(int)] - tamed[:, 1:2]) / tamed[:, 2:]
    return np.vstack([inputs, np.arcsinh(copies, out=copies)])


@kernel
def hashes(inputs: Array, centre: Array, inverse_scale: Array) -> Array:
    """One number per path, equal where the inputs are equal up to rounding."""
    result = np.zeros(inputs.shape[1], np.int64)
    for k in range(len(inputs)):
        for i in range(inputs.shape[1]):
            x = min(max((inputs[k, i] - centre[k]) * inverse_scale[k], -FARTHEST), FARTHEST)
            result[i] = (result[i] + np.int64(np.rint(x * 1e6))) * 6364136223846793005
    return result
