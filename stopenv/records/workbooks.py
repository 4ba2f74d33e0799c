"""An .xlsx workbook as a sheet."""

import datetime
import io
import re
import zipfile
import zlib
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from stopenv.errors import StopEnvError
from stopenv.records import headers
from stopenv.records.sheet import EXACT_INTEGERS, Column, Sheet, key_of
from stopenv.runtime import limits

# Each cell becomes a Python object, so a workbook may hold only this share of a CSV file's cells.
_CELLS_SHARE = 0.2
_FORMULA = re.compile(
    rb'<(?:\w+:)?c r="(\w+)"([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*'
    rb"(?:<(?:\w+:)?v>([^<]*))?"
)


def read_workbook(path: Path, data: bytes, names: list[str], header: bool) -> Sheet:
    """The first worksheet that has most of `names`. Hidden ones come last."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = _parts(path, archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        tabs = sorted(book.sheets_metadata, key=lambda tab: tab.visible != SheetVisibleEnum.Visible)
        found = []
        for name in (tab.name for tab in tabs if tab.name in parts):
            _require_small(f"{path}, sheet {name!r}", archive.read(parts[name]))
            tab = book.get_sheet_by_name(name)
            lines = list(enumerate(map(_texts, _cells(tab, headers.HEAD_LINES)), 1))
            start = headers.find_start(lines, names, header)
            if start.names and any(headers.filled(row) for _, row in lines[start.above :]):
                matches = len({*map(key_of, names)} & {*map(key_of, start.names)})
                found.append(((matches, start.width > 1), name, start, lines))
        if not found:
            raise StopEnvError(f"{path} has no rows of data.")
        best, name, start, lines = max(found, key=lambda option: option[0])
        source = f"{path}, sheet {name!r}" if len(tabs) > 1 else str(path)
        _require_results(source, archive.read(parts[name]), archive.read("xl/workbook.xml"))
        cells = _cells(book.get_sheet_by_name(name), None)
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        ElementTree.ParseError,
        KeyError,
        RuntimeError,  # a zip archive with a password
    ) as error:
        raise StopEnvError(
            f"Cannot read {path} as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    if header:
        headers.require_header(source, start, lines, names)
        start = _lowest_tier(start, lines, names)
    columns = [_column(own) for own in zip(*cells[start.above :], strict=True)]
    table = pa.Table.from_arrays(columns, [*start.names, *[""] * len(columns)][: len(columns)])
    sheet = Sheet.of(source, table, np.arange(start.above, len(cells)) + 1, header=header)
    if others := [other[1] for other in found if other[0] == best and other[1] != name]:
        sheet.notes.append(
            f"Only the sheet {name!r} of {path.name} was read, and not "
            f"{', '.join(map(repr, others))}. To use their rows too, copy them into one sheet."
        )
    return sheet


def _parts(path: Path, archive: zipfile.ZipFile) -> dict[str, str]:
    """Where each worksheet lies in the archive, by its name."""
    if "xl/workbook.xml" not in archive.namelist():
        raise StopEnvError(
            f"{path} is a zip archive, but not an .xlsx workbook. Unpack it, or save it as .xlsx."
        )
    if (size := sum(part.file_size for part in archive.infolist())) > limits.TABLE_BYTES:
        raise StopEnvError(
            f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit is "
            f"{limits.TABLE_BYTES / 1e6:,.0f} MB. Save the sheet as CSV."
        )
    targets = {
        link.attrib["Id"]: link.attrib["Target"]
        for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        if link.attrib["Type"].endswith("/worksheet")
    }
    return {
        tab.attrib["name"]: targets[id][1:] if targets[id][0] == "/" else f"xl/{targets[id]}"
        for tab in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, id in tab.attrib.items()
        if key.endswith("}id") and id in targets
    }


def _require_small(source: str, xml: bytes) -> None:
    """Refuse a sheet that spans too many cells. The reader allocates them all, even empty ones."""
    letters, height = set(), 0
    for cell in re.finditer(rb' r="([A-Z]+)(\d+)"[^>]*(?<!/)>', xml):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    last = max(letters, key=lambda own: (len(own), own), default=b"")
    width = sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(last)))
    if width * height > (most := int(_CELLS_SHARE * limits.TABLE_CELLS)):
        raise StopEnvError(
            f"{source} reaches to {last.decode()}{height}, which makes {width * height:,} cells, "
            f"and the limit is {most:,}. Delete any stray cells, or save the sheet as CSV."
        )


def _require_results(source: str, xml: bytes, book: bytes) -> None:
    """Refuse formulas that no spreadsheet has calculated, which would be read as blank or 0."""
    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
    unknown = [cell for cell, kind, value in formulas if not value and b't="str"' not in kind]
    if b'fullCalcOnLoad="1"' in book and all(value in (b"", b"0") for *_, value in formulas):
        unknown = [cell for cell, *_ in formulas]
    if unknown:
        raise StopEnvError(
            f"{source}, cell {unknown[0].decode()}: the formula has no stored result. Open the "
            "workbook in a spreadsheet, recalculate it and save it."
        )


def _cells(tab: Any, most: int | None) -> list[list[Any]]:
    """The rows from A1 on. A merged cell's value stands in each of its rows; an error is blank."""
    cells = tab.to_python(skip_empty_area=False, nrows=most) if tab.start else []
    for (top, left), (bottom, _) in tab.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = cells[top][left]
    return cells


def _lowest_tier(
    start: headers.Start, lines: list[headers.Line], names: list[str]
) -> headers.Start:
    """The last row of a header whose names are merged down over several rows."""
    wanted = {*map(key_of, names)} & {*map(key_of, start.names)}
    for number, fields in lines[start.above :]:
        if not wanted or not wanted <= {*map(key_of, fields)}:
            break
        start = start._replace(above=number, names=fields)
    return start


def _column(cells: tuple[Any, ...]) -> Column:
    """A typed column if its cells are all numbers or all dates, and otherwise text."""
    values = [None if cell == "" else cell for cell in cells]
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float}:
        return pa.array(values, pa.float64()) if kinds else pa.nulls(len(values))
    if len(kinds) == 1:
        return pa.array(values)
    return pa.array([_unmarked(cell) if type(cell) is float else _text(cell) for cell in cells])


def _unmarked(number: float) -> str:
    """1.234 as `1234e-3`, which means the same whatever decimal mark the text beside it has."""
    if number.is_integer() or not np.isfinite(number):
        return _text(number)
    sign, digits, exponent = Decimal(repr(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _texts(row: list[Any]) -> list[str]:
    return list(map(_text, row))


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < EXACT_INTEGERS:
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        return str(cell) if cell.days else f"0 days {cell}"
    return str(cell)
