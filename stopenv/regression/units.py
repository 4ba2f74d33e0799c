"""The compiled kernels of a model's hinges and waves.

Each handles a whole block of paths, since many short calls make threads wait for each other.
"""

from typing import Any

import numpy as np

from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

FARTHEST = 1e6  # standard deviations; keeps single precision from overflowing
_BLOCK, _STRIP = 256, 512  # the paths that `evaluate` and `_product` take at once, to stay in cache


@kernel
def _sine(angle: Any) -> Any:
    """The sine to within 2e-5, by a single-precision polynomial that vectorises over paths."""
    turns = angle * np.float32(0.5 / np.pi)
    u = turns - np.floor(turns + np.float32(0.5))
    s = u * u
    tail = np.float32(-16.198216) + s * (np.float32(16.560257) + s * np.float32(-8.154503))
    return u * (np.float32(1) - np.float32(4) * s) * (np.float32(6.283043) + s * tail)


@kernel
def evaluate_one(
    inputs: Array,
    centre: Array,
    inverse_scale: Array,
    weights: Array,
    heights: Array,
    first_wave: int,
    output: Array,
) -> Any:
    """`evaluate` for one path, without its loops along the paths. It may round differently."""
    x, total = np.empty(len(inputs), np.float32), np.float32(0)
    for j in range(len(x)):
        x[j] = min(max((inputs[j, 0] - centre[j]) * inverse_scale[j], -FARTHEST), FARTHEST)
    for h in range(len(weights)):
        z = weights[h, -1]
        for j in range(len(x)):
            z += weights[h, j] * x[j]
        if h:
            z = heights[h] * (np.sqrt(np.float32(1) + z * z) if h < first_wave else _sine(z))
        total += z
    return min(max(output[0] + output[1] * total, output[2]), output[3])


@kernel
def evaluate(
    inputs: Array,
    centre: Array,
    inverse_scale: Array,
    weights: Array,
    heights: Array,
    first_wave: int,
    output: Array,
    values: Array,
) -> None:
    """Write the model's value for each column of `inputs` into `values`."""
    k, n = inputs.shape
    block = min(n, _BLOCK)
    x = np.empty((k, block), np.float32)
    z, total = np.empty(block, np.float32), np.empty(block, np.float32)
    level, deviation, least, greatest = output[0], output[1], output[2], output[3]
    for start in range(0, n, _BLOCK):
        size = min(_BLOCK, n - start)
        for j in range(k):
            source, row, middle, factor = inputs[j, start:], x[j], centre[j], inverse_scale[j]
            for i in range(size):
                value = (source[i] - middle) * factor
                value = FARTHEST if value > FARTHEST else value
                row[i] = -FARTHEST if value < -FARTHEST else value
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
                    total[i] += height * _sine(z[i])
        out = values[start:]
        for i in range(size):
            value = level + deviation * total[i]
            value = greatest if value > greatest else value
            out[i] = least if value < least else value


def basis(inputs: Array, centre: Array, inverse_scale: Array, hinges: Array) -> Array:
    """The standardised inputs, a row of ones and the hinges, shape (k + 1 + hinges, n).

    The result has the precision of `hinges`.
    """
    k = len(inputs)
    rows = np.empty((k + 1 + len(hinges), inputs.shape[1]), hinges.dtype)
    _standardise(inputs, centre, inverse_scale, rows)
    _apply_hinge(np.matmul(hinges, rows[: k + 1], out=rows[k + 1 :]).reshape(-1))
    return rows


@kernel
def _standardise(inputs: Array, centre: Array, inverse_scale: Array, rows: Array) -> None:
    for j in range(len(inputs)):
        source, row, middle, factor = inputs[j], rows[j], centre[j], inverse_scale[j]
        for i in range(len(source)):
            value = (source[i] - middle) * factor
            value = FARTHEST if value > FARTHEST else value
            row[i] = -FARTHEST if value < -FARTHEST else value
    rows[len(inputs)] = 1


@kernel
def _apply_hinge(z: Array) -> None:
    for i in range(len(z)):
        z[i] = np.sqrt(np.float32(1) + z[i] * z[i])


@kernel
def rescale(standard: Array, output: Array, values: Array, start: int) -> None:
    """Write each row of `standard`, rescaled and clipped, into `values` from column `start`."""
    for row in range(len(standard)):
        level, deviation, least, greatest = output[:, row]
        source, out = standard[row], values[row, start:]
        for i in range(len(source)):
            value = level + deviation * source[i]
            value = greatest if value > greatest else value
            out[i] = least if value < least else value


@kernel
def _product(matrix: Array, x: Array) -> Array:
    result = np.zeros((len(matrix), x.shape[1]), np.float32)
    for start in range(0, x.shape[1], _STRIP):
        for h in range(len(matrix)):
            row = result[h, start : start + _STRIP]
            for j in range(len(x)):
                weight, source = matrix[h, j], x[j, start : start + _STRIP]
                if weight:
                    for i in range(len(row)):
                        row[i] += weight * source[i]
    return result


@kernel
def forward(
    weights: Array, heights: Array, first_wave: int, x: Array, y: Array
) -> tuple[Array, Array, Array]:
    """Each unit's value and slope, and the residual. The last row of `x` is the paths' weights."""
    values = _product(weights, x)
    slopes, residual = np.empty_like(values), y - values[0]
    slopes[0], ones = 1, x[-1]
    for h in range(1, first_wave):
        height, value, slope = heights[h], values[h], slopes[h]
        for i in range(len(y)):
            root = np.sqrt(ones[i] * ones[i] + value[i] * value[i])
            slope[i] = height * value[i] / root
            value[i] = root
            residual[i] -= height * root
    for h in range(first_wave, len(weights)):
        height, value, slope = heights[h], values[h], slopes[h]
        for i in range(len(y)):
            angle = value[i] / ones[i]
            slope[i] = height * _sine(angle + np.float32(np.pi / 2))
            value[i] = ones[i] * _sine(angle)
            residual[i] -= height * value[i]
    return values, slopes, residual


@kernel
def loss(weights: Array, heights: Array, first_wave: int, x: Array, y: Array) -> float:
    total = 0.0
    for residual in forward(weights, heights, first_wave, x, y)[2]:
        total += residual * residual
    return total


@kernel
def linear_rows(weights: Array, heights: Array, first_wave: int, x: Array, y: Array) -> Array:
    """The inputs, the hinges and the residual, one to a row, in double precision."""
    values, _, residual = forward(weights, heights, first_wave, x, y)
    rows = np.empty((len(x) + len(values), len(y)))
    for j in range(len(rows)):
        source = x[j] if j < len(x) else residual if j == len(rows) - 1 else values[j - len(x) + 1]
        for i in range(len(y)):
            rows[j, i] = source[i]
    return rows


@kernel
def jacobian(
    weights: Array, heights: Array, first_wave: int, basis: Array, x: Array, y: Array
) -> Array:
    """The derivatives by the weights along `basis`, then by the heights, and then the residual."""
    values, slopes, residual = forward(weights, heights, first_wave, x, y)
    along = _product(basis, x)
    units, turns = len(weights), len(weights) * len(basis)
    rows = np.empty((turns + units, len(y)), np.float32)
    for h in range(units):
        for j in range(len(basis)):
            row = rows[h * len(basis) + j]
            for i in range(len(y)):
                row[i] = slopes[h, i] * along[j, i]
        source = values[h + 1] if h + 1 < units else residual
        for i in range(len(y)):
            rows[turns + h, i] = source[i]
    return rows
