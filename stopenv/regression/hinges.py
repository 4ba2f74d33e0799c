"""Least squares for a plane and smooth hinges, knots and directions included.

Levenberg-Marquardt reaches in a few steps an accuracy that gradient descent does not reach in
thousands. Its cost grows with the square of the parameter count, so with many inputs each step
moves the weights only within a few directions: those in use, and those that the residual wants.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.regression.surface import sine
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

DIRECTIONS, GROWN_DIRECTIONS = 8, 10
_NEW_DIRECTIONS = 2
_TRIES = 6
_STRIP = 512


class Block(NamedTuple):
    """Some paths' whitened inputs with a row of ones appended, (k + 1, n), and their targets.

    To weight a path, scale its whole column and its target: the hinges are homogeneous.
    """

    x: Array
    y: Array


@dataclass(frozen=True)
class Hinges:
    """The parameters of a `Surface`, in whitened coordinates. Row 0 is the plane."""

    weights: Array
    heights: Array
    waves: int = 0

    @property
    def first_wave(self) -> int:
        return len(self.heights) - self.waves

    def forward(self, block: Block) -> tuple[Array, Array, Array]:
        """Each hinge's value and slope, (units, n), and the residual."""
        return _forward(self.weights, self.heights, self.first_wave, block.x, block.y)

    def loss(self, block: Block) -> float:
        return _loss(self.weights, self.heights, self.first_wave, block.x, block.y)


def refit_heights(hinges: Hinges, blocks: list[Block], workers: Workers) -> Hinges:
    """The best plane and heights for fixed knots and directions: a linear problem."""

    def moments(block: Block) -> Array:
        rows = _linear_rows(hinges.weights, hinges.heights, hinges.first_wave, block.x, block.y)
        return np.asarray(rows @ rows.T)

    gram = np.sum(workers.map(moments, blocks), axis=0)
    square = gram[:-1, :-1]
    step = np.linalg.solve(square + np.diag(1e-7 * np.diag(square)), gram[:-1, -1])
    weights, heights = hinges.weights.copy(), hinges.heights.copy()
    weights[0] += step[: weights.shape[1]]
    heights[1:] += step[weights.shape[1] :]
    return Hinges(weights, heights, hinges.waves)


def descend(
    hinges: Hinges,
    blocks: list[Block],
    held_out: Block,
    iterations: int,
    workers: Workers,
    directions: int = DIRECTIONS,
) -> Hinges:
    """The best on `held_out` of up to `iterations` Levenberg-Marquardt steps from `hinges`."""
    n = sum(len(block.y) for block in blocks)
    best, least = hinges, hinges.loss(held_out)
    damping, stalls = 1e-4, 0
    for _ in range(iterations):
        basis = _basis(hinges, blocks, workers, directions)
        gram = _normal_equations(hinges, basis, blocks, workers)
        square, gradient, loss = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
        if loss < 1e-11 * n:  # as near as single precision comes
            break
        scale = np.diag(square) + 0.01 * np.mean(np.diag(square))
        for _ in range(_TRIES):
            step = np.linalg.solve(square + np.diag(damping * scale), gradient)
            moved = _move(hinges, basis, step)
            new_loss = sum(workers.map(moved.loss, blocks))
            if new_loss < loss:
                break
            damping *= 8
        else:
            break
        hinges, damping = moved, max(damping / 5, 3e-7)
        held_out_loss = hinges.loss(held_out)
        if held_out_loss < least:
            best, least = hinges, held_out_loss
        # Fitting pure noise would gain len(step) / n of the loss.
        stalls = stalls + 1 if loss - new_loss < 0.2 * loss * len(step) / n else 0
        if stalls == 2:
            break
    return best


def _basis(hinges: Hinges, blocks: list[Block], workers: Workers, count: int) -> Array:
    """Orthonormal rows, (r + 1, k + 1): the directions in which weights may move, and the bias."""
    k = hinges.weights.shape[1] - 1
    if k <= count:
        return np.eye(k + 1, dtype=np.float32)

    def moments(block: Block) -> Array:
        _, slopes, residual = hinges.forward(block)
        return np.hstack([slopes @ slopes.T, (slopes * residual) @ block.x[:k].T], dtype=float)

    both = np.sum(workers.map(moments, blocks), axis=0)
    slope_moments, gradient = np.split(both, [len(both)], axis=1)
    values, vectors = np.linalg.eigh(slope_moments)
    roots = np.sqrt(np.maximum(values, 1e-6 * values[-1]))[:, None]
    used = np.linalg.svd(roots * (vectors.T @ hinges.weights[:, :k]), full_matrices=False)[2]
    used = used[: count - _NEW_DIRECTIONS]
    wanted = vectors.T @ gradient / roots
    wanted = np.linalg.svd(wanted - wanted @ used.T @ used, full_matrices=False)[2]
    directions = np.vstack([used, wanted[:_NEW_DIRECTIONS]])
    basis = np.zeros((len(directions) + 1, k + 1), np.float32)
    basis[:-1, :k], basis[-1, k] = directions, 1
    return basis


def _normal_equations(hinges: Hinges, basis: Array, blocks: list[Block], workers: Workers) -> Array:
    """The Gram matrix of the Jacobian, with the residual as its last row and column."""

    def gram(block: Block) -> Array:
        rows = _jacobian(hinges.weights, hinges.heights, hinges.first_wave, basis, block.x, block.y)
        return np.asarray(rows @ rows.T)

    return np.asarray(np.sum(workers.map(gram, blocks), axis=0, dtype=np.float64))


def _move(hinges: Hinges, basis: Array, step: Array) -> Hinges:
    units = len(hinges.heights)
    turn, rise = np.split(step.astype(np.float32), [units * len(basis)])
    heights = hinges.heights.copy()
    heights[1:] += rise
    return Hinges(hinges.weights + turn.reshape(units, -1) @ basis, heights, hinges.waves)


# Each of these does a whole block in one call: many short calls make threads wait for each other.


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
def _forward(
    weights: Array, heights: Array, first_wave: int, x: Array, y: Array
) -> tuple[Array, Array, Array]:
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
            slope[i] = height * sine(angle + np.float32(np.pi / 2))
            value[i] = ones[i] * sine(angle)
            residual[i] -= height * value[i]
    return values, slopes, residual


@kernel
def _loss(weights: Array, heights: Array, first_wave: int, x: Array, y: Array) -> float:
    total = 0.0
    for residual in _forward(weights, heights, first_wave, x, y)[2]:
        total += residual * residual
    return total


@kernel
def _linear_rows(weights: Array, heights: Array, first_wave: int, x: Array, y: Array) -> Array:
    """The inputs, the hinges and the residual, in double precision."""
    values, _, residual = _forward(weights, heights, first_wave, x, y)
    rows = np.empty((len(x) + len(values), len(y)))
    for j in range(len(rows)):
        source = x[j] if j < len(x) else residual if j == len(rows) - 1 else values[j - len(x) + 1]
        for i in range(len(y)):
            rows[j, i] = source[i]
    return rows


@kernel
def _jacobian(
    weights: Array, heights: Array, first_wave: int, basis: Array, x: Array, y: Array
) -> Array:
    values, slopes, residual = _forward(weights, heights, first_wave, x, y)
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
