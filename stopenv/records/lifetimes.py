"""Columns that hold how long an episode will last, in the log's own dates."""

import numpy as np

from stopenv.problems.replayed import Replayed
from stopenv.runtime.states import Array

_EPISODES, _FEWEST = 2_000, 16  # the most episodes that are examined, and the fewest
_NEARLY_ALL = 0.97  # the share of episodes in which a column must behave as a length does
_ROUNDING = 1e-6  # of the longest episode, as ages are differences of floats
# The median episode's last row lies within this many steps of its stated end, and within this share
# of the interquartile range of the lengths.
_STEPS_SHORT, _RANGE_SHORT = 2, 0.5
_CORRELATION = 0.7  # the least between the stated lengths and the recorded ones


def ages_of(record: Replayed, t: Array, episodes: Array) -> Array:
    """The time since each episode began, at its row `t`. Windows of a series count their rows."""
    ages = record.ages
    return t if ages is None or record.overlap > 1 else ages[record.firsts[episodes] + t]


def length_columns(record: Replayed) -> list[int]:
    """The columns that state an episode's whole length, or what is left of it.

    A time of follow-up ends at some time after the last visit, so it orders episodes only roughly.
    It shows as a bound that is fixed from the first row, which the rows approach and never pass.
    """
    episodes = np.flatnonzero(record.lengths > 1)
    if len(episodes) < _FEWEST:
        return []
    episodes = episodes[:: -(-len(episodes) // _EPISODES)]
    last = record.lengths[episodes] - 1
    ends, found = ages_of(record, last, episodes), []
    if not (spread := np.subtract(*np.percentile(ends, [75, 25]))):
        return []
    slack = min(_STEPS_SHORT * np.median(ends / last), _RANGE_SHORT * spread)
    rounding = _ROUNDING * ends.max()
    at_first, at_last = record.observe(0 * last, episodes), record.observe(last, episodes)
    for i, (stated, later) in enumerate(zip(at_first.T, at_last.T, strict=True)):
        is_kept = np.minimum(abs(stated - later), abs(stated - later - ends)) <= rounding
        if (
            np.mean(is_kept & (stated >= ends - rounding)) >= _NEARLY_ALL
            and np.median(stated - ends) <= slack
            and np.ptp(stated)
            and np.corrcoef(stated, ends)[0, 1] >= _CORRELATION
        ):
            found.append(i)
    return found
