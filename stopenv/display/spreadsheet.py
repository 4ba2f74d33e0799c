"""CSV files in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from stopenv.runtime.atomic import write_atomically


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore")
    writer.writerow({column: _as_text(column) for column in columns})
    writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue().encode())


def records_of(frame: Any) -> list[dict[str, Any]]:
    """The rows of a data frame, with None for what is missing."""
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula; an apostrophe stops that."""
    risky = isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value)
    return f"'{value}" if risky else value
