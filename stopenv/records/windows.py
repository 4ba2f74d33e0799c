"""One long series, and the rewards of windows cut from it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError, unknown
from stopenv.plugins import addresses
from stopenv.problems import outputs, signatures
from stopenv.records.amounts import require_a_reward
from stopenv.records.arrays import padded
from stopenv.records.observed import choose_columns, observed_values, starting_fills
from stopenv.records.readings import carried
from stopenv.records.rows import Rows
from stopenv.records.sheet import key_of
from stopenv.runtime import progress
from stopenv.runtime.states import Array

_MOST_CALLS = 20_000_000  # of a reward function, which Python calls once for each window and date
_NO_NAMES = (
    "The series is an array, so columns and date were ignored: every column is observed, and the "
    "first row is the oldest. To choose columns by name, give a data frame or a dict."
)


class _Window(dict[str, Array]):
    """The columns that a reward function gets. Names match whatever their case and spacing."""

    def __missing__(self, name: str) -> Array:
        for own, values in self.items():
            if key_of(own) == key_of(name):
                return values
        raise unknown("column", name, self)


@dataclass(frozen=True)
class Series:
    """One long series, read from an array or a table, before it is cut into windows."""

    values: Array  # what is observed, (rows, d)
    reward: Array | Callable[[Any], float]
    shown: Array | dict[str, Array]  # what a reward function is shown
    names: list[str] | None = None
    layout: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        series: Any,
        reward: Any,
        date: str | None,
        columns: Sequence[str] | None,
        encoding: str | None = None,
        decimal: str | None = None,
        date_format: str | None = None,
        header: bool = True,
    ) -> "Series":
        if isinstance(reward, str) and addresses.file_of(reward):
            reward = addresses.load(reward)
        if callable(reward) and not signatures.accepts(reward, 1):
            raise StopEnvError(
                "The reward function must take one argument, the window's rows so far. Define it "
                "as `def reward(rows)`. The date is the number of rows less one."
            )
        if isinstance(series, np.ndarray | list | tuple):
            found = cls._of_array(padded("series", series), reward)
            if columns is not None or date is not None:
                found.warnings.append(_NO_NAMES)
            return found
        # The columns of a frame may be named by numbers, and 0 must not count as no name.
        date = None if date is None else str(date)
        reward = reward if reward is None or callable(reward) else str(reward)
        roles = {"date": date or "date", "reward": None if callable(reward) else reward or "reward"}
        optional = [role for role, name in (("date", date), ("reward", reward)) if name is None]
        rows = Rows.of(series, roles, optional, encoding, decimal, date_format, header)
        numeric = [name for name in rows.sheet.columns if rows.numbers.share(name) >= 0.5]
        numeric = [name for name in numeric if name != rows.roles.get("date")]
        if not callable(reward):
            lone = numeric[0] if len(numeric) == 1 else "reward"
            rows.roles.setdefault("reward", rows.sheet.find(reward or lone, "reward"))
            require_a_reward(rows)
            reward = rows.amounts(rows.roles["reward"])
        chosen = choose_columns(rows, columns)
        fills = starting_fills(rows, chosen)
        values, names = observed_values(rows, chosen, fills)
        shown: Any = {}
        if callable(reward):
            shown, first = _shown(rows, numeric, [name for name in chosen if chosen[name] is None])
            values = values[first:]
        if "date" not in rows.roles:
            rows.sheet.notes.append(
                "No column of dates was found, so the first row is taken as the oldest. To sort "
                "the rows, name one with date=NAME."
            )
        if hasattr(series, "to_frame") and len(shown) == 1:  # a pandas Series acts as an array
            shown = next(iter(shown.values()))
        layout = {**rows.roles, "columns": chosen, "fills": fills, "first_date": None}
        return cls(values, reward, shown, names, layout, rows.sheet.notes, rows.warnings)

    @classmethod
    def _of_array(cls, series: Array, reward: Any) -> "Series":
        if series.ndim not in (1, 2) or (
            not callable(reward) and (series.ndim != 1 or reward is not None)
        ):
            raise StopEnvError(
                "An array given as series must have shape (rows,) and no reward, or shape (rows,) "
                f"or (rows, d) and a function as its reward; got shape {series.shape} and "
                f"reward={reward!r:.40}."
            )
        if not (finite := np.isfinite(series)).all():
            raise StopEnvError(
                f"series is not finite at index {np.argwhere(~finite)[0].tolist()}. Remove that "
                "row, or give a table, in which cells may be blank."
            )
        series = series.copy()
        if reward is None:
            return cls(np.empty((len(series), 0)), series, series)
        return cls(series.reshape(len(series), -1), reward, series)

    def rewards(self, places: Array, window: int) -> tuple[Array, Array]:
        """The rewards of the windows that begin at `places`, and where each window's start."""
        if not callable(self.reward):
            return self.reward, places
        if len(places) * window > _MOST_CALLS:
            raise StopEnvError(
                f"The reward function would be called {len(places) * window:,} times, and the "
                f"limit is {_MOST_CALLS:,}. Use a larger step."
            )
        result = np.empty((len(places), window))
        for row, first in zip(result, progress.track(places.tolist(), "Windows"), strict=True):
            for t in range(window):
                row[t] = self._reward(self.reward, slice(first, first + t + 1))
        return result.ravel(), window * np.arange(len(places))

    def _reward(self, function: Callable[[Any], float], rows: slice) -> float:
        """One call of the function. It gets copies, so it cannot change the series or see ahead."""
        shown = self.shown
        if isinstance(shown, dict):
            found: Any = function(_Window({name: x[rows].copy() for name, x in shown.items()}))
        else:
            found = function(shown[rows].copy())
        number = outputs.as_array(found)
        if number.size != 1 or number.dtype.kind not in "biuf" or not np.isfinite(number).all():
            raise StopEnvError(
                f"The reward function returned {found!r:.40} for the window of rows "
                f"{rows.start} to {rows.stop - 1}. Return one finite number: "
                "what stopping at its last row pays."
            )
        return float(number.item())


def _shown(rows: Rows, numeric: list[str], observed: list[str]) -> tuple[dict[str, Array], int]:
    """What a reward function is shown, and the row from which each observed column has a reading.

    The rows before it are left out, since a reward made from a fill was never on offer.
    """
    shown = {name: rows.amounts(name) for name in observed}
    first = max((int(np.isnan(x).argmin()) for x in shown.values()), default=0)
    for name in (name for name in numeric if name not in shown):
        with suppress(StopEnvError):  # A column that is not observed may hold anything.
            shown[name] = rows.amounts(name)
            if count := np.isnan(shown[name]).sum():
                rows.sheet.note(
                    f"Where {name!r} is blank ({count:,} in all), the reward function gets its "
                    "latest reading."
                )
    if first:
        rows.sheet.note(
            f"The series begins at row {rows.sheet.rows[rows.order[first]]}, where every observed "
            "column has had a reading."
        )
    return {name: carried(x, rows.firsts, np.nan)[first:] for name, x in shown.items()}, first
