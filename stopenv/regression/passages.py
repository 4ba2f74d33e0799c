"""What every threshold on a score would earn, if a path stops at its first score above it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stopenv.runtime.states import Array


class Steps(NamedTuple):
    """How totals over some paths change as the threshold falls past each of the `levels`."""

    levels: Array
    changes: Array  # (amounts, levels)


class Curve(NamedTuple):
    """The totals `sums`, shape (amounts, k), for thresholds in each of `k` intervals.

    Interval `i` runs from `below[i]` to `above[i]`.
    """

    above: Array
    below: Array
    sums: Array

    @property
    def middles(self) -> Array:
        return (self.above + self.below) / 2


def steps_of(scores: Array, amounts: Sequence[Array]) -> Steps:
    """The `Steps` of some paths, which lie at their running maxima. Arrays have shape (dates, n).

    `amounts` are what a stop at each date counts for. A score is -inf where no stop is allowed, and
    inf where a path must stop, which every path must at some date.
    """
    before = np.vstack([np.full(scores.shape[1], -np.inf), np.maximum.accumulate(scores)[:-1]])
    paths, dates = np.nonzero((scores > before).T)
    levels, own = scores[dates, paths], np.array([each[dates, paths] for each in amounts])
    return Steps(levels, own - np.where(levels == np.inf, 0.0, np.roll(own, -1, axis=1)))


def curve_of(parts: Sequence[Steps]) -> Curve:
    """Add up the steps, from a threshold that no finite score passes down to one that all do."""
    levels = np.concatenate([part.levels for part in parts])
    order = np.argsort(-levels, kind="stable")
    levels, sums = levels[order], np.hstack([part.changes for part in parts])[:, order].cumsum(1)
    finite = levels[np.isfinite(levels)]
    span = (np.ptp(finite) or 1.0) if len(finite) else 1.0
    top, bottom = finite.max(initial=0) + 2 * span, finite.min(initial=0) - 2 * span
    ends = np.append(np.minimum(levels, top), bottom)
    # A threshold lies well between two levels, or rounding could put a state on either side.
    places = np.flatnonzero(ends[:-1] - ends[1:] > 1e-9 * (np.abs(ends[1:]) + np.abs(ends[:-1])))
    return Curve(ends[places], ends[places + 1], sums[:, places])


def scores_of(values: Array, choices: Array, last: Array) -> Array:
    """`values` as scores, given where there is a choice and each path's `last` date."""
    scores = np.where(choices, values, -np.inf)
    scores[last, np.arange(len(last))] = np.inf
    return scores
