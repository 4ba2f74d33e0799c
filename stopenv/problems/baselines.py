"""The rules that an analyst would try first on a log: one fixed age, and one threshold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.problems.replayed import Replayed, ages_at, allows_stop, column_names, last_dates
from stopenv.regression.passages import curve_of, scores_of, steps_of
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans

_ENTRIES = 20_000_000  # the most dates times episodes times columns that a threshold is tried on
_FEWEST = 200  # the episodes that it may be tried on, however many columns there are
_HELD = 2_000_000  # the most dates times episodes that are in memory at once
_REWARD, _AGE = -1, -2  # what a rule may look at in place of an observed column


@dataclass(frozen=True)
class _Rule:
    """Stop at the first row whose column, times `sign`, is above `level`."""

    earned: float  # in training; under renewal, for each unit of time
    column: int
    sign: int
    level: float
    first: float  # the least value, times `sign`, at which it stopped in training


def baselines(log: Replayed, renews: bool) -> dict[str, tuple[dict[str, Any], Array]]:
    """Each rule's description, and the date at which it stops each episode that is scored.

    With folds, an episode is stopped by the rule that was fitted to the other blocks, and the
    description is that of the rule that was fitted to all episodes.
    """
    found, dates = dict[str, _Rule](), np.zeros((2, len(log.lengths)), int)
    for fold in (log, *log.folds):
        rules = _best(fold, renews)
        for own, rule in zip(dates, rules, strict=False):
            for part in spans(len(fold.scored), max(_HELD // (log.horizon + 1), 1)):
                episodes = fold.scored[part]
                scores = _scores(fold, episodes, rule.column, rule.sign, renews)
                own[episodes] = (scores > rule.level).argmax(axis=0)
        found = found or dict(zip(("fixed_date", "threshold"), rules, strict=False))
    return {
        name: (_described(log, rule), own)
        for (name, rule), own in zip(found.items(), dates, strict=False)
    }


def _best(log: Replayed, renews: bool) -> list[_Rule]:
    """The best fixed age, and then the best threshold if there is any column to put it on."""
    columns = [*[_REWARD] * log.reward_is_seen, *range(log.values.shape[1] - log.shows_age)]
    most = max(_ENTRIES // ((log.horizon + 1) * max(len(columns), 1)), _FEWEST)
    some = log.training_set[:: 1 + len(log.training_set) // most]
    age = max(_rules(log, log.training_set, [(_AGE, 1)], renews), key=lambda rule: rule.earned)
    rules = _rules(log, some, [(column, sign) for column in columns for sign in (1, -1)], renews)
    return [age, *sorted(rules, key=lambda rule: -rule.earned)[:1]]


def _rules(
    log: Replayed, episodes: Array, tried: list[tuple[int, int]], renews: bool
) -> Iterator[_Rule]:
    """The rule with the best level for each pair of a column and a sign in `tried`."""
    parts = [episodes[own] for own in spans(len(episodes), max(_HELD // (log.horizon + 1), 1))]
    dates = np.arange(log.horizon + 1)[:, None]
    amounts = [[log.reward(dates, own), ages_at(log, dates, own)] for own in parts]
    for column, sign in tried:
        scores = (_scores(log, own, column, sign, renews) for own in parts)
        curve = curve_of(list(map(steps_of, scores, amounts)))
        earned = curve.sums[0] / (curve.sums[1] if renews else 1)
        best = len(earned) - 1 - int(earned[::-1].argmax())  # a tie goes to the earliest stop
        first = curve.above[best] if best else np.inf
        # New episodes have the same ages but other readings, so only a reading's level is centred.
        level = np.nextafter(first, -np.inf) if column == _AGE or not best else curve.middles[best]
        yield _Rule(float(earned[best]), column, sign, float(level), float(first))


def _scores(log: Replayed, episodes: Array, column: int, sign: int, renews: bool) -> Array:
    """The signed column, shape (dates, episodes), as a score whose first passage is the stop."""
    dates = np.arange(log.horizon + 1)[:, None]
    if column >= 0:
        values = log.values[
            log.places[episodes] + np.minimum(dates, log.lengths[episodes] - 1), column
        ]
    elif column == _AGE:
        values = ages_at(log, dates, episodes)
    else:
        values = log.reward(dates, episodes)
    choices = (
        allows_stop(log, dates, episodes) & (dates >= renews) & (dates < log.lengths[episodes])
    )
    return scores_of(sign * values, choices, last_dates(log, episodes))


def _described(log: Replayed, rule: _Rule) -> dict[str, Any]:
    """The rule as plain data. One that never stops has the greatest age, or None as its level."""
    never = rule.first == np.inf
    if rule.column != _AGE:
        names = [*column_names(log), (log.layout or {}).get("reward", "reward")]
        level = None if never else rule.sign * rule.level
        return {"column": names[rule.column], "is_above": rule.sign > 0, "level": level}
    oldest = float(ages_at(log, log.horizon, np.arange(len(log.lengths))).max())
    age = (first := min(rule.first, oldest)) + log.origin
    age = int(age) if age.is_integer() else age
    longest = ages_at(log, np.arange(log.horizon + 1), np.full(1, log.lengths.argmax()))
    row = min(int(np.searchsorted(longest, first * (1 - 1e-9))), log.horizon)
    return {"dates": [age if log.shows_age else row], "age": age, "unit": log.unit}
