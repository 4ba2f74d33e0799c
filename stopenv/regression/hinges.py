"""Nonlinear least squares for a linear part and smooth hinges, with their knots and directions.

Levenberg-Marquardt reaches in a few steps an accuracy that gradient descent does not reach in
thousands. Its cost grows with the square of the number of parameters. So with many inputs, each
step moves the weights only within a few directions: the main ones of the current weights, and the
main ones of the gradient.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.regression import units
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

# The number of directions in which a step may move the weights: usually, and in a grown fit.
DIRECTIONS, GROWN_DIRECTIONS = 8, 10
_NEW_DIRECTIONS = 2  # how many of those come from the gradient
_TRIES = 6  # the tries at a step, each with more damping, before the descent ends
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 3e-7  # relative to the diagonal of the Gram matrix
_DAMPING_UP, _DAMPING_DOWN = 8, 5  # the factors after a step that fails, and one that succeeds
_SHARED_DAMPING = 0.01  # the share of the mean diagonal that damps every parameter
_STALL = 0.2  # a step stalls if it gains under this share of what it would on pure noise
_MOST_STALLS = 2  # so many stalls in a row end the descent


class Block(NamedTuple):
    """Some paths' whitened inputs with a row of ones appended, (k + 1, n), and their targets.

    To weight a path, scale its whole column and its target: the hinges are homogeneous.
    """

    x: Array
    y: Array


@dataclass(frozen=True)
class Hinges:
    """The parameters of a `Surface`, in whitened coordinates. Row 0 is the linear fit."""

    weights: Array
    heights: Array
    waves: int = 0

    @property
    def first_wave(self) -> int:
        return len(self.heights) - self.waves

    def forward(self, block: Block) -> tuple[Array, Array, Array]:
        """Each unit's value and slope, both of shape (units, n), and the residual."""
        return units.forward(self.weights, self.heights, self.first_wave, block.x, block.y)

    def loss(self, block: Block) -> float:
        return units.loss(self.weights, self.heights, self.first_wave, block.x, block.y)


def refit_heights(hinges: Hinges, blocks: list[Block], workers: Workers) -> Hinges:
    """The best linear part and heights for fixed knots and directions: a linear problem."""

    def moments(block: Block) -> Array:
        rows = units.linear_rows(
            hinges.weights, hinges.heights, hinges.first_wave, block.x, block.y
        )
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
    """Take up to `iterations` Levenberg-Marquardt steps, and keep the best on `held_out`."""
    n = sum(len(block.y) for block in blocks)
    best, least = hinges, hinges.loss(held_out)
    damping, stalls = _FIRST_DAMPING, 0
    for _ in range(iterations):
        basis = _basis(hinges, blocks, workers, directions)
        gram = _normal_equations(hinges, basis, blocks, workers)
        square, gradient, loss = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
        if loss < 1e-11 * n:  # single precision can do no better
            break
        scale = np.diag(square) + _SHARED_DAMPING * np.mean(np.diag(square))
        for _ in range(_TRIES):
            step = np.linalg.solve(square + np.diag(damping * scale), gradient)
            moved = _move(hinges, basis, step)
            new_loss = sum(workers.map(moved.loss, blocks))
            if new_loss < loss:
                break
            damping *= _DAMPING_UP
        else:
            break
        hinges, damping = moved, max(damping / _DAMPING_DOWN, _LEAST_DAMPING)
        held_out_loss = hinges.loss(held_out)
        if held_out_loss < least:
            best, least = hinges, held_out_loss
        # Fitting pure noise would gain len(step) / n of the loss.
        stalls = stalls + 1 if loss - new_loss < _STALL * loss * len(step) / n else 0
        if stalls == _MOST_STALLS:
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
        rows = units.jacobian(
            hinges.weights, hinges.heights, hinges.first_wave, basis, block.x, block.y
        )
        return np.asarray(rows @ rows.T)

    return np.asarray(np.sum(workers.map(gram, blocks), axis=0, dtype=np.float64))


def _move(hinges: Hinges, basis: Array, step: Array) -> Hinges:
    count = len(hinges.heights)
    turn, rise = np.split(step.astype(np.float32), [count * len(basis)])
    heights = hinges.heights.copy()
    heights[1:] += rise
    return Hinges(hinges.weights + turn.reshape(count, -1) @ basis, heights, hinges.waves)
