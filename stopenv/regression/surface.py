"""A fitted function of the inputs: a plane, hinges, waves, and a table for discrete states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

_BLOCK = 256
_FARTHEST = 1e6  # standard deviations; keeps single precision from overflowing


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
        _evaluate(inputs, *frame, self.weights, self.heights, first_wave, self.output, values)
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
def sine(angle: Any) -> Any:
    """To within 2e-5, in single precision, by a polynomial that runs on many paths at once."""
    turns = angle * np.float32(0.5 / np.pi)
    u = turns - np.floor(turns + np.float32(0.5))
    s = u * u
    tail = np.float32(-16.198216) + s * (np.float32(16.560257) + s * np.float32(-8.154503))
    return u * (np.float32(1) - np.float32(4) * s) * (np.float32(6.283043) + s * tail)


@kernel
def hashes(inputs: Array, centre: Array, inverse_scale: Array) -> Array:
    """One number per path, equal where the inputs are equal up to rounding."""
    result = np.zeros(inputs.shape[1], np.int64)
    for k in range(len(inputs)):
        for i in range(inputs.shape[1]):
            x = min(max((inputs[k, i] - centre[k]) * inverse_scale[k], -_FARTHEST), _FARTHEST)
            result[i] = (result[i] + np.int64(np.rint(x * 1e6))) * 6364136223846793005
    return result


@kernel
def _evaluate(
    inputs: Array,
    centre: Array,
    inverse_scale: Array,
    weights: Array,
    heights: Array,
    first_wave: int,
    output: Array,
    values: Array,
) -> None:
    k, n = inputs.shape
    block = min(n, _BLOCK)
    x = np.empty((k, block), np.float32)
    z, total = np.empty(block, np.float32), np.empty(block, np.float32)
    level, spread, least, greatest = output[0], output[1], output[2], output[3]
    for start in range(0, n, _BLOCK):
        size = min(_BLOCK, n - start)
        for j in range(k):
            source, row, middle, factor = inputs[j, start:], x[j], centre[j], inverse_scale[j]
            for i in range(size):
                value = (source[i] - middle) * factor
                value = _FARTHEST if value > _FARTHEST else value
                row[i] = -_FARTHEST if value < -_FARTHEST else value
        for h in range(len(weights)):
            w, height = weights[h], heights[h]
            bias = w[k]
            for i in range(size):
                z[i] = bias
            for j in range(0, k - 3, 4):  # four at a time, to store `z` less often
                w0, w1, w2, w3 = w[j], w[j + 1], w[j + 2], w[j + 3]
                for i in range(size):
                    z[i] += w0 * x[j, i] + w1 * x[j + 1, i] + w2 * x[j + 2, i] + w3 * x[j + 3, i]
            for j in range(k - k % 4, k):
                w0 = w[j]
                for i in range(size):
                    z[i] += w0 * x[j, i]
            if h == 0:
                for i in range(size):
                    total[i] = z[i]
            elif h < first_wave:
                for i in range(size):
                    total[i] += height * np.sqrt(np.float32(1) + z[i] * z[i])
            else:
                for i in range(size):
                    total[i] += height * sine(z[i])
        out = values[start:]
        for i in range(size):
            value = level + spread * total[i]
            value = greatest if value > greatest else value
            out[i] = least if value < least else value
