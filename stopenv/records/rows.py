"""A table's rows sorted into episodes, with warnings about rows that seem to be missing."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError, unknown
from stopenv.records.dates import NANOSECONDS_A_DAY, Dates, read_dates
from stopenv.records.episodes import numberings
from stopenv.records.files import read_sheet
from stopenv.records.frames import read_frame
from stopenv.records.numbers import Numbers
from stopenv.records.sheet import DAY, Sheet, is_text, key_of
from stopenv.runtime.states import Array

# A step over this many times the median is a gap, unless more than this share of steps are so wide.
_GAP, _GAPS_SHARE = 1.6, 0.1
_UNEVEN = 0.12  # even steps differ from their median by at most this share, as months do
_STRAYS_SHARE = 0.15  # episodes that begin unlike the rest get a warning up to this share


@dataclass
class Rows:
    """A table, sorted by episode and date. `order` gives each row's place in the sheet."""

    sheet: Sheet
    numbers: Numbers
    order: Array
    lengths: Array  # the rows in each episode, oldest first
    dates: Dates
    roles: dict[str, str]  # the names of the columns for the episode, the date and the reward
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        table: Any,
        roles: dict[str, Any],
        optional: Sequence[str] = (),
        encoding: str | None = None,
        decimal: str | None = None,
        date_format: str | None = None,
        header: bool = True,
    ) -> "Rows":
        """The rows of `table`, whose columns `roles` names.

        The roles in `optional` are dropped if the table has no such column.
        Without an episode column, all rows are one episode. Without a date, they keep their order.
        Without a `header`, the columns are called 1, 2 and so on.
        """
        _check_spelling(encoding, decimal, date_format, header)
        roles = {role: str(name) for role, name in roles.items() if name is not None}
        if isinstance(table, str | PathLike):
            sheet = read_sheet(Path(table).expanduser(), list(roles.values()), encoding, header)
        else:
            sheet = read_frame(table, header)
        if "date" in optional and not sheet.has(roles["date"]):
            roles["date"] = _lone_calendar(sheet) or roles["date"]
        wanted = (pair for pair in roles.items() if pair[0] not in optional or sheet.has(pair[1]))
        roles = {role: sheet.find(name, role) for role, name in wanted}
        if len(set(roles.values())) < len(roles):
            raise StopEnvError(
                f"{', '.join(roles)} must each name a different column; got {roles}."
            )
        numbers, n = Numbers(sheet, decimal), len(sheet.rows)
        dates = Dates(np.arange(n), False)
        if "date" in roles:
            dates = read_dates(sheet, roles["date"], numbers, date_format)
            if dates.is_calendar and not dates.is_spaced:
                sheet.note(
                    f"The dates in {roles['date']!r} can be read in two ways, so only their order "
                    "is used. To use the time between them, give date_format, such as %d/%m/%Y."
                )
        options = numberings(sheet, roles["episode"], numbers) if "episode" in roles else []
        for episodes in options or [np.zeros(n, int)]:
            order = np.lexsort((dates.keys, episodes))
            same = np.diff(episodes[order]) == 0
            if not (repeats := np.flatnonzero(same & (np.diff(dates.keys[order]) == 0))).size:
                break
        else:
            first, second = order[repeats[0] :][:2]
            own = f" of the same {roles['episode']!r}" if "episode" in roles else ""
            what = f"repeats the date of row {sheet.rows[first]}{own}. Keep one of the two rows."
            raise sheet.fault(roles["date"], second, what)
        if options[1:] and episodes.max() < options[1].max():
            sheet.notes.append(
                "Names of episodes that differ only in letter case or in zeros, such as 07 and 7, "
                "are taken as one episode."
            )
        lengths = np.bincount(episodes[order])
        begins = dates.keys[order][np.cumsum(lengths) - lengths]
        order = order[np.argsort(np.repeat(begins, lengths), kind="stable")]
        lengths = lengths[np.argsort(begins, kind="stable")]
        rows = cls(sheet, numbers, order, lengths, dates._replace(keys=dates.keys[order]), roles)
        rows.warnings += rows._gaps() + rows._strays()
        return rows

    @property
    def firsts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    def amounts(self, name: str) -> Array:
        """A column of numbers, with NaN where a cell is blank."""
        return self.numbers.with_blanks(name)[self.order]

    def flags(self, name: str, label: str | None = None) -> Array:
        """Where a column holds `label`, or with no label, where it is true. A blank is false."""
        if label is None:
            return self.numbers.truths(name)[self.order]
        cells = self.sheet.columns[name].to_pylist()
        labels = {cell: key_of(cell) for cell in set(cells) if cell is not None}
        if key_of(label) not in labels.values():
            raise unknown(f"label in the column {name!r}:", label, map(str, [*labels][:20]))
        return np.array([labels.get(cell) == key_of(label) for cell in cells])[self.order]

    def ages(self) -> Array | None:
        """Each row's time since its episode began, if dates measure time. Calendars give days."""
        if not self.dates.is_spaced:
            return None
        return self.dates.between(np.repeat(self.firsts, self.lengths), np.arange(len(self.order)))

    def steps(self) -> tuple[Array, Array]:
        """Every row but the last of each episode, and the time from it to the next row."""
        within = np.flatnonzero(~np.isin(np.arange(1, len(self.order)), self.firsts))
        return within, self.dates.between(within, within + 1)

    def step(self) -> float | None:
        """The time from one row to the next, if dates are numbers and it is always the same."""
        steps = np.unique(self.steps()[1])
        return float(steps[0]) if len(steps) == 1 and not self.dates.is_calendar else None

    def _gaps(self) -> list[str]:
        """A warning, if nearly all rows are evenly spaced and a few are not."""
        within, steps = self.steps()
        if not len(steps) or not self.dates.is_spaced:
            return []
        usual = np.median(steps)
        is_wide = steps > _GAP * usual
        is_even = (abs(steps[~is_wide] - usual) <= _UNEVEN * usual).all()
        if not is_even or is_wide.sum() > max(_GAPS_SHARE * len(steps), 1):
            return []
        wide = within[is_wide]
        if self.dates.is_calendar and usual <= 1 + _UNEVEN:
            wide = wide[~self._precede_weekends(wide)]
        if not len(wide):
            return []
        return [
            f"{self.sheet.place(self.roles['date'], self.order[wide[0] + 1])}: a date before this "
            f"one seems to be missing ({len(wide):,} such in all). Add its row if you have it."
        ]

    def _precede_weekends(self, rows: Array) -> Array:
        """Whether a weekend follows each row, with any holiday, in a table of working days."""
        # East of Greenwich, local midnight falls on the day before in UTC, so also try the nearest.
        for shift in (0, NANOSECONDS_A_DAY // 2):
            days = ((self.dates.keys + shift) // NANOSECONDS_A_DAY).astype("M8[D]")
            if np.is_busday(days).all():
                return np.busday_count(days[rows], days[rows + 1], weekmask="Sat Sun") == 2
        return np.zeros(len(rows), bool)

    def _strays(self) -> list[str]:
        """A warning, if a few episodes begin unlike the rest, as when a typo splits one in two."""
        if "episode" not in self.roles or "date" not in self.roles:
            return []
        firsts = self.order[self.firsts]
        names = self.sheet.columns[self.roles["episode"]].take(firsts).cast(pa.large_string())
        shapes = pc.replace_substring_regex(pc.utf8_lower(names), r"[\d.]+", "#")
        kinds = {"episode": shapes.dictionary_encode().indices.to_numpy()}
        for role, values in (kinds | {"date": self.dates.keys[self.firsts]}).items():
            _, kind, counts = np.unique(values, return_inverse=True, return_counts=True)
            if 0 < len(odd := np.flatnonzero(kind != counts.argmax())) <= _STRAYS_SHARE * len(kind):
                return [
                    f"{self.sheet.place(self.roles[role], firsts[odd[0]])}: an episode begins here "
                    f"with a {'name' if role == 'episode' else 'date'} unlike the others'. Look "
                    "for a misspelt name or a missing row."
                ]
        return []


def _check_spelling(encoding: Any, decimal: Any, date_format: Any, header: Any) -> None:
    if not isinstance(header, bool | np.bool_):
        raise StopEnvError(f"header must be True or False; got {header!r:.40}.")
    if not isinstance(decimal, str | None) or decimal not in (None, ".", ","):
        raise StopEnvError(f"decimal must be '.' or ','; got {decimal!r:.40}.")
    texts = ("encoding", encoding, "cp1252"), ("date_format", date_format, "%d/%m/%Y")
    for name, given, example in texts:
        if not isinstance(given, str | None):
            raise StopEnvError(f"{name} must be text, such as {example!r}; got {given!r:.40}.")


def _lone_calendar(sheet: Sheet) -> str | None:
    """The column whose first value is a calendar date, if there is exactly one."""
    firsts = {name: column[:1] for name, column in sheet.columns.items()}
    dated = [
        name
        for name, first in firsts.items()
        if pa.types.is_date(first.type)
        or pa.types.is_timestamp(first.type)
        or (is_text(first) and re.match(DAY, str(first[0])))
    ]
    return dated[0] if len(dated) == 1 else None
