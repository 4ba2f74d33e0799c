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
    """The reward of stopping at each row."""

    rewards: Array  # (rows,); a row with a blank reward shows the last one before it
    open_rows: Array | None  # whether each row has a reward, or None if all do


@dataclass(frozen=True)
class Amounts:
    """Each of `KINDS` that was given: a number, or the name of a column."""

    given: dict[str, float | str]

    @classmethod
    def of(cls, *amounts: Any) -> "Amounts":
        given: dict[str, float | str] = {}
        for kind, amount in zip(KINDS, amounts, strict=True):
            if isinstance(amount, Real) and not isinstance(amount, bool) and _is_finite(amount):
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

    def warnings(self) -> list[str]:
        failure, stop = self.given.get("failure_reward"), self.given.get("stopping_reward", 0.0)
        if isinstance(failure, float) and isinstance(stop, float) and failure > max(stop, 0):
            return [
                f"A failure pays {failure:g}, which is more than a stop does, so the policy will "
                "seek failures. If these amounts are costs, give them as negative numbers."
            ]
        return []

    def paid(self, rows: Rows, has_failed: Array) -> Paid:
        """The running rewards up to each row, plus what a stop there pays.

        `has_failed` has a flag for each episode. A row's running amount is paid until the next row.
        """
        ages, lasts = rows.ages(), rows.firsts + rows.lengths - 1
        steps = np.ones(len(rows.order)) if ages is None else np.diff(ages, append=0.0)
        steps[lasts] = 0
        rates = np.where(steps > 0, self._values(rows, "running_reward"), 0.0)
        self._refuse_blanks(rows, "running_reward", rates)
        with np.errstate(over="ignore", invalid="ignore"):
            running = rates * steps
            earned = np.cumsum(running) - running
        if not np.isfinite(earned).all():
            raise StopEnvError("running_reward is too large to add up. Give it in a larger unit.")
        stops = self._values(rows, "stopping_reward")
        if "failure_reward" in self.given:
            failures = lasts[has_failed]
            stops[failures] = self._values(rows, "failure_reward")[failures]
            self._refuse_blanks(rows, "failure_reward", stops, failures)
        return carried_forward(rows, stops, earned - earned[rows.firsts].repeat(rows.lengths))

    def _refuse_blanks(
        self, rows: Rows, kind: str, values: Array, places: Array | None = None
    ) -> None:
        places = np.arange(len(values)) if places is None else places
        if len(blank := places[np.isnan(values[places])]):
            name = rows.sheet.find(self.given[kind], kind)
            what = f"is missing, but it is paid as the {kind}. Fill it in."
            raise rows.sheet.fault(name, rows.order[blank[0]], what)

    def _values(self, rows: Rows, kind: str) -> Array:
        amount = self.given.get(kind, 0.0)
        if isinstance(amount, str):
            return np.array(rows.amounts(rows.sheet.find(amount, kind)))
        return np.full(len(rows.order), amount)


def carried_forward(rows: Rows, stops: Array, earned: Array | float = 0.0) -> Paid:
    """`earned + stops`. A row with NaN in `stops` allows no stop, and shows the latest amount."""
    if (is_open := ~np.isnan(stops)).all():
        return Paid(earned + stops, None)
    latest = np.maximum.accumulate(np.where(is_open, np.arange(len(stops)), -1))
    is_known = latest >= rows.firsts.repeat(rows.lengths)
    return Paid(earned + np.where(is_known, stops[latest], 0.0), is_open)


def require_a_reward(rows: Rows) -> None:
    """Refuse a column of rewards that is wholly blank, since no row would allow a stop."""
    if rows.numbers.missing(name := rows.roles["reward"]).all():
        raise StopEnvError(
            f"{rows.sheet.source}: the reward column {name!r} is empty. Fill it in, or name "
            "another with reward=NAME."
        )


def _is_finite(number: Real) -> bool:
    try:
        return math.isfinite(number)
    except OverflowError:  # an integer that no float can hold
        return False
