"""Generators that importance-sample some draws, each identified by its place in the step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array
from stopenv.sampling import frames, lattice
from stopenv.sampling.inner import FARTHEST, InnerGenerator
from stopenv.sampling.inversion import Shape

# The start and the steps of the iteration that finds where a log scale begins.
_FIRST_KNEE, _KNEE_STEPS = 0.05, 12


class ProposalGenerator(InnerGenerator):
    """Draws with the given normal `scores`, shape (n, places). Later places are independent."""

    def __init__(self, rng: np.random.Generator, scores: Array, regular: float) -> None:
        super().__init__(rng, len(scores), 1, regular=regular)
        self._scores, self._quasi_random = scores, True

    def __reduce__(self) -> NoReturn:
        """Refuse to be copied, since a copy's draws would spoil the weights."""
        raise TypeError("A generator that weights its draws cannot be copied.")

    def _draws(self, shape: Shape, normal: bool) -> Array:
        first, columns = self.dimensions_used, math.prod(shape[1:])
        self.dimensions_used += columns
        scores = self._scores[:, first : first + columns]
        if (missing := columns - scores.shape[1]) > 0:
            scores = np.hstack([scores, self._plain.standard_normal((shape[0], missing))])
        scores = np.clip(scores.reshape(shape), -FARTHEST, FARTHEST, out=np.empty(shape))
        return scores if normal else normal_law(scores)


@dataclass(frozen=True)
class TailProposal:
    """A proposal for one uniform draw: a map of [0, 1] that sends more points to its two tails.

    The lower and the upper tail each get their entry of `shares`, spaced on a log scale down to the
    tail probability in `depths`. The weight is the map's slope, which is continuous.
    """

    shares: tuple[float, float]
    depths: tuple[float, float]

    @cached_property
    def _shape(self) -> tuple[Array, Array, float]:
        """Where each end's log scale begins, the length that it takes, and the whole length."""
        shares, depths, knees = (
            np.array(self.shares),
            np.array(self.depths),
            np.full(2, _FIRST_KNEE),
        )
        for _ in range(_KNEE_STEPS):
            density = (1 - shares.sum()) / (1 - knees[shares > 0].sum())
            knees = np.maximum(shares / density / (1 + np.log(knees / depths)), depths)
        knees *= shares > 0
        masses = knees * (1 + np.log(np.maximum(knees, depths) / depths))
        return knees, masses, 1 - knees.sum() + masses.sum()

    def __call__(self, v: Array) -> tuple[Array, Array]:
        """The uniforms that the quasi-random `v` stand for, and their weights, each shape (n,)."""
        (knees, masses, total), depths = self._shape, self.depths
        x = v * total
        u, weights = x - masses[0] + knees[0], np.full(len(v), total)
        for end, distance in enumerate((x, total - x)):
            inside = np.flatnonzero(distance < masses[end])
            steps = distance[inside] / knees[end]
            slope = depths[end] * np.exp(np.maximum(steps - 1, 0))
            tail = np.maximum(slope * np.minimum(steps, 1), 2.0**-53)
            u[inside], weights[inside] = 1 - tail if end else tail, total * slope / knees[end]
        return u, weights


class WeightedGenerator(InnerGenerator):
    """An `InnerGenerator` with tail proposals for some draws, and normal draws scaled by `width`.

    Its first `framed` draws, if normal, come from `frames` instead. `weights` holds the likelihood
    ratio of each row.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        parents: int,
        inner_samples: int,
        column_major: bool,
        regular: float,
        tail_proposals: Mapping[int, TailProposal],
        width: float = 1.0,
        framed: int = 0,
    ) -> None:
        super().__init__(rng, parents, inner_samples, column_major, regular)
        self._tail_proposals, self.width, self._framed = tail_proposals, width, framed
        self.weights: Array | None = None

    def weigh(self, weights: Array) -> None:
        self.weights = weights if self.weights is None else self.weights * weights

    @cached_property
    def _frames(self) -> Array:
        points, weights = frames.weighted_points(
            self._plain, self._framed, self._inner_samples, self.parents
        )
        self.weigh(weights.ravel())
        return points.reshape(self._framed, -1)

    def _points(self, shifts: Array, normal: bool) -> Array:
        first = self.dimensions_used
        if normal and first + len(shifts) <= self._framed:
            return self._frames[first : first + len(shifts)].T
        draws = super()._points(shifts, normal)
        if normal and self.width > 1:
            half = np.exp(_widen(draws.T, self.width))
            self.weigh(np.concatenate([half, half]))
        for place, tail in self._tail_proposals.items():
            if 0 <= (column := place - first) < len(shifts):
                even = lattice.points(
                    shifts[column : column + 1], place, self._inner_samples, False
                )
                u, weights = tail(even[:, 0])
                draws[:, column] = normal_scores(u) if normal else u
                self.weigh(weights)
        return draws


@kernel
def _widen(scores: Array, width: float) -> Array:
    """Widen `scores` in place, and return the log weights of the first half of the rows.

    `scores` has shape (draws, rows), and its second half of rows mirrors the first.
    """
    half, slope = scores.shape[1] // 2, (width * width - 1) / 2
    weights = np.full(half, len(scores) * math.log(width))
    for k in range(len(scores)):
        drawn, mirrored = scores[k, :half], scores[k, half:]
        for i in range(half):
            weights[i] -= slope * drawn[i] * drawn[i]
            z = drawn[i] * width
            z = FARTHEST if z > FARTHEST else z
            drawn[i] = -FARTHEST if z < -FARTHEST else z
        for i in range(half):
            mirrored[i] = -drawn[i]
    return weights


def normal_scores(u: Array) -> Array:
    """The standard normal quantiles of `u`."""
    scores = np.empty(len(u))
    lattice.normal_quantiles(np.ascontiguousarray(u), scores)
    return scores


def normal_law(scores: Array) -> Array:
    """The standard normal CDF at each score."""
    chances = np.array(scores, dtype=float, order="C")
    _normal_law(chances.reshape(-1))
    return chances


@kernel
def _normal_law(scores: Array) -> None:
    for i in range(len(scores)):
        z = min(max(scores[i], -FARTHEST), FARTHEST)
        scores[i] = 0.5 * math.erfc(-z / math.sqrt(2.0))
