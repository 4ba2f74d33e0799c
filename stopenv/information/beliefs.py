"""The memory of an env that has a table: the exact belief about its hidden state.

Agents are shown what each way to stop is expected to pay, and what going on is worth. The latter
comes from point-based value iteration (Pineau, Gordon and Thrun 2003): a *plan* is a policy's value
in each hidden state, and a belief is worth its best plan.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.information import table as tables
from stopenv.information.table import CHANCES, SIGNAL, Table, update
from stopenv.problems.episodic import ENDED, PAID
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_PATHS = 2_000  # whose beliefs get a plan
_MOST_POINTS = 48  # of those beliefs, for each signal
_SAME = 1e-6  # of a number's size; an observation may have come through single precision
_TABLE = Schema(
    *("signals", "date_starts", "state_starts", "successor_starts", "successors"),
    *("edge_starts", "branches", "targets", "chances", "gains"),
)


@dataclass(frozen=True)
class Beliefs:
    """It serves a `Summary` as a `Memory` does. Its state is a belief and the rewards so far."""

    table: Table
    plans: Array  # (plans, most states): the values of going on
    plan_starts: Array  # by signal

    @classmethod
    def of(cls, table: Table, rng: np.random.Generator) -> "Beliefs":
        horizon, beliefs, met = len(table.date_starts) - 3, tables.root(table, _PATHS), []
        for t in range(horizon):
            beliefs = tables.drawn(table, beliefs, rng.random(_PATHS))
            met.append(_points(table, t, beliefs, rng))
        by_date, starts = (
            [np.zeros((0, beliefs.shape[1] - CHANCES))],
            np.zeros(len(table.signals) + 1, int),
        )
        counts = np.zeros(len(table.signals), int)
        for t in reversed(range(horizon)):
            own = _backed_up(table, met[t], by_date[-1], starts)
            signals, own = np.split(
                np.unique(np.column_stack([met[t][:, SIGNAL], own]), axis=0), [1], 1
            )
            present = np.bincount(signals[:, 0].astype(int), minlength=len(counts))
            counts, starts = counts + present, np.cumsum([0, *present])
            by_date.append(np.ascontiguousarray(own))
        return cls(table, np.vstack(by_date[::-1]), np.cumsum([0, *counts]))

    @cached_property
    def size(self) -> int:
        """The number of columns that it shows."""
        return int(self.table.gains.shape[1]) + 1

    def update(self, t: int, seen: Array, before: Array | None) -> Array:
        """The state after `seen`. A row that the table lacks counts as the nearest there is."""
        if before is None:
            before = np.column_stack([tables.root(self.table, len(seen)), np.zeros(len(seen))])
        if seen.shape[1] != self.table.signals.shape[1] or len(before) != len(seen):
            raise ValueError("a table does not fit what is seen")
        signals = tables.signals_of(self.table, t)
        arrays = map(np.ascontiguousarray, (seen, before))
        return _filtered(self.table, signals.start, signals.stop, *arrays)

    def shown(self, state: Array) -> Array:
        """The gain of each way to stop and of going on, shape (n, size)."""
        state = np.ascontiguousarray(state)
        later = _best_plans(self.table, self.plans, self.plan_starts, state)
        return np.column_stack([tables.expected_gains(self.table, state), later])

    def along(self, seen: Array) -> Array:
        """What is shown at each date of whole paths, shape (dates, n, size)."""
        state = None
        return np.array(
            [self.shown(state := self.update(*step, state)) for step in enumerate(seen)]
        )

    def names(self, columns: list[str]) -> list[str]:
        ways = [f"gain of stop {way + 1}" for way in range(self.size - 1)]
        return [*(ways if ways[1:] else ["gain of stopping"]), "gain of going on"]

    def export(self) -> dict[str, Any]:
        return {"table": _TABLE.stored(self.table), "plans": self.plans, "starts": self.plan_starts}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Beliefs":
        table, plans, starts = (
            Table(**_TABLE.fields(stored["table"])),
            stored["plans"],
            stored["starts"],
        )
        tables.require_whole(table)
        is_cut = len(starts) == len(table.state_starts) and 0 <= min(starts) <= max(starts) <= len(
            plans
        )
        if not is_cut or plans.shape[1] < np.diff(table.state_starts).max():
            raise ValueError("the plans do not fit their table")
        return cls(table, plans, starts)


def _points(table: Table, t: int, beliefs: Array, rng: np.random.Generator) -> Array:
    """Some of these beliefs of date `t`, and an even one for each signal, so each has a plan."""
    distinct = rng.permutation(np.unique(beliefs, axis=0))
    distinct = distinct[np.argsort(distinct[:, SIGNAL], kind="stable")]
    ranks = np.arange(len(distinct)) - np.searchsorted(distinct[:, SIGNAL], distinct[:, SIGNAL])
    signals = np.array(tables.signals_of(table, t))
    widths = np.diff(table.state_starts)[signals, None]
    even = (np.arange(beliefs.shape[1] - CHANCES) < widths) / widths
    return np.vstack([distinct[ranks < _MOST_POINTS], np.column_stack([signals, even])])


@kernel
def _worth(table: Table, values: Array, belief: Array) -> float:
    signal, total = int(belief[SIGNAL]), 0.0
    for slot in range(table.state_starts[signal + 1] - table.state_starts[signal]):
        total += values[slot] * belief[CHANCES + slot]
    return total


@kernel
def _best_plans(table: Table, plans: Array, starts: Array, beliefs: Array) -> Array:
    """What each belief's best plan is worth, shape (n,). It is 0 at the horizon."""
    result = np.zeros(len(beliefs))
    for i in range(len(beliefs)):
        belief = beliefs[i]
        first, last = starts[int(belief[SIGNAL])], starts[int(belief[SIGNAL]) + 1]
        for plan in range(first, last):
            worth = _worth(table, plans[plan], belief)
            result[i] = worth if plan == first else max(result[i], worth)
    return result


@kernel
def _backed_up(table: Table, beliefs: Array, plans: Array, starts: Array) -> Array:
    """For each belief, the plan that goes on and then does what is best after each successor."""
    result, after = np.zeros((len(beliefs), beliefs.shape[1] - CHANCES)), np.empty(beliefs.shape[1])
    best = np.empty(result.shape[1])
    for i in range(len(beliefs)):
        belief = beliefs[i]
        signal = int(belief[SIGNAL])
        first, start = table.state_starts[signal], table.successor_starts[signal]
        for branch in range(table.successor_starts[signal + 1] - start):
            following, most = table.successors[start + branch], -np.inf
            update(table, belief, branch, after)
            gains = table.gains[table.state_starts[following] : table.state_starts[following + 1]]
            for way in range(gains.shape[1]):
                worth = _worth(table, gains[:, way], after)
                if worth > most:
                    most, best[: len(gains)] = worth, gains[:, way]
            for plan in range(starts[following], starts[following + 1]):
                worth = _worth(table, plans[plan], after)
                if worth > most:
                    most, best[:] = worth, plans[plan]
            for state in range(first, table.state_starts[signal + 1]):
                for edge in range(table.edge_starts[state], table.edge_starts[state + 1]):
                    if table.branches[edge] == branch:
                        value = table.signals[following, PAID] + best[table.targets[edge]]
                        result[i, state - first] += table.chances[edge] * value
    return result


@kernel
def _distance(signal: Array, seen: Array, paid: float) -> float:
    """How far a row lies from a signal, given what had been `paid` before."""
    total = 2.0 * len(seen) * abs(signal[ENDED] - seen[ENDED])
    for j in range(len(seen) - 1):
        expected = signal[j] + (paid if j == len(seen) + PAID else 0.0)
        if not np.isnan(expected) and expected != seen[j]:
            total += abs(expected - seen[j]) / (abs(expected) + abs(seen[j]) + abs(signal[j]))
    return total


@kernel
def _filtered(table: Table, first: int, last: int, seen: Array, before: Array) -> Array:
    """Bayes' rule, for rows whose signals lie from `first` to `last`."""
    result = np.zeros(before.shape)
    for i in range(len(seen)):
        row = seen[i]
        signal, nearest, least = int(before[i, SIGNAL]), -1, np.inf
        start = table.successor_starts[signal]
        for branch in range(table.successor_starts[signal + 1] - start):
            following = table.successors[start + branch]
            if first <= following < last:
                distance = _distance(table.signals[following], row, before[i, -1])
                if distance < least:
                    nearest, least = branch, distance
        if nearest >= 0:
            update(table, before[i, :-1], nearest, result[i, :-1])
        for other in range(first, last if least > _SAME else first):  # the past is then of no use
            distance = _distance(table.signals[other], row, before[i, -1])
            if distance < least:
                least, width = distance, table.state_starts[other + 1] - table.state_starts[other]
                result[i] = 0
                result[i, SIGNAL], result[i, CHANCES : CHANCES + width] = other, 1 / width
        result[i, -1] = row[PAID]
    return result
