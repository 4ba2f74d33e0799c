"""The columns of a table that agents observe: which they are, and their values as numbers."""

import re
from collections.abc import Sequence

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.records import readings
from stopenv.records.rows import Rows
from stopenv.records.sheet import is_text, key_of
from stopenv.runtime import limits
from stopenv.runtime.states import Array

Chosen = dict[str, list[str] | None]  # each observed column's labels, or None if it holds numbers
Fills = dict[str, float | str]  # the value that each takes before an episode's first reading

_MOST_LABELS = 50  # a column of text with more distinct values is not taken as categories
_ROW_NUMBERS = r"row(names?|numbers?|num|no|id)?"  # the usual names of a column of row numbers
_FEWEST_NUMBERED = 10  # fewer rows may hold consecutive integers by chance
_NAMED_IN_NOTE = 5  # the most columns that a note lists


def choose_columns(rows: Rows, columns: Sequence[str | int] | str | int | None) -> Chosen:
    """The observed columns, with the labels of those that hold categories."""
    sheet, chosen = rows.sheet, Chosen()
    names = [name for name in sheet.columns if name not in (*rows.roles.values(), sheet.index)]
    if columns is not None:
        given = str(columns).split(",") if isinstance(columns, str | int) else columns
        if not isinstance(given, Sequence) and not getattr(given, "ndim", hasattr(given, "tolist")):
            raise StopEnvError(f"columns must be a list of names; got {columns!r:.60}.")
        names = [sheet.find(name, "columns") for name in given]
    for name in names:
        column = sheet.columns[name]
        if rows.numbers.missing(name).all():
            why = "is empty"
        elif rows.numbers.share(name) >= 0.5 and name not in sheet.labels:
            if columns is not None or not _numbers_the_rows(rows, name):
                chosen[name] = None
                continue
            why = "only numbers the rows"
        elif is_text(column) and 0 < len(labels := readings.labels_of(column)) <= _MOST_LABELS:
            chosen[name] = labels
            continue
        else:
            why = f"holds neither numbers nor at most {_MOST_LABELS} labels"
            if columns is not None:
                raise sheet.fault(name, 0, f"is in a column that {why}. Leave it out of columns.")
        sheet.note(f"The column {name!r} {why}, and is left out.")
    return chosen


def starting_fills(rows: Rows, chosen: Chosen) -> Fills:
    """The value that each column takes before an episode's first reading, as plain JSON.

    It is the median, or the commonest label, of the first rows of the earliest episodes. If no
    first row has a reading, it is 0 or the first label.
    """
    fills = Fills()
    for given, labels in chosen.items():
        fill = _fill(rows, _readings(rows, rows.sheet.find(given, "columns"), labels), labels)
        fills[given] = fill if labels is None else labels[int(fill)]
    return fills


def observed_values(
    rows: Rows, chosen: Chosen, fills: Fills | None = None
) -> tuple[Array, list[str]]:
    """The values, shape (rows, d), and their names. Each label gets a column; two share one.

    A blank takes its episode's latest reading. Before the first, it takes its column's entry in
    `fills`, which are by default this table's own.
    """
    width = sum(len(labels or "1") for labels in chosen.values())
    limits.refuse_to_hold(
        2 * width * len(rows.order), "The observed columns", "Name fewer in columns."
    )
    parts, names, blank = [np.empty((0, len(rows.order)))], [], dict[str, int]()
    for given, labels in chosen.items():
        name = rows.sheet.find(given, "columns")
        values = _readings(rows, name, labels)
        if count := int(np.isnan(values).sum()):
            blank[name], fill = count, _fill(rows, values, labels)
            if fills and given in fills:
                fill = labels.index(str(fills[given])) if labels else float(fills[given])
            values = readings.carried(values, rows.firsts, fill)
        if labels is None:
            parts.append(values[None])
            names.append(name)
            continue
        shown = range(len(labels) == 2, len(labels))
        parts.append(np.equal.outer(shown, values))
        names += [f"{name}={labels[i]}" for i in shown]
    _note_blanks(rows, blank)
    return np.ascontiguousarray(np.vstack(parts).T), names


def _note_blanks(rows: Rows, counts: dict[str, int]) -> None:
    if not (total := sum(counts.values())):
        return
    listed = [f"{n:,} in {name!r}" for name, n in counts.items() if n]
    if len(listed) > _NAMED_IN_NOTE:
        listed[_NAMED_IN_NOTE:] = ["and the rest in other columns"]
    rows.sheet.note(
        f"{total:,} observed {'cell is' if total == 1 else 'cells are'} blank "
        f"({', '.join(listed)}). A blank takes its episode's latest reading. If there is none "
        "yet, it takes a value that is usual at the start of an episode."
    )


def _readings(rows: Rows, name: str, labels: list[str] | None) -> Array:
    """A column's numbers, or its places in `labels`, with NaN where a cell is blank."""
    if labels is None:
        return rows.amounts(name)
    codes = readings.codes_of(rows.sheet.columns[name], labels)
    if (new := codes < 0).any():
        what = f"is none of the labels that the policy knows: {', '.join(labels)}. Use one of "
        what += "those, or fit the policy again on a table that has this label."
        raise rows.sheet.fault(name, new.argmax(), what)
    return codes[rows.order]


def _fill(rows: Rows, values: Array, labels: list[str] | None) -> float:
    if not len(known := readings.earliest_readings(values, rows.firsts)):
        return 0.0
    return float(np.bincount(known.astype(int)).argmax() if labels else np.median(known))


def _numbers_the_rows(rows: Rows, name: str) -> bool:
    """Whether a column counts the whole table's rows. In one episode, it may be an age."""
    is_named = bool(re.fullmatch(_ROW_NUMBERS, key_of(name)))
    if not is_named and (len(rows.lengths) == 1 or len(rows.order) < _FEWEST_NUMBERED):
        return False
    values = rows.numbers.with_blanks(name)
    if (values % 1 != 0).any() or not (is_named or np.ptp(values) == len(values) - 1):
        return False
    return len(np.unique(values)) == len(values)
