"""The memory of an env that has a table: the exact belief about its hidden state.

Agents are shown what each way to stop is expected to pay, and the continuation value. The latter
comes from point-based value iteration (Pineau, Gordon and Thrun 2003): a *plan*, or alpha-vector,
is a policy's value in each hidden state, and a belief is worth as much as its best plan.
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

_POINTS = (64, 4_000)  # the fewest and the most beliefs of a date that get a plan
_PRODUCTS = 1e9  # about the most multiplications that finding all the plans may take
_DIGITS = 10  # beliefs that agree to this many decimals are merged
_SAME = 1e-6  # the relative tolerance for an observation, which may have been in single precision
_TABLE = Schema(
    *("signals", "date_starts", "state_starts", "successor_starts", "successors"),
    *("edge_starts", "branches", "targets", "chances", "gains"),
)


@dataclass(frozen=True)
class Beliefs:
    """An exact alternative to `Memory`. Its state is a belief and the sum of the rewards so far."""

    table: Table
    plans: Array  # (plans, most states): the continuation value in each hidden state
    plan_starts: Array  # where each signal's plans start

    shows_continuation = True

    @classmethod
    def of(cls, table: Table, rng: np.random.Generator) -> "Beliefs":
        met, counts = _reachable(table, rng), np.zeros(len(table.signals), int)
        by_date = [np.zeros((0, tables.root(table, 1).shape[1] - CHANCES))]
        starts = np.zeros(len(table.signals) + 1, int)
        for beliefs in met[::-1]:
            plans = _backed_up(table, beliefs, by_date[-1], starts)
            distinct = np.unique(np.column_stack([beliefs[:, SIGNAL], plans]), axis=0)
            present = np.bincount(distinct[:, 0].astype(int), minlength=len(counts))
            counts, starts = counts + present, np.cumsum([0, *present])
            by_date.append(np.ascontiguousarray(distinct[:, 1:]))
        return cls(table, np.vstack(by_date[::-1]), np.cumsum([0, *counts]))

    @cached_property
    def size(self) -> int:
        """The number of columns that it shows."""
        return int(self.table.gains.shape[1]) + 1

    @cached_property
    def needs_the_past(self) -> bool:
        """Whether some observation is consistent with more than one hidden state."""
        table, widths = self.table, np.diff(self.table.state_starts)
        for t in range(len(table.date_starts) - 2):
            signals = np.array(tables.signals_of(table, t))
            signals = signals[table.signals[signals, ENDED] == 0]
            if len(np.unique(table.signals[signals, :PAID], axis=0)) < widths[signals].sum():
                return True
        return False

    def update(self, t: int, seen: Array, before: Array | None) -> Array:
        """The state after `seen`. A row that the table lacks counts as the nearest that it has."""
        if before is None:
            before = np.column_stack([tables.root(self.table, len(seen)), np.zeros(len(seen))])
        if seen.shape[1] != self.table.signals.shape[1] or len(before) != len(seen):
            raise ValueError("a table does not fit what is seen")
        signals = tables.signals_of(self.table, t)
        arrays = map(np.ascontiguousarray, (seen, before))
        return _filtered(self.table, signals.start, signals.stop, self.needs_the_past, *arrays)

    def shown(self, state: Array) -> Array:
        """The gain of each way to stop, and then the continuation value, shape (n, size)."""
        state = np.ascontiguousarray(state)
        later = state[:, -1] + _best_plans(self.table, self.plans, self.plan_starts, state)
        return np.column_stack([tables.expected_gains(self.table, state), later])

    def along(self, seen: Array) -> Array:
        """What is shown at each date of whole paths, shape (dates, n, size)."""
        state = None
        return np.array(
            [self.shown(state := self.update(*step, state)) for step in enumerate(seen)]
        )

    def names(self, columns: list[str]) -> list[str]:
        ways = [f"gain of stop {way + 1}" for way in range(self.size - 1)]
        return [*(ways if ways[1:] else ["gain of stopping"]), "continuation value"]

    def export(self) -> dict[str, Any]:
        return {"table": _TABLE.stored(self.table), "plans": self.plans, "starts": self.plan_starts}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Beliefs":
        table = Table(**_TABLE.fields(stored["table"]))
        plans, starts = stored["plans"], stored["starts"]
        tables.require_whole(table)
        fits = len(starts) == len(table.state_starts)
        fits = fits and 0 <= min(starts) <= max(starts) <= len(plans)
        if not fits or plans.shape[1] < np.diff(table.state_starts).max():
            raise ValueError("the plans do not fit their table")
        return cls(table, plans, starts)


def _reachable(table: Table, rng: np.random.Generator) -> list[Array]:
    """The beliefs of each date before the horizon: all of them, or a sample if they are too many.

    With all of them the plans are optimal. Each signal also gets a uniform belief, so that none is
    left without a plan.
    """
    horizon, widths = len(table.date_starts) - 3, np.diff(table.state_starts)
    beliefs, met = tables.root(table, 1), []
    weights: Array = np.ones(1)
    for t in range(horizon):
        chances = tables.branch_chances(table, beliefs) * weights
        branches, sources = np.nonzero(chances)
        after = tables.updated(table, beliefs[sources], branches)
        _, first, same = np.unique(after.round(_DIGITS), True, True, axis=0)
        beliefs, weights = after[first], np.bincount(same.ravel(), chances[branches, sources])
        signals = np.array(tables.signals_of(table, t))
        products = horizon * len(chances) * widths[signals].mean() / len(signals)
        if len(beliefs) > (most := int(np.clip(np.sqrt(_PRODUCTS / products), *_POINTS))):
            kept = np.argsort(rng.exponential(size=len(weights)) / (weights + 1e-300))[:most]
            beliefs, weights = beliefs[kept], np.maximum(weights[kept], 1 / most)
        sizes = widths[signals, None]
        uniform = (np.arange(beliefs.shape[1] - CHANCES) < sizes) / sizes
        met.append(np.vstack([beliefs, np.column_stack([signals, uniform])]))
        weights /= weights.sum()
    return met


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
    """The Bellman backup: each belief's plan to continue, and then do the best at the next date."""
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
    """How far a row lies from a signal, given what had been `paid` before, if that is known."""
    total = 2.0 * len(seen) * abs(signal[ENDED] - seen[ENDED])
    for j in range(len(seen) - 1):
        expected = signal[j] + (paid if j == len(seen) + PAID else 0.0)
        if not np.isnan(expected) and expected != seen[j]:
            total += abs(expected - seen[j]) / (abs(expected) + abs(seen[j]) + abs(signal[j]))
    return total


@kernel
def _filtered(
    table: Table, first: int, last: int, uses_past: bool, seen: Array, before: Array
) -> Array:
    """Bayes' rule, for rows whose signals lie from `first` to `last`."""
    result = np.zeros(before.shape)
    for i in range(len(seen)):
        row = seen[i]
        signal, nearest, least = int(before[i, SIGNAL]), -1, np.inf
        start, paid = table.successor_starts[signal], before[i, -1] if uses_past else np.nan
        for branch in range(table.successor_starts[signal + 1] - start):
            following = table.successors[start + branch]
            if first <= following < last:
                distance = _distance(table.signals[following], row, paid)
                if distance < least:
                    nearest, least = branch, distance
        if nearest >= 0:
            update(table, before[i, :-1], nearest, result[i, :-1])
        # If no successor matches, the past is of no use, so start again from the nearest signal.
        for other in range(first, last if least > _SAME else first):
            distance = _distance(table.signals[other], row, paid)
            if distance < least:
                least, width = distance, table.state_starts[other + 1] - table.state_starts[other]
                result[i] = 0
                result[i, SIGNAL], result[i, CHANCES : CHANCES + width] = other, 1 / width
        result[i, -1] = row[PAID]
    return result
