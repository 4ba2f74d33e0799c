"""The levels of one coordinate at which a fitted rule's decision changes."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stopenv.core import bellman
from stopenv.core.graph import CONTINUE, STOP
from stopenv.display import frames
from stopenv.display.decisions import Decisions
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.expansion.fitted.continuation import continuation_value
from stopenv.expansion.fitted.rule import Rule
from stopenv.problems.replayed import Replayed, ages_at
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

MOST_WRONG = 0.01  # the share of decisions that may lie on the wrong side of a boundary
# Where other coordinates blur the boundary, a change of action must correct this share of them.
_PRICE = 0.002
_MOST_CHANGES = 8  # at one date in one mode; a policy with more has no simple boundary
_TRIED_DATES, _TRIED_MODES = 12, 3  # on which the coordinates are compared
_COLUMNS = ("date", "mode", "coordinate", "level", "below", "above")


class Changes(NamedTuple):
    """Where sorted decisions change. Each change falls just after one of the `places`."""

    places: Array
    actions: Array  # before the first change, and after each
    wrong: int  # the decisions that these leave on the wrong side

    def are_clean(self, n: int) -> bool:
        """Whether the changes are few, and describe nearly all of the `n` decisions."""
        lengths = np.diff([-1, *self.places, n - 1])
        return len(self.places) <= _MOST_CHANGES and self.wrong <= min(
            MOST_WRONG * n, lengths.min() / 4
        )


def changes_in(actions: Array, is_blurred: bool = True) -> Changes:
    """The few runs of one action that match `actions` best."""
    smooth = _smoothed(actions.astype(np.int64), 0.4 + is_blurred * _PRICE * len(actions))
    places = np.flatnonzero(np.diff(smooth))
    return Changes(places, smooth[np.append(places, -1)], int(np.sum(smooth != actions)))


@kernel
def _smoothed(actions: Array, price: float) -> Array:
    """The sequence with the fewest mismatches, where each change costs `price` (Viterbi)."""
    n, costs = len(actions), np.zeros(actions.max() + 1)
    before = np.empty((n, len(costs)), np.int64)
    for i in range(n):
        best = 0
        for action in range(len(costs)):
            best = action if costs[action] < costs[best] else best
        changed = costs[best] + price
        for action in range(len(costs)):
            before[i, action] = best if changed < costs[action] else action
            costs[action] = min(costs[action], changed) + (actions[i] != action)
    result, last = np.empty(n, np.int64), np.argmin(costs)
    for i in range(n - 1, -1, -1):
        result[i] = last
        last = before[i, last]
    return result


class _Date:
    """A rule's decisions in the usual modes of one date, on the paths that have a choice."""

    def __init__(self, decisions: Decisions, rule: Rule, t: int) -> None:
        process, graph = decisions.process, decisions.process.graph
        rows = np.flatnonzero(decisions.running[t] & decisions.allowed[t])
        self.observations, self.modes = decisions.observations[t, rows], graph.usual_modes(t)
        self._edges, self._bonus = graph.edges(t).above(rule.floor), 0.0
        tables = decisions.tables
        rewards = tables[t][:, rows] if tables else graph.rewards_in(t, self.observations)
        later = np.zeros((graph.modes, len(rows)))
        if t < graph.horizon and len(rows):
            shown = graph.amounts_in(self.observations), process.seen_in(self.observations)
            later[:] = continuation_value(rule.continuation[t], process, t, *shown)
            self._bonus = float(rule.thresholds[t])
        self._values = np.ascontiguousarray(rewards, float), later
        self.actions = bellman.decide(
            *self._edges, *self._values, self.modes[:, None], self._bonus
        )[0]

    def contested(self) -> Array:
        """The places in `modes` where the decision is not the same on all paths."""
        return np.flatnonzero((self.actions != self.actions[:, :1]).any(axis=1))

    def level(self, mode: int, column: int, paths: Array, actions: Array) -> float:
        """Where the two `actions` are worth the same, between two neighbouring `paths`."""
        own = [np.ascontiguousarray(part[:, paths]) for part in self._values]
        taken = actions[:, None].repeat(2, axis=1)
        worth = bellman.follow(*self._edges[:2], own[0], own[1], np.full((2, 1), mode), taken)
        worth += self._bonus * (taken != CONTINUE)
        low, high = self.observations[paths, column]
        if np.isfinite(worth).all() and (lead := worth[0] - worth[1])[0] > 0 > lead[1]:
            return float(low + (high - low) * lead[0] / (lead[0] - lead[1]))
        return float((low + high) / 2)


def boundary(decisions: Decisions, rule: Rule) -> Any:
    """A data frame with a row for each change. It raises if no one coordinate settles them."""
    graph = decisions.process.graph
    is_blurred = len(decisions.varying) > 1 or not decisions.process.hides_nothing
    column, names = _settling_column(decisions, rule), graph.actions or ("continue", "stop")
    rows, cases, settled = [], 0, 0
    for t in range(graph.decisions):
        date = _Date(decisions, rule, t)
        for mode, order, found in _changes(date, date.contested(), column, is_blurred):
            cases, is_clean = cases + 1, found.are_clean(len(order))
            settled += is_clean
            for i, place in enumerate(found.places if is_clean else ()):
                pair = found.actions[i : i + 2]
                level = date.level(mode, column, order[place : place + 2], pair)
                sides = (names[a if graph.actions else min(a, STOP)] for a in pair)
                rows.append((t, graph.name_of(mode), decisions.names[column], level, *sides))
    if 2 * settled < cases:
        raise StopEnvError(
            f"No one coordinate of {decisions.process.name} settles the decision, so there is no "
            "boundary to list. Use plot() to see what the decision depends on."
        )
    if not rows:
        warnings.warn(_why_empty(decisions), StopEnvWarning, stacklevel=3)
    return frames.table(rows, _COLUMNS)


def _why_empty(decisions: Decisions) -> str:
    """Why there is no boundary, when no date has states on both sides of one."""
    graph = decisions.process.graph
    message = (
        "The boundary is empty, because at each date the policy takes the same action in all the "
        "states that sampled paths reach."
    )
    if not graph.is_one_stop:
        return message
    dates = np.flatnonzero(decisions.stops[: graph.horizon].any(axis=1))
    rule = "it never stops before it has to"
    if len(dates):
        rule = f"it stops at {_date_in_words(decisions.process.problem, int(dates[0]))}"
    return f"{message} It depends on the date alone: {rule}."


def _date_in_words(problem: object, t: int) -> str:
    """Date `t` as the user knows it. A log has dates of its own."""
    if not isinstance(problem, Replayed):
        return f"date {t}"
    ages = ages_at(problem, t, np.flatnonzero(problem.lengths > t))
    if problem.shows_age or not len(ages):
        return f"row {t} of an episode, counted from 0"
    return f"{problem.unit} {problem.origin + np.median(ages):.10g}"


def _changes(
    date: _Date, places: Array, column: int, is_blurred: bool
) -> Iterator[tuple[int, Array, Changes]]:
    order = np.argsort(date.observations[:, column], kind="stable")
    for place in places:
        yield int(date.modes[place]), order, changes_in(date.actions[place, order], is_blurred)


def _settling_column(decisions: Decisions, rule: Rule) -> int:
    """The coordinate that leaves the fewest decisions on the wrong side, or else the reward."""
    graph, columns = decisions.process.graph, decisions.varying
    if len(columns) == 1:
        return columns[0]
    wrong = dict.fromkeys([*columns, *decisions.reward_columns], 0)
    for t in np.unique(np.linspace(0, graph.decisions - 1, _TRIED_DATES).astype(int)).tolist():
        date = _Date(decisions, rule, t)
        places = date.contested()
        for column in wrong:
            for _, _, found in _changes(
                date, places[:: 1 + len(places) // _TRIED_MODES], column, True
            ):
                wrong[column] += found.wrong + len(found.places)
    return min(wrong, key=wrong.__getitem__)
