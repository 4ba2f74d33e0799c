"""From a sheet to episodes: rows in order, and observed columns as numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError
from stopenv.records.dates import Dates, read_dates
from stopenv.records.files import read_sheet
from stopenv.records.numbers import Numbers
from stopenv.records.sheet import Column, Sheet, blanks, is_text
from stopenv.runtime import limits
from stopenv.runtime.states import Array

_MOST_LABELS = 50  # a column of text with more distinct values is not taken as categories
_DAY = r"\d+[./-]\d+[./-]\d|\d.*[A-Za-z]{3}.*\d|[A-Za-z]{3}.*\d{4}"
# A step over this many times the median is a gap, unless more than this share of steps are so wide.
_GAP, _GAPS_SHARE = 1.6, 0.1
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
    ) -> "Rows":
        """The rows of `table`, whose columns `roles` names.

        Without an episode column, all rows are one episode. Without a date, they keep their order.
        """
        roles = {role: name for role, name in roles.items() if name is not None}
        if isinstance(table, str | PathLike):
            sheet = read_sheet(Path(table).expanduser(), list(roles.values()), encoding)
        else:
            sheet = Sheet.of_frame(table)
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
        numberings = _numberings(sheet, roles["episode"], numbers) if "episode" in roles else []
        for episodes in numberings or [np.zeros(n, int)]:
            order = np.lexsort((dates.keys, episodes))
            same = np.diff(episodes[order]) == 0
            if not (repeats := np.flatnonzero(same & (np.diff(dates.keys[order]) == 0))).size:
                break
        else:
            first, second = order[repeats[0] :][:2]
            own = f" of the same {roles['episode']!r}" if "episode" in roles else ""
            what = f"repeats the date of row {sheet.rows[first]}{own}. Keep one of the two rows."
            raise sheet.fault(roles["date"], second, what)
        if numberings[1:] and episodes.max() < numberings[1].max():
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

    def choose(self, columns: Sequence[str] | str | None) -> dict[str, list[str] | None]:
        """The observed columns, with the labels of those that hold categories."""
        sheet, chosen = self.sheet, dict[str, list[str] | None]()
        names = [name for name in sheet.columns if name not in self.roles.values()]
        if columns is not None:
            given = columns.split(",") if isinstance(columns, str) else columns
            if not isinstance(given, Sequence) and not hasattr(given, "tolist"):
                raise StopEnvError(f"columns must be a list of names; got {columns!r:.60}.")
            names = [sheet.find(name, "columns") for name in given]
        for name in names:
            if self.numbers.share(name) >= 0.5 and name not in sheet.labels:
                chosen[name] = None
                continue
            column = sheet.columns[name]
            labels = _labels(column.filter(~blanks(column)))[0] if is_text(column) else []
            if 0 < len(labels) <= _MOST_LABELS:
                chosen[name] = labels
                continue
            why = f"holds neither numbers nor at most {_MOST_LABELS} labels"
            if columns is not None:
                raise sheet.fault(name, 0, f"is in a column that {why}. Leave it out.")
            sheet.notes.append(f"The column {name!r} {why}, and is left out.")
        return chosen

    def observed(self, chosen: dict[str, list[str] | None]) -> tuple[Array, list[str]]:
        """The values, shape (rows, d), and their names. Each label gets a column; two share one."""
        width = sum(len(labels or "1") for labels in chosen.values())
        limits.refuse_to_hold(2 * width * len(self.order), "The observed columns", "Use fewer.")
        parts, names = [np.empty((0, len(self.order)))], []
        for given, labels in chosen.items():
            name = self.sheet.find(given, "columns")
            if labels is None:
                parts.append(self.column(name)[None])
                names.append(name)
                continue
            self.sheet.require_all(name)
            own, codes = _labels(self.sheet.columns[name].cast(pa.large_string()))
            if new := [i for i, label in enumerate(own) if label not in labels]:
                what = f"is none of the labels that the policy knows: {', '.join(labels)}."
                raise self.sheet.fault(name, np.argmax(codes == new[0]), what)
            shown = labels[1:] if len(labels) == 2 else labels
            parts.append(np.equal.outer(shown, own)[:, codes[self.order]])
            names += [f"{name}={label}" for label in shown]
        return np.ascontiguousarray(np.vstack(parts).T), names

    def steps(self) -> tuple[Array, Array]:
        """The rows that another of their episode follows, and how much later."""
        within = np.flatnonzero(~np.isin(np.arange(1, len(self.order)), self.firsts))
        return within, np.diff(self.dates.keys)[within]

    def step(self) -> float | None:
        """The time from one row to the next, if dates are numbers and it is always the same."""
        steps = np.unique(self.steps()[1])
        return float(steps[0]) if len(steps) == 1 and not self.dates.is_calendar else None

    def _gaps(self) -> list[str]:
        """A warning, if nearly all rows are evenly spaced and a few are not."""
        within, steps = self.steps()
        if not len(steps) or not self.dates.is_spaced:
            return []
        wide = within[steps > _GAP * np.median(steps)]
        if not 0 < len(wide) <= max(_GAPS_SHARE * len(steps), 1):
            return []
        return [
            f"{self.sheet.place(self.roles['date'], self.order[wide[0] + 1])}: a date before this "
            f"one seems to be missing ({len(wide):,} such in all). Each row counts as one date."
        ]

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
    dated = [name for name, column in sheet.columns.items() if re.match(_DAY, str(column[0]))]
    return dated[0] if len(dated) == 1 else None


def _labels(column: Column) -> tuple[list[str], Array]:
    """The distinct labels in order, whatever their letter case, and each row's."""
    coded = pc.utf8_lower(column).dictionary_encode()
    labels, codes = np.unique(coded.dictionary.to_pylist(), return_inverse=True)
    return labels.tolist(), codes[coded.indices.to_numpy()]


def _numberings(sheet: Sheet, name: str, numbers: Numbers) -> list[Array]:
    """Each row's episode, counted in the natural order of their names.

    In the first, `07`, `7` and `7.0` are one episode, as are `A` and `a`; in the second, not.
    """
    sheet.require_all(name)
    coded = sheet.columns[name].dictionary_encode()
    ids, codes = coded.dictionary, coded.indices.to_numpy()
    if not is_text(ids):
        return [pc.rank(ids).to_numpy().astype(int)[codes] - 1]
    keys: Any = [
        re.sub(r"\d+", lambda digits: digits[0].lstrip("0").zfill(40), re.sub(r"[.,]0+$", "", id))
        for id in pc.utf8_lower(ids).to_pylist()
    ]
    loose = np.unique(np.array(keys, object), return_inverse=True)[1]
    if re.search(_DAY, ids[0].as_py()):
        with suppress(StopEnvError):  # episodes that are named by their day
            days = read_dates(sheet, name, numbers, None).keys
            loose[codes] = np.unique(days, return_inverse=True)[1]
    strict = np.argsort(np.lexsort((pc.rank(ids).to_numpy(), loose)))
    return [loose[codes], strict[codes]]
