"""Derivatives from the values of a problem at a few offsets of a parameter, with their errors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopenv.runtime.estimates import Estimate, Tally, total
from stopenv.runtime.states import Array

_TOLERATED = {1: 0.005, 2: 0.03}  # the step's error, as a share of a derivative of each order
_ROUNDING = 1e-11  # the rounding error of a value, as a share of it
_SIGNIFICANT = 2.5  # the standard errors by which a step's error must stand out


class Point(NamedTuple):
    """The result of a solve at one value of the parameter."""

    values: Array  # the policy's `Z - M` on each path; all points share their first paths
    gap: float


class Difference(NamedTuple):
    """A finite difference, with one sample for each path."""

    samples: Array
    extra_variance: float  # from the step's error, and from where in its bracket each optimum lies

    def estimate(self) -> Estimate:
        return total([self.tally().estimate(), Estimate(0.0, math.sqrt(self.extra_variance))])

    def tally(self) -> Tally:
        (tally := Tally()).add(self.samples)
        return tally


@dataclass(frozen=True)
class Stencil:
    """A parabola through three `points`, keyed by their offsets, of which the first is 0.

    The `checks` are further points that measure the parabola's error.
    """

    points: dict[float, Point]
    checks: dict[float, Point]
    least_error: float = 0.0  # as a share of the slope

    @property
    def offsets(self) -> list[float]:
        return [*self.points][1:]

    @cached_property
    def slope(self) -> Difference:
        square = abs(math.prod(self.offsets))
        least = self.least_error * abs(self._plain[1].samples.mean())
        return self._with_step_error(1, max(self._third * square / 6, least))

    @cached_property
    def curvature(self) -> Difference:
        return self._with_step_error(2, self._third * abs(sum(self.offsets)) / 3)

    def is_too_wide(self, order: int) -> bool:
        """Whether the checks show an error that matters, and that exceeds the noise."""
        error, found = self._error(order), self._plain[order].estimate()
        rounding = _ROUNDING * abs(self.points[0].values.mean()) / abs(self.offsets[0]) ** order
        tolerated = _TOLERATED[order] * abs(found.mean) + rounding
        return abs(error.mean) > max(_SIGNIFICANT * error.stderr, found.stderr, tolerated)

    @cached_property
    def _plain(self) -> dict[int, Difference]:
        """The parabola's derivatives, by their order."""
        offsets, points = [*self.points], [*self.points.values()]
        return {order: _combined(_weights(offsets, order), points) for order in _TOLERATED}

    def _error(self, order: int) -> Estimate:
        """How far the derivative moves if the polynomial also goes through the checks."""
        every = self.points | self.checks
        weights = _weights([*every], order)
        weights[: len(self.points)] -= _weights([*self.points], order)
        return _combined(weights, [*every.values()]).estimate()

    def _with_step_error(self, order: int, guess: float) -> Difference:
        """The derivative, corrected by as much of the step's error as stands out of its noise.

        A kink defeats the correction, so that much, or `guess` if larger, is added as uncertainty.
        """
        (samples, extra_variance), error = self._plain[order], self._error(order)
        clear = max(error.mean**2 - error.stderr**2, 0)
        return Difference(
            samples + (clear and clear / error.mean), extra_variance + max(clear, guess**2)
        )

    @cached_property
    def _third(self) -> float:
        """The size that the third derivative would have if the value were an exponential."""
        first, second = self._plain[1].estimate(), self._plain[2].estimate()
        sure = max(abs(second.mean) - 2 * second.stderr, 0)
        step = math.sqrt(abs(math.prod(self.offsets)))
        return sure**2 / (max(abs(first.mean), sure * step) or 1)


def _weights(offsets: list[float], order: int) -> Array:
    """The weights on the values that give this derivative, at 0, of the polynomial through them."""
    unit = max(map(abs, offsets))
    inverse = np.linalg.inv(np.vander(np.divide(offsets, unit), increasing=True))
    return math.factorial(order) * inverse[order] / unit**order


def _combined(weights: Array, points: list[Point]) -> Difference:
    """The weighted sum of the `points`. Each optimum is taken to be uniform in its bracket."""
    n = min(len(point.values) for point in points)
    rises = np.array([point.values[:n] - points[0].values[:n] for point in points])
    gaps = np.array([point.gap for point in points])
    return Difference(weights @ rises, float(np.sum((weights * gaps) ** 2)) / 12)
