"""A CSV or Parquet file as a sheet: its encoding, its separator and the line of its header."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stopenv.errors import StopEnvError
from stopenv.records.sheet import Sheet, key_of, too_large
from stopenv.runtime import limits
from stopenv.runtime.encodings import evident_encoding

_SEPARATORS = ";\t,| "
_HEAD_BYTES, _HEAD_LINES = 2_000_000, 300  # the start of a file in which the header is sought
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
}
# Of the lines within this distance below a header, over this share should have one width.
_LOOK_BELOW, _AGREEING = 40, 0.8
_DEEPEST_UNNAMED = 20  # a header with none of the wanted names must be among these first lines


def read_sheet(path: Path, names: list[str], encoding: str | None) -> Sheet:
    """The sheet in a file. Its header is the first line that has most of `names`."""
    try:
        if (size := path.stat().st_size) > limits.TABLE_BYTES:
            raise StopEnvError(
                f"{path} has {size / 1e6:,.0f} MB, and the limit is "
                f"{limits.TABLE_BYTES / 1e6:,.0f}. Keep fewer episodes or columns."
            )
        with path.open("rb") as file:
            data = file.read(limits.TABLE_BYTES)
    except OSError as error:
        raise StopEnvError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise StopEnvError(f"{path} is {kind}. Save it as CSV or Parquet.")
    try:
        if data.startswith(b"PAR1"):
            return _parquet(path, data)
        data, notes = _as_utf8(path, data, encoding)
        sheet = _csv(path, data, names)
    except (pa.ArrowException, csv.Error, OSError) as error:
        raise StopEnvError(f"Cannot read {path} ({error}). Save it again.") from None
    sheet.notes += notes
    return sheet


def _parquet(path: Path, data: bytes) -> Sheet:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    if (cells := file.metadata.num_rows * file.metadata.num_columns) > limits.TABLE_CELLS:
        raise too_large(str(path), cells)
    return Sheet.of(str(path), file.read(), np.arange(file.metadata.num_rows))


def _as_utf8(path: Path, data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The file's bytes as UTF-8, and a note if its encoding was guessed.

    A guess is safe, since a code page can change only names and labels.
    """
    encoding, notes = encoding or evident_encoding(data), []
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise StopEnvError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            row = data[: error.start].count(b"\n") + 1
            raise StopEnvError(f"{path}, row {row}: this is not {encoding}.") from None
        unassigned = re.search(b"[\x81\x8d\x8f\x90\x9d]", data)
        text = data.decode("latin-1" if unassigned else "cp1252")
        notes = [f"{path.name} is not UTF-8, and was read as Western European; see encoding=."]
    return text.lstrip("\ufeff").rstrip("\x1a").encode(), notes


def _csv(path: Path, data: bytes, names: list[str]) -> Sheet:
    from pyarrow import csv as arrow

    lines = data[:_HEAD_BYTES].splitlines(keepends=True)[:_HEAD_LINES]
    separator, above, header, width = _header(
        [line.decode(errors="ignore") for line in lines], names
    )
    if not header:
        raise StopEnvError(f"{path} has no rows of data.")
    data = data[sum(map(len, lines[:above])) :]
    if separator == " ":
        data = re.sub(rb"(?m)^ +| +(?= |\r?$)", b"", data)
    if (cells := max(data.count(b"\n"), data.count(b"\r")) * width) > limits.TABLE_CELLS:
        raise too_large(str(path), cells)
    skipped, ragged = list[Any](), list[Any]()

    def odd(row: Any) -> str:
        text = row.text.strip(f"{separator} \t\u00a0")
        (ragged if text and not text.startswith("#") else skipped).append(row)
        return "error" if ragged else "skip"

    numbered = list(map(str, range(width)))
    try:
        table = arrow.read_csv(
            pa.BufferReader(data + b"\n"),
            arrow.ReadOptions(column_names=numbered, use_threads=False, block_size=1 << 24),
            arrow.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=odd,
            ),
            arrow.ConvertOptions(column_types=dict.fromkeys(numbered, pa.large_string())),
        )
    except pa.ArrowInvalid:
        if not ragged:
            raise
        row = ragged[0]
        column = header[min(row.actual_columns, len(header) - 1)].strip()
        raise StopEnvError(
            f"{path}, row {above + row.number}, {'at' if row.actual_columns < width else 'after'} "
            f"column {column!r}: {row.text!r:.60} has {row.actual_columns} values where "
            f"{width} are expected. Mend or delete that row."
        ) from None
    rows = np.delete(np.arange(table.num_rows + len(skipped)), [row.number - 1 for row in skipped])
    table = table.rename_columns([*header, *[""] * width][:width])
    return Sheet.of(str(path), table, rows + above + 1, separator)


def _header(lines: list[str], names: list[str]) -> tuple[str, int, list[str], int]:
    """The separator, the lines down to the header's last, its names, and the values in a row."""
    wanted, best, found = set(map(key_of, names)), (-1, False, 0.0), (",", 0, list[str](), 0)
    for separator in _SEPARATORS:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        records = [(reader.line_num, fields) for fields in reader if any(map(str.strip, fields))]
        for i, (line, fields) in enumerate(records):
            below = [other for _, other in records[i + 1 : i + _LOOK_BELOW]] or [fields]
            width, agreeing = Counter(map(len, below)).most_common(1)[0]
            filled = Counter(map(_filled, below)).most_common(1)[0][0]
            fits = filled <= _filled(fields) <= width and not fields[0].startswith("sep=")
            matches = len(wanted & set(map(key_of, fields)))
            score = (
                matches,
                fits,
                agreeing / len(below) > _AGREEING and width > 1 + (separator == " "),
            )
            if score > best and (matches or i < _DEEPEST_UNNAMED):
                width = width if fits and separator != " " else _filled(fields)
                best, found = score, (separator, line, fields, width)
    return found


def _filled(fields: list[str]) -> int:
    """The number of fields, up to the last that holds anything."""
    return max((i + 1 for i, text in enumerate(fields) if text.strip()), default=0)
