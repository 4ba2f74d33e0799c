"""How long episodes last: columns that give it away, and a split that would hide it."""

import numpy as np

from stopenv.problems.replayed import Replayed
from stopenv.runtime.states import Array

_EPISODES, _FEWEST = 2_000, 16  # the most episodes that are examined, and the fewest
_NEARLY_ALL = 0.97  # the share of episodes in which a column must behave as a length does
_ROUNDING = 1e-6  # of the longest episode, as ages are differences of floats
# The median episode's last row lies within this many steps of its stated end, and within this share
# of the interquartile range of the lengths.
_STEPS_SHORT, _RANGE_SHORT = 2, 0.5
_CORRELATION = 0.7  # the least correlation of the stated lengths with the recorded ones
_MOST_OUTCOMES = 4  # the most distinct values in a column that records how episodes ended
_MIXED = 0.1  # the least share of pairs that the censored episode outlasts, and the other too
_UNLIKELY = 0.01  # a random choice of episodes is this young with no greater chance


def ages_of(record: Replayed, t: Array, episodes: Array) -> Array:
    """The time since each episode began, at its row `t`. Windows of a series count their rows."""
    ages = record.ages
    return t if ages is None or record.overlap > 1 else ages[record.firsts[episodes] + t]


def length_columns(record: Replayed) -> list[int]:
    """The columns that state an episode's whole length, or what is left of it.

    A follow-up time ends some time after the last visit, so it orders episodes only roughly. It is
    recognised as a bound, fixed from the first row, that the ages approach and never pass.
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


def outcome_columns(record: Replayed) -> list[int]:
    """The columns whose value in the first row tells exactly whether an episode is censored.

    An honest label can do so too, if one make is too new to have failed or outlasts the study.
    Then the censored episodes are all shorter or all longer than the others, and nothing is found.
    """
    censored, episodes = record.censored, np.arange(len(record.lengths))
    if censored is None or min(censored.sum(), (~censored).sum()) < _FEWEST:
        return []
    ends = ages_of(record, record.lengths - 1, episodes)
    lost, ended = ends[censored], np.sort(ends[~censored])
    longer = np.searchsorted(ended, lost, "left").mean() / len(ended)
    shorter = 1 - np.searchsorted(ended, lost, "right").mean() / len(ended)
    if min(longer, shorter) < _MIXED:
        return []
    return [
        i
        for i, column in enumerate(record.observe(0, episodes).T)
        if len(np.unique(column)) <= _MOST_OUTCOMES
        and not np.isin(column[censored], column[~censored]).any()
    ]


def latest_are_too_young(record: Replayed, first: int) -> bool:
    """Whether the episodes from `first` on are censored too early to stand for the others.

    The Kaplan-Meier estimate knows nothing past the oldest age that it is given. In a fleet the
    latest units are the youngest, so they would be scored as if every unit were replaced young.
    """
    if record.censored is None or not record.censored[first:].any():
        return False
    ends = ages_of(record, record.lengths - 1, np.arange(len(record.lengths)))
    oldest = ends[first:].max()
    is_cut_short = (record.censored[first:] & (ends[first:] == oldest)).any()
    return bool(is_cut_short and np.mean(ends <= oldest) ** len(ends[first:]) < _UNLIKELY)
