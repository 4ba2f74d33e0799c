"""The reward of each row of a table: a column, or the sum of what was paid up to the stop."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.records.rows import Rows
from stopenv.runtime.states import Array

KINDS = ("running_reward", "stopping_reward", "failure_reward")


class Paid(NamedTuple):
    rewards: Array  # (rows,); a row with none shows the last one before it
    open_rows: Array | None  # the rows that have one, or None if all do


@dataclass(frozen=True)
class Amounts:
    """Each of `KINDS` that was given: a number, or the name of a column."""

    given: dict[str, float | str]

    @classmethod
    def of(cls, *amounts: Any) -> "Amounts":
        given: dict[str, float | str] = {}
        for kind, amount in zip(KINDS, amounts, strict=True):
            if isinstance(amount, Real) and not isinstance(amount, bool) and math.isfinite(amount):
                given[kind] = float(amount)
            elif isinstance(amount, str):
                given[kind] = amount
            elif amount is not None:
                raise StopEnvError(
                    f"{kind} must be a number or a column's name; got {amount!r:.60}."
                )
        return cls(given)

    def __bool__(self) -> bool:
        return bool(self.given)

    @property
    def columns(self) -> list[str]:
        return [amount for amount in self.given.values() if isinstance(amount, str)]

    def paid(self, rows: Rows, has_failed: Array) -> Paid:
        """`has_failed` tells it for each episode. A row's running amount is paid until the next."""
        ages, lasts = rows.ages(), rows.firsts + rows.lengths - 1
        steps = np.ones(len(rows.order)) if ages is None else np.diff(ages, append=0.0)
        steps[lasts] = 0
        running = np.where(steps > 0, self._values(rows, "running_reward"), 0.0) * steps
        _require(rows, self.given.get("running_reward"), running)
        earned = np.cumsum(running) - running
        stops = self._values(rows, "stopping_reward")
        if "failure_reward" in self.given:
            failures = lasts[has_failed]
            stops[failures] = self._values(rows, "failure_reward")[failures]
            _require(rows, self.given["failure_reward"], stops, failures)
        return carried_forward(rows, stops, earned - earned[rows.firsts].repeat(rows.lengths))

    def _values(self, rows: Rows, kind: str) -> Array:
        amount = self.given.get(kind, 0.0)
        if isinstance(amount, str):
            return np.array(rows.amounts(rows.sheet.find(amount, kind)))
        return np.full(len(rows.order), amount)


def carried_forward(rows: Rows, stops: Array, earned: Array | float = 0.0) -> Paid:
    """A row whose stop pays NaN allows none, and shows what the last that did would pay."""
    if (is_open := ~np.isnan(stops)).all():
        return Paid(earned + stops, None)
    latest = np.maximum.accumulate(np.where(is_open, np.arange(len(stops)), -1))
    is_known = latest >= rows.firsts.repeat(rows.lengths)
    return Paid(earned + np.where(is_known, stops[latest], 0.0), is_open)


def _require(rows: Rows, column: Any, values: Array, places: Array | None = None) -> None:
    places = np.arange(len(values)) if places is None else places
    if len(blank := places[np.isnan(values[places])]):
        name = rows.sheet.find(column, "amount")
        raise rows.sheet.fault(
            name, rows.order[blank[0]], "is missing, but it is paid. Fill it in."
        )
