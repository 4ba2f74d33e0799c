"""A file as a sheet: its format, and for text its encoding and separator."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stopenv.errors import StopEnvError
from stopenv.records import headers
from stopenv.records.frames import typed_sheet
from stopenv.records.sheet import Sheet, too_large
from stopenv.records.workbooks import read_workbook
from stopenv.runtime import limits
from stopenv.runtime.encodings import evident_encoding

_SEPARATORS = ";\t,| "
_HEAD_BYTES = 2_000_000  # the start of a file in which the header is sought
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password. Save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it",
}


def read_sheet(path: Path, names: list[str], encoding: str | None, header: bool = True) -> Sheet:
    """The sheet in a file. Its header is the first line that has the most of `names`."""
    try:
        if (size := path.stat().st_size) > limits.TABLE_BYTES:
            raise StopEnvError(
                f"{path} has {size / 1e6:,.0f} MB, and the limit is "
                f"{limits.TABLE_BYTES / 1e6:,.0f} MB. Keep fewer episodes or columns."
            )
        with path.open("rb") as file:
            data = file.read(limits.TABLE_BYTES)
    except OSError as error:
        raise StopEnvError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    for start, kind in _NOT_READ.items():
        if data.startswith(start):
            raise StopEnvError(f"{path} is {kind}.")
    try:
        if data.startswith(b"PK\x03\x04"):
            return read_workbook(path, data, names, header)
        if data.startswith(b"PAR1"):
            return _parquet(path, data, header)
        data, notes = _as_utf8(path, data, encoding)
        sheet = _csv(path, data, names, header)
    except (pa.ArrowException, csv.Error, OSError) as error:
        raise StopEnvError(f"Cannot read {path} ({error}). Save it again.") from None
    sheet.notes += notes
    return sheet


def _parquet(path: Path, data: bytes, header: bool) -> Sheet:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    if (cells := file.metadata.num_rows * file.metadata.num_columns) > limits.TABLE_CELLS:
        raise too_large(str(path), cells)
    return typed_sheet(str(path), file.read(), header)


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
            raise StopEnvError(
                f"{path}, row {row}: the text is not valid {encoding}. Give the file's true "
                "encoding, or save it again as UTF-8."
            ) from None
        unassigned = re.search(b"[\x81\x8d\x8f\x90\x9d]", data)
        text = data.decode("latin-1" if unassigned else "cp1252")
        notes = [
            f"{path.name} is not UTF-8, and was read as Western European text. If names or labels "
            "look wrong, give its encoding, such as encoding='cp1251'."
        ]
    return text.lstrip("\ufeff").rstrip("\x1a").encode(), notes


def _csv(path: Path, data: bytes, names: list[str], has_header: bool) -> Sheet:
    from pyarrow import csv as arrow

    lines = data[:_HEAD_BYTES].splitlines(keepends=True)[: headers.HEAD_LINES]
    texts = [line.decode(errors="ignore") for line in lines]
    separator, (_, above, header, width) = _start(path, texts, names, has_header)
    data = data[sum(map(len, lines[:above])) :]
    if separator == " ":
        data = re.sub(rb"(?m)^ +| +(?= |\r?$)", b"", data)
    if (cells := max(data.count(b"\n"), data.count(b"\r")) * width) > limits.TABLE_CELLS:
        raise too_large(str(path), cells)
    skipped, ragged = list[Any](), list[Any]()

    def odd(row: Any) -> str:
        """Skip a blank line or a comment of the wrong width, and fail on any other."""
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
            f"{width} are expected. Correct or delete that row."
        ) from None
    rows = np.delete(np.arange(table.num_rows + len(skipped)), [row.number - 1 for row in skipped])
    table = table.rename_columns([*header, *[""] * width][:width])
    sheet = Sheet.of(str(path), table, rows + above + 1, separator, has_header)
    if not has_header and any(map(str.strip, texts[:above])):
        sheet.notes.append(
            f"{path.name} is read from row {above + 1}, since what is above it seems to be a title."
        )
    return sheet


def _start(
    path: Path, texts: list[str], names: list[str], has_header: bool
) -> tuple[str, headers.Start]:
    """The separator that gives the most plausible table, and where that table starts."""
    split = {separator: _split(texts, separator) for separator in _SEPARATORS}

    def best(header: bool) -> tuple[str, headers.Start]:
        starts = {s: headers.find_start(split[s], names, header, s == " ") for s in _SEPARATORS}
        return max(starts.items(), key=lambda pair: pair[1].score)

    separator, start = best(has_header)
    if not start.names:
        raise StopEnvError(f"{path} has no rows of data.")
    if has_header:
        headers.require_header(str(path), start, split[best(False)[0]], names)
    return separator, start


def _split(texts: list[str], separator: str) -> list[headers.Line]:
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, fields) for fields in reader]
