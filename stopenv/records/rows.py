"""From a sheet to episodes: rows in order, and observed columns as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError
from stopenv.records import readings
from stopenv.records.dates import NANOSECONDS_A_DAY, Dates, read_dates
from stopenv.records.episodes import numberings
from stopenv.records.files import read_sheet
from stopenv.records.frames import read_frame
from stopenv.records.numbers import Numbers
from stopenv.records.sheet import DAY, Sheet, is_text, key_of
from stopenv.runtime import limits
from stopenv.runtime.states import Array

Chosen = dict[str, list[str] | None]  # observed columns, with the labels of those that have any
Fills = dict[str, float | str]  # what stands for each of them before an episode's first reading

_MOST_LABELS = 50  # a column of text with more distinct values is not taken as categories
# A step over this many times the median is a gap, unless more than this share of steps are so wide.
_GAP, _GAPS_SHARE = 1.6, 0.1
_UNEVEN = 0.12  # even steps differ from their median by at most this share, as months do
_ROW_NUMBERS = r"row(names?|numbers?|num|no|id)?"  # names that say what a column is
_FEWEST_NUMBERED = 10  # fewer rows may hold consecutive integers by chance
_NAMED_IN_NOTE = 5  # the most columns that a note lists
_STRAYS_SHARE = 0.15  # episodes that begin unlike the rest are slips if they are at most this share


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

        Without an episode column, all rows are one episode. Without a date, they keep their order.
        Without a `header`, the columns are called 1, 2 and so on.
        """
        if not isinstance(header, bool | np.bool_):
            raise StopEnvError(f"header must be true or false; got {header!r:.40}.")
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
            raise StopEnvError(f"{', '.join(roles)} must be different columns; got {roles}.")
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
                "Episodes whose names differ only in case or zeros are taken as one."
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

    def column(self, name: str) -> Array:
        return self.numbers[name][self.order]

    def amounts(self, name: str) -> Array:
        """A column of numbers, with NaN where a cell is blank."""
        return self.numbers.with_blanks(name)[self.order]

    def flags(self, name: str) -> Array:
        """A column of true or false, yes or no, or 1 or 0. A blank is false."""
        return self.numbers.truths(name)[self.order]

    def ages(self) -> Array | None:
        """Each row's time since its episode began, if dates measure time. Calendars give days."""
        if not self.dates.is_spaced:
            return None
        return self.dates.between(np.repeat(self.firsts, self.lengths), np.arange(len(self.order)))

    def choose(self, columns: Sequence[str | int] | str | int | None) -> Chosen:
        """The observed columns, with the labels of those that hold categories."""
        sheet, chosen = self.sheet, Chosen()
        names = [name for name in sheet.columns if name not in (*self.roles.values(), sheet.index)]
        if columns is not None:
            given = str(columns).split(",") if isinstance(columns, str | int) else columns
            if not isinstance(given, Sequence) and not hasattr(given, "tolist"):
                raise StopEnvError(f"columns must be a list of names; got {columns!r:.60}.")
            names = [sheet.find(name, "columns") for name in given]
        for name in names:
            column = sheet.columns[name]
            if self.numbers.missing(name).all():
                why = "is empty"
            elif self.numbers.share(name) >= 0.5 and name not in sheet.labels:
                if columns is not None or not self._numbers_the_rows(name):
                    chosen[name] = None
                    continue
                why = "only numbers the rows"
            elif is_text(column) and 0 < len(labels := readings.labels_of(column)) <= _MOST_LABELS:
                chosen[name] = labels
                continue
            else:
                why = f"holds neither numbers nor at most {_MOST_LABELS} labels"
                if columns is not None:
                    raise sheet.fault(name, 0, f"is in a column that {why}. Leave it out.")
            sheet.note(f"The column {name!r} {why}, and is left out.")
        return chosen

    def fills(self, chosen: Chosen) -> Fills:
        """What stands for each column before an episode's first reading, as plain JSON values.

        It is the median, or the commonest label, of the first rows of the earliest episodes. If no
        first row has a reading, it is 0 or the first label.
        """
        fills = Fills()
        for given, labels in chosen.items():
            fill = self._fill(self._readings(self.sheet.find(given, "columns"), labels), labels)
            fills[given] = fill if labels is None else labels[int(fill)]
        return fills

    def observed(self, chosen: Chosen, fills: Fills | None = None) -> tuple[Array, list[str]]:
        """The values, shape (rows, d), and their names. Each label gets a column; two share one.

        A blank takes its episode's latest reading. Before the first, it takes its column's entry in
        `fills`, which are by default this table's own.
        """
        width = sum(len(labels or "1") for labels in chosen.values())
        limits.refuse_to_hold(2 * width * len(self.order), "The observed columns", "Use fewer.")
        parts, names, blank = [np.empty((0, len(self.order)))], [], dict[str, int]()
        for given, labels in chosen.items():
            name = self.sheet.find(given, "columns")
            values = self._readings(name, labels)
            if count := int(np.isnan(values).sum()):
                blank[name], fill = count, self._fill(values, labels)
                if fills and given in fills:
                    fill = labels.index(str(fills[given])) if labels else float(fills[given])
                values = readings.carried(values, self.firsts, fill)
            if labels is None:
                parts.append(values[None])
                names.append(name)
                continue
            shown = range(len(labels) == 2, len(labels))
            parts.append(np.equal.outer(shown, values))
            names += [f"{name}={labels[i]}" for i in shown]
        self.note_blanks(blank)
        return np.ascontiguousarray(np.vstack(parts).T), names

    def note_blanks(self, counts: dict[str, int]) -> None:
        if not (total := sum(counts.values())):
            return
        listed = [f"{n:,} in {name!r}" for name, n in counts.items() if n]
        if len(listed) > _NAMED_IN_NOTE:
            listed[_NAMED_IN_NOTE:] = ["and the rest in other columns"]
        self.sheet.note(
            f"{total:,} observed {'cell is' if total == 1 else 'cells are'} blank "
            f"({', '.join(listed)}). A blank takes its episode's latest reading, or before the "
            "first, a value that is usual at the start of an episode."
        )

    def _readings(self, name: str, labels: list[str] | None) -> Array:
        """A column's numbers, or its places in `labels`, with NaN where a cell is blank."""
        if labels is None:
            return self.amounts(name)
        codes = readings.codes_of(self.sheet.columns[name], labels)
        if (new := codes < 0).any():
            what = f"is none of the labels that the policy knows: {', '.join(labels)}."
            raise self.sheet.fault(name, new.argmax(), what)
        return codes[self.order]

    def _fill(self, values: Array, labels: list[str] | None) -> float:
        if not len(known := readings.earliest_readings(values, self.firsts)):
            return 0.0
        return float(np.bincount(known.astype(int)).argmax() if labels else np.median(known))

    def _numbers_the_rows(self, name: str) -> bool:
        """Whether a column counts the whole table's rows. In one episode, it may be an age."""
        is_named = bool(re.fullmatch(_ROW_NUMBERS, key_of(name)))
        if not is_named and (len(self.lengths) == 1 or len(self.order) < _FEWEST_NUMBERED):
            return False
        values = self.numbers.with_blanks(name)
        if (values % 1 != 0).any() or not (is_named or np.ptp(values) == len(values) - 1):
            return False
        return len(np.unique(values)) == len(values)

    def steps(self) -> tuple[Array, Array]:
        """The rows that another of their episode follows, and how much later, as in `ages`."""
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
            f"one seems to be missing ({len(wide):,} such in all)."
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
        """A warning, if a few episodes begin unlike all the rest: a slip in a name splits one."""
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


def _lone_calendar(sheet: Sheet) -> str | None:
    """The one column that begins with a date, if there is just one."""
    firsts = {name: column[:1] for name, column in sheet.columns.items()}
    dated = [
        name
        for name, first in firsts.items()
        if pa.types.is_date(first.type)
        or pa.types.is_timestamp(first.type)
        or (is_text(first) and re.match(DAY, str(first[0])))
    ]
    return dated[0] if len(dated) == 1 else None
