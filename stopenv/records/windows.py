"""One long series, and the rewards of windows cut from it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError, unknown
from stopenv.plugins import addresses
from stopenv.records.arrays import padded
from stopenv.records.readings import carried
from stopenv.records.rows import Rows
from stopenv.records.sheet import key_of
from stopenv.runtime import progress
from stopenv.runtime.states import Array

_MOST_CALLS = 20_000_000  # of a reward function, which Python calls once for each window and date


class _Window(dict[str, Array]):
    """Finds a column whatever its letter case and spaces."""

    def __missing__(self, name: str) -> Array:
        for own, values in self.items():
            if key_of(own) == key_of(name):
                return values
        raise unknown("column", name, self)


@dataclass(frozen=True)
class Series:
    values: Array  # what is observed, (rows, d)
    reward: Array | Callable[[Any], float]
    shown: Array | dict[str, Array]  # what a reward function is shown
    names: list[str] | None = None
    layout: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    ages: Array | None = None  # each row's time since the first, as in `Rows.ages`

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
        if isinstance(series, np.ndarray | list | tuple):
            return cls._of_array(padded("series", series), reward)
        roles = {"date": date or "date", "reward": None if callable(reward) else reward or "reward"}
        optional = [role for role, name in (("date", date), ("reward", reward)) if name is None]
        rows = Rows.of(series, roles, optional, encoding, decimal, date_format, header)
        numeric = [name for name in rows.sheet.columns if rows.numbers.share(name) >= 0.5]
        numeric = [name for name in numeric if name != rows.roles.get("date")]
        if not callable(reward):
            lone = numeric[0] if len(numeric) == 1 else "reward"
            rows.roles.setdefault("reward", rows.sheet.find(reward or lone, "reward"))
            reward = rows.amounts(rows.roles["reward"])
        chosen = rows.choose(columns)
        fills = rows.fills(chosen)
        (values, names), ages = rows.observed(chosen, fills), rows.ages()
        shown: Any = {}
        if callable(reward):
            shown, first = _shown(rows, numeric, [name for name in chosen if chosen[name] is None])
            values, ages = values[first:], None if ages is None else ages[first:] - ages[first]
        if "date" not in rows.roles:
            rows.sheet.notes.append(
                "No date=COLUMN was named, so the first row is taken as the oldest."
            )
        if hasattr(series, "to_frame") and len(shown) == 1:  # one column is shown as an array is
            shown = next(iter(shown.values()))
        layout = {**rows.roles, "columns": chosen, "fills": fills, "first_date": None}
        return cls(values, reward, shown, names, layout, rows.sheet.notes, rows.warnings, ages)

    @classmethod
    def _of_array(cls, series: Array, reward: Any) -> "Series":
        if series.ndim not in (1, 2) or (
            not callable(reward) and (series.ndim, reward) != (1, None)
        ):
            raise StopEnvError(
                "A series is one number for each date, or an array (dates, d) with a function as "
                f"its reward; got shape {series.shape} and reward={reward!r:.40}."
            )
        if not (finite := np.isfinite(series)).all():
            raise StopEnvError(f"The series is not finite at {np.argwhere(~finite)[0].tolist()}.")
        series = series.copy()
        if reward is None:
            return cls(np.empty((len(series), 0)), series, series)
        return cls(series.reshape(len(series), -1), reward, series)

    def rewards(self, places: Array, window: int) -> tuple[Array, Array]:
        """The rewards of the windows that begin at `places`, and the index of each one's first."""
        if not callable(self.reward):
            return self.reward, places
        if len(places) * window > _MOST_CALLS:
            raise StopEnvError(
                f"The reward would be called {len(places) * window:,} times, and the limit is "
                f"{_MOST_CALLS:,}. Use a larger step."
            )
        result = np.empty((len(places), window))
        for row, first in zip(result, progress.track(places.tolist(), "Windows"), strict=True):
            for t in range(window):
                row[t] = self._reward(self.reward, slice(first, first + t + 1))
        return result.ravel(), window * np.arange(len(places))

    def _reward(self, function: Callable[[Any], float], rows: slice) -> float:
        """The function gets copies, so it can neither change the series nor see past them."""
        shown = self.shown
        if isinstance(shown, dict):
            found: Any = function(_Window({name: x[rows].copy() for name, x in shown.items()}))
        else:
            found = function(shown[rows].copy())
        number = np.asarray(found)
        if number.size != 1 or number.dtype.kind not in "biuf" or not np.isfinite(number).all():
            raise StopEnvError(
                f"The reward gave {found!r:.40} for the window of rows {rows.start} to "
                f"{rows.stop - 1}. Return one finite number: what stopping at its last row pays."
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
                    f"The reward is shown the latest reading of {name!r} where that is blank "
                    f"({count:,} in all)."
                )
    if first:
        rows.sheet.note(
            f"The series begins at row {rows.sheet.rows[rows.order[first]]}, where every observed "
            "column has had a reading."
        )
    return {name: carried(x, rows.firsts, np.nan)[first:] for name, x in shown.items()}, first
