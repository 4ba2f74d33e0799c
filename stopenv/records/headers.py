"""Where a table begins among the first lines of a file, and whether it has a header."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from stopenv.errors import StopEnvError
from stopenv.records.sheet import key_of

Line = tuple[int, list[str]]  # a line's number, counted from 1, and its values

HEAD_LINES = 300  # the start of a file in which the header is sought
# Of the lines within this distance below a header, over this share should have one width.
_LOOK_BELOW, _AGREEING = 40, 0.8
_DEEPEST_UNNAMED = 20  # a header with none of the wanted names must be among these first lines
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_NUMBER_OR_DATE = re.compile(r"\W*\d[\d\W]*([eET][\d\W]+Z?)?")
_NO_VALUE = ("", "na", "n/a", "nan")


class Start(NamedTuple):
    """A way to read the top of a file. The one with the highest `score` is taken."""

    score: tuple[float, ...]
    above: int  # the lines above the first row of data
    names: list[str]
    width: int  # the values in a row


def find_start(lines: list[Line], names: list[str], header: bool, is_spaced: bool = False) -> Start:
    """The best start among `lines`. If `is_spaced`, they were split at runs of spaces."""
    lines = [line for line in lines if filled(line[1])]
    if not lines:
        return Start((-1,), 0, [], 0)
    return _header(lines, names, is_spaced) if header else _first_row(lines, is_spaced)


def _header(lines: list[Line], names: list[str], is_spaced: bool) -> Start:
    """The first line that has most of `names`, and is as wide as those below it."""
    wanted, best = set(map(key_of, names)), Start((-1,), 0, [], 0)
    for i, (number, fields) in enumerate(lines):
        below = [other for _, other in lines[i + 1 : i + _LOOK_BELOW]] or [fields]
        width, agreeing = Counter(map(len, below)).most_common(1)[0]
        usual = Counter(map(filled, below)).most_common(1)[0][0]
        fits = usual <= filled(fields) <= width and not fields[0].startswith("sep=")
        matches = len(wanted & set(map(key_of, fields)))
        score = (matches, fits, agreeing / len(below) > _AGREEING and width > 1 + is_spaced)
        if score > best.score and (matches or i < _DEEPEST_UNNAMED):
            best = Start(score, number, fields, width if fits and not is_spaced else filled(fields))
    return best


def _first_row(lines: list[Line], is_spaced: bool) -> Start:
    """The first line that is not a title. Rows of equal width with many numbers score highest."""
    widths = [filled(fields) if is_spaced else len(fields) for _, fields in lines]
    width, agreeing = Counter(widths).most_common(1)[0]
    rows = [line for line, own in zip(lines, widths, strict=True) if own == width]
    counts = [sum(bool(text.strip()) for text in fields) for _, fields in rows]
    # A spreadsheet pads a title with separators, so a lone value does not count as a row.
    first = next(
        row for row, count in zip(rows, counts, strict=True) if count >= min(max(counts), 2)
    )
    numbers = sum(bool(_NUMBER.fullmatch(text.strip())) for _, fields in rows for text in fields)
    is_even = agreeing / len(lines) > _AGREEING
    score = (is_even and width > 1, is_even, numbers / sum(counts))
    return Start(score, first[0] - 1, numbered(width), width)


def numbered(width: int) -> list[str]:
    """The names of columns that have no header."""
    return [str(i + 1) for i in range(width)]


def require_header(source: str, found: Start, lines: list[Line], names: Sequence[str]) -> None:
    """Refuse a table whose first row is plainly data, since it would be lost as a header."""
    words = {key_of(name) for name in names if not _NUMBER.fullmatch(name)}
    if words & set(map(key_of, found.names)):
        return
    top = find_start(lines, [], header=False, is_spaced=True).above
    rows = [
        [text.strip() for text in fields]
        for number, fields in lines
        if number >= min(top + 1, found.above) and filled(fields)
    ]
    if len(rows) > 1 and _is_like_the_rest(rows[0][: filled(rows[0])], rows[1:_LOOK_BELOW]):
        raise StopEnvError(
            f"{source} seems to have no header, since its first row holds values like those below. "
            "Set header=False, and name the columns by their numbers, such as episode=1 and date=2."
        )


def _is_like_the_rest(first: list[str], below: list[list[str]]) -> bool:
    """Whether the `first` row looks like data, as the rows `below` it are."""
    counted = [str(i) for i in range(len(first) + 1)]
    # pandas numbers the columns that have no names, and leaves the name of its index blank.
    if not first[0] or first == counted[:-1] or (len(first) > 2 and first == counted[1:]):
        return False
    return any(map(_NUMBER_OR_DATE.fullmatch, first)) and all(
        _NUMBER_OR_DATE.fullmatch(text)
        or text.lower() in _NO_VALUE
        or any(_shape(text) == _shape(row[i]) for row in below if i < len(row))
        for i, text in enumerate(first)
    )


def _shape(text: str) -> str:
    return re.sub(r"\d+", "#", text)


def filled(fields: list[str]) -> int:
    """The number of fields, up to the last that holds anything."""
    return max((i + 1 for i, text in enumerate(fields) if text.strip()), default=0)
