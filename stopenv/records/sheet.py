"""A table's columns by name, and errors that say in which row and column a fault lies."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError, unknown
from stopenv.runtime import limits
from stopenv.runtime.states import Array

Column = Any  # an array of pyarrow's


def key_of(name: object) -> str:
    """A key that is equal for names that differ only in case, spaces, dashes or underscores."""
    return re.sub(r"[\s_\-\"'\ufeff]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_text(column: Column) -> bool:
    return bool(pa.types.is_large_string(column.type))


def flags(booleans: Column) -> Array:
    return np.asarray(booleans.fill_null(False).to_numpy(zero_copy_only=False))


def blanks(column: Column) -> Array:
    empty = flags(pc.is_null(column, nan_is_null=True))
    return empty | flags(pc.equal(column, "")) if is_text(column) else empty


@dataclass
class Sheet:
    source: str
    columns: dict[str, Column]
    rows: Array  # the rows' numbers, as the user's own tools show them
    separator: str = ","
    labels: set[str] = field(default_factory=set)  # the columns that are typed as categories
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, source: str, table: Any, rows: Array, separator: str = ",") -> "Sheet":
        """The sheet of `table`, without empty rows and columns, repeated headers or row numbers."""
        if table.num_rows * table.num_columns > limits.TABLE_CELLS:
            raise too_large(source, table.num_rows * table.num_columns)
        sheet = cls(source, {}, rows, separator)
        for given, chunks in zip(table.column_names, table.columns, strict=True):
            name, column = given.strip().strip('"'), _plain(chunks)
            if re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name) or blanks(column).all():
                continue
            if name in sheet.columns:
                raise StopEnvError(f"{source} has two columns named {name!r}. Rename one.")
            sheet.columns[name] = column
            sheet.labels |= {name} if pa.types.is_dictionary(chunks.type) else set()
        needless = np.all([blanks(column) for column in sheet.columns.values()], axis=0)
        if all(map(is_text, sheet.columns.values())):
            again = [flags(pc.equal(column, name)) for name, column in sheet.columns.items()]
            needless |= np.all(again, axis=0)
        if needless.all():
            raise StopEnvError(f"{source} has no rows of data.")
        if needless.any():
            sheet.columns = {name: c.filter(~needless) for name, c in sheet.columns.items()}
            sheet.rows = rows[~needless]
        return sheet

    @classmethod
    def of_frame(cls, frame: Any) -> "Sheet":
        """The sheet of a pandas, polars or pyarrow table, or of a dict. Rows count from 0."""
        import pandas as pd

        try:
            if isinstance(frame, Mapping | pd.Series):
                frame = pd.DataFrame(frame)
            if isinstance(frame, pd.DataFrame):
                table = _from_pandas(frame)
            else:
                table = pa.RecordBatchReader.from_stream(frame).read_all()
        except (TypeError, ValueError) as error:
            raise StopEnvError(
                f"Cannot take {type(frame).__name__} as a table ({error}). Give a pandas or polars "
                "frame, a dict of columns, or the path of a CSV or Parquet file."
            ) from None
        return cls.of("The table", table, np.arange(table.num_rows))

    def has(self, name: object) -> bool:
        return key_of(name) in map(key_of, self.columns)

    def find(self, name: object, role: str) -> str:
        found = [own for own in self.columns if key_of(own) == key_of(name)]
        if str(name) in found or len(found) == 1:
            return str(name) if found[1:] else found[0]
        if found:
            raise StopEnvError(f"In {self.source}, {name!r} could be any of the columns {found}.")
        error = unknown(f"{role} column of {self.source}:", name, self.columns)
        raise StopEnvError(" ".join([f"{error} Name it with {role}=NAME.", *self.notes]))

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
            raise self.fault(
                name,
                missing.argmax(),
                f"is missing{others}. Fill it in. An observed column can be left out, by naming "
                "the others with columns=[...].",
            )


def too_large(source: str, cells: int) -> StopEnvError:
    return StopEnvError(
        f"{source} has about {cells:,} cells, and the limit is {limits.TABLE_CELLS:,}. "
        "Keep fewer episodes or columns."
    )


def _plain(chunks: Any) -> Column:
    """The column in one piece, with one spelling of accents and spaces in any text."""
    if pa.types.is_dictionary(chunks.type) or "string" in str(chunks.type).partition("<")[0]:
        text = pa.chunked_array(
            [c.dictionary.cast(pa.large_string()).take(c.indices) for c in chunks.chunks]
            if pa.types.is_dictionary(chunks.type)
            else chunks.cast(pa.large_string()).chunks,
            pa.large_string(),
        )
        if pc.any(pc.match_substring_regex(text, r"[^!-~]")).as_py():
            text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFC"), r"\p{Cf}", "")
            text = pc.replace_substring_regex(text, r"[\s\p{Z}]+", " ")
        chunks = pc.utf8_trim(text, '" ')
    column = chunks.combine_chunks()
    if pa.types.is_duration(column.type):  # in seconds
        return pc.divide(
            column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e9
        )
    return getattr(column, "storage", column)  # pandas stores periods as their numbers


def _from_pandas(frame: Any) -> Any:
    """The frame as a pyarrow table. A named index, or one of dates, becomes columns."""
    import pandas as pd

    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    own = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(own) if own else frame

    def converted(values: Any) -> Column:
        try:
            if not isinstance(values.dtype, pd.PeriodDtype):
                return pa.array(values, from_pandas=True)
            return pa.array(values.dt.start_time)
        except (TypeError, ValueError):  # numbers among text
            return pa.array(values.astype(str).mask(values.isna()), from_pandas=True)

    columns = [converted(values) for _, values in frame.items()]
    return pa.Table.from_arrays(columns, names=list(map(str, frame.columns)))
