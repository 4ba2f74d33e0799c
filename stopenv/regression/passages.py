"""What every threshold on a score would earn, where a path stops at its first score above it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stopenv.runtime.states import Array


class Steps(NamedTuple):
    """How sums over some paths change as a threshold falls past each of the `levels`."""

    levels: Array
    changes: Array  # (amounts, levels)


class Curve(NamedTuple):
    """The `sums`, (amounts, k), under any threshold between `below` and `above`, each (k,)."""

    above: Array
    below: Array
    sums: Array

    @property
    def middles(self) -> Array:
        return (self.above + self.below) / 2


def steps_of(scores: Array, amounts: Sequence[Array]) -> Steps:
    """Only a path's record scores matter. All arrays have shape (dates, n).

    A score is -inf where no stop is allowed, and inf where a path must stop, as each does at last.
    """
    before = np.vstack([np.full(scores.shape[1], -np.inf), np.maximum.accumulate(scores)[:-1]])
    paths, dates = np.nonzero((scores > before).T)
    levels, own = scores[dates, paths], np.array([each[dates, paths] for each in amounts])
    return Steps(levels, own - np.where(levels == np.inf, 0.0, np.roll(own, -1, axis=1)))


def curve_of(parts: Sequence[Steps]) -> Curve:
    """From the highest threshold, under which no path stops by choice, to the lowest."""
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
