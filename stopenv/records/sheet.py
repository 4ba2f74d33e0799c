"""A table's columns by name, and errors that say in which row and column a fault lies."""

import re
import unicodedata
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError, unknown
from stopenv.runtime import limits
from stopenv.runtime.states import Array

Column = Any  # an array of pyarrow's

DAY = r"\d+[./-]\d+[./-]\d|\d.*[A-Za-z]{3}.*\d|[A-Za-z]{3}.*\d{4}"  # text that may be a date
UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # what pandas calls an index in a file
# Text that stands for a blank even among labels. The second part is a spreadsheet's errors.
NO_READING = r"(?i)^(n/a|nan|null|<na>|#(n/a|nv|name\?|(div/0|value|ref|num|null|wert)!))$"
EXACT_INTEGERS = 2**53  # a float holds every integer below this
_SURE_DAY = (
    r"(?i)^(\d{1,4}[./-]\d\d?[./-]\d|(19|20)\d\d(-\d\d|-?q\d)$|"
    r"(\d+\W*)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)"
)


def key_of(name: object) -> str:
    """A key that is equal for names that differ only in case, spaces, dashes or underscores."""
    return re.sub(r"[\s_\-\"'\ufeff]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_text(column: Column) -> bool:
    return bool(pa.types.is_large_string(column.type))


def flags(booleans: Column) -> Array:
    """A pyarrow array of booleans as a numpy one, with False for null."""
    return np.asarray(booleans.fill_null(False).to_numpy(zero_copy_only=False))


def blanks(column: Column) -> Array:
    empty = flags(pc.is_null(column, nan_is_null=True))
    return empty | flags(pc.equal(column, "")) if is_text(column) else empty


@dataclass
class Sheet:
    """A table as it was read from any source: pyarrow columns by name, in the source's order."""

    source: str
    columns: dict[str, Column]
    rows: Array  # the rows' numbers, as the user's own tools show them
    separator: str = ","
    labels: set[str] = field(default_factory=set)  # the columns that are typed as categories
    notes: list[str] = field(default_factory=list)
    index: str | None = None  # the name given to a column of dates that had none

    @classmethod
    def of(
        cls, source: str, table: Any, rows: Array, separator: str = ",", header: bool = True
    ) -> "Sheet":
        """The sheet of `table`, without empty rows, repeated headers or unnamed columns."""
        if table.num_rows * table.num_columns > limits.TABLE_CELLS:
            raise too_large(source, table.num_rows * table.num_columns)
        sheet, unnamed_dates = cls(source, {}, rows, separator), []
        for given, chunks in zip(table.column_names, table.columns, strict=True):
            name, column = given.strip().strip('"'), _plain(chunks)
            if UNNAMED.fullmatch(name):
                is_period = getattr(chunks.type, "extension_name", "") == "pandas.period"
                unnamed_dates += [column] * (is_period or _holds_dates(column))
                continue
            if name in sheet.columns and blanks(column).all():
                continue
            if name in sheet.columns and not blanks(sheet.columns[name]).all():
                raise StopEnvError(f"{source} has two columns named {name!r}. Rename one.")
            sheet.columns[name] = column
            sheet.labels |= {name} if pa.types.is_dictionary(chunks.type) else set()
        while not header and sheet.columns and blanks([*sheet.columns.values()][-1]).all():
            sheet.columns.popitem()  # Separators at the ends of the lines make no column.
        if len(unnamed_dates) == 1 and not sheet.has("date"):
            sheet.index, sheet.columns["date"] = "date", unnamed_dates[0]
        needless = np.all([blanks(column) for column in sheet.columns.values()], axis=0)
        if header and all(map(is_text, sheet.columns.values())):
            again = [flags(pc.equal(column, name)) for name, column in sheet.columns.items()]
            needless |= np.all(again, axis=0)
        if needless.all():
            raise StopEnvError(f"{source} has no rows of data.")
        if needless.any():
            sheet.columns = {name: c.filter(~needless) for name, c in sheet.columns.items()}
            sheet.rows = rows[~needless]
        return sheet

    def has(self, name: object) -> bool:
        return key_of(name) in map(key_of, self.columns)

    def find(self, name: object, role: str) -> str:
        """The sheet's own spelling of `name`. `role` is the argument in which the user gave it."""
        found = [own for own in self.columns if key_of(own) == key_of(name)]
        if str(name) in found or len(found) == 1:
            return str(name) if found[1:] else found[0]
        if found:
            raise StopEnvError(
                f"In {self.source}, {name!r} could be any of the columns {found}. "
                "Spell it exactly as one of them."
            )
        is_listed = role == "columns"  # the argument that lists several
        error = unknown("column" if is_listed else f"{role} column", name, self.columns)
        remedy = "Correct it in columns." if is_listed else f"Name it with {role}=NAME."
        raise StopEnvError(" ".join([f"{self.source}: {error}", remedy, *self.notes]))

    def fault(self, name: str, index: Any, what: str) -> StopEnvError:
        """An error about the value at `index` in a column. `what` follows the value in its text."""
        value = self.columns[name][int(index)].as_py()
        shown = "the value" if value in (None, "") else f"{value!r:.40}"
        return StopEnvError(f"{self.place(name, index)}: {shown} {what}")

    def place(self, name: str, index: Any) -> str:
        return f"{self.source}, row {self.rows[index]}, column {name!r}"

    def require_all(self, name: str, missing: Array | None = None) -> None:
        missing = blanks(self.columns[name]) if missing is None else missing
        if missing.any():
            others = f", as are {missing.sum() - 1:,} more" * bool(missing.sum() > 1)
            raise self.fault(name, missing.argmax(), f"is missing{others}. Fill it in.")

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def too_large(source: str, cells: int) -> StopEnvError:
    return StopEnvError(
        f"{source} has about {cells:,} cells, and the limit is {limits.TABLE_CELLS:,}. "
        "Keep fewer episodes or columns."
    )


def _holds_dates(column: Column) -> bool:
    known = column.filter(~blanks(column))
    if is_text(column) and len(known):
        return bool(flags(pc.match_substring_regex(known, _SURE_DAY)).mean() > 0.5)
    return bool(pa.types.is_temporal(column.type))


def _plain(chunks: Any) -> Column:
    """The column in one piece, with one spelling of accents and spaces in any text."""
    if not chunks.num_chunks or pa.types.is_null(chunks.type):
        return pa.nulls(len(chunks), pa.large_string())
    is_category = pa.types.is_dictionary(chunks.type)
    if is_category or re.search("string|binary|uuid", _kind(chunks.type)):
        text = pa.chunked_array(
            [
                _texts(c.dictionary).take(c.indices) if is_category else _texts(c)
                for c in chunks.chunks
            ],
            pa.large_string(),
        )
        if pc.any(pc.match_substring_regex(text, r"[^!-~]")).as_py():
            text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFC"), r"\p{Cf}", "")
            text = pc.replace_substring_regex(text, r"[\s\p{Z}]+", " ")
        chunks = pc.utf8_trim(text, '" ')
    column = chunks.combine_chunks()
    if pa.types.is_float16(column.type):  # which few of pyarrow's functions take
        return pa.array(column.to_numpy(zero_copy_only=False).astype(float), from_pandas=True)
    if pa.types.is_duration(column.type):  # in seconds
        return pc.divide(
            column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e9
        )
    return getattr(column, "storage", column)  # pandas stores periods as their numbers


def _kind(type: Any) -> str:
    return str(getattr(type, "extension_name", type)).partition("<")[0]


def _texts(column: Column) -> Column:
    if not re.search("binary|uuid|interval", _kind(column.type)):
        return column.cast(pa.large_string())
    values = column.to_pylist()
    return pa.array([None if x is None else _text(x) for x in values], pa.large_string())


def _text(value: Any) -> str:
    """Bytes are shown as hexadecimal unless they are printable, so that no two become one."""
    if not isinstance(value, bytes):
        return str(value)
    text = value.decode(errors="replace")
    if text.isprintable() and "\ufffd" not in text:
        return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()
