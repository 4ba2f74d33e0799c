"""A column of dates as numbers that sort in the order of time.

Text that can be read in several ways is refused only if the readings give different orders.
"""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError
from stopenv.records.calendars import FIRST_YEAR, LAST_YEAR, readings_of
from stopenv.records.numbers import Numbers
from stopenv.records.sheet import EXACT_INTEGERS, Sheet, flags, is_text
from stopenv.runtime.states import Array

NANOSECONDS_A_DAY = 86_400 * 10**9

_YEAR = r"(?:19|20)\d\d"
_SPELL_IT = "Write dates as 2024-01-31, or give date_format, such as %d/%m/%Y."
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_OUT_OF_RANGE = f"lies outside the years {FIRST_YEAR} to {LAST_YEAR}"


class Dates(NamedTuple):
    keys: Array  # for calendar dates, int64 nanoseconds since 1970 in UTC
    is_calendar: bool
    is_spaced: bool = True  # whether differences of keys measure time

    def between(self, earlier: Array, later: Array) -> Array:
        """The time between rows: in days for calendar dates, or else in the column's own unit."""
        time = self.keys[later] - self.keys[earlier]
        # As an unsigned integer, a difference of over 292 years does not overflow.
        return time.view(np.uint64) / NANOSECONDS_A_DAY if self.is_calendar else time.astype(float)


def read_dates(sheet: Sheet, name: str, numbers: Numbers, date_format: str | None) -> Dates:
    import pandas as pd

    sheet.require_all(name)
    column = sheet.columns[name]
    if pa.types.is_temporal(column.type):
        return Dates(_nanoseconds(sheet, name), True)
    if numbers.share(name) > 0.5 and not date_format:
        packed = rf"^((\d?\d\d\d|\d?\d\.){_YEAR}|{_YEAR}\d{{4}})$"
        if not flags(pc.match_substring_regex(column.cast(pa.large_string()), packed)).all():
            _refuse_months_as_decimals(sheet, name)
            return Dates(_exact(sheet, name, numbers[name]), False)
    elif not is_text(column) and not numbers.share(name):
        raise sheet.fault(name, 0, f"is not a date. {_SPELL_IT}")
    coded = column.cast(pa.large_string()).dictionary_encode()
    texts, codes = pd.Series(coded.dictionary.to_pylist(), dtype=str), coded.indices.to_numpy()

    def fault(index: Any, what: str) -> StopEnvError:
        return sheet.fault(name, np.argmax(codes == index), f"{what}. {_SPELL_IT}")

    if texts.str.fullmatch(r"-?\d+ days?,? \+?[\d:.]+").all():
        return Dates(pd.to_timedelta(texts).dt.total_seconds().to_numpy()[codes], False)
    try:
        readings = readings_of(texts, date_format)
    except (ValueError, TypeError, re.error) as error:
        raise fault(0, f"cannot be read as a date ({error})") from None
    valid = [keys for keys in readings if not np.isnat(keys).any()]
    if not valid and not date_format and (counted := _counted(texts)) is not None:
        return Dates(counted[codes], False, texts.str.count(r"\d+").max() == 1)
    if not valid:
        odd = min(map(np.isnat, readings), key=np.sum).argmax()
        if re.match(r"\d{4}-", texts[odd]) and not FIRST_YEAR <= int(texts[odd][:4]) <= LAST_YEAR:
            raise sheet.fault(name, np.argmax(codes == odd), f"{_OUT_OF_RANGE}.")
        raise fault(odd, "is not a date, or is not written as the others are")
    ranks = [np.unique(keys, return_inverse=True)[1] for keys in valid]
    if (differs := np.any([rank != ranks[0] for rank in ranks], axis=0)).any():
        raise fault(
            differs.argmax(), "can be read in two ways, which put the dates in different orders"
        )
    is_spaced = all(np.array_equal(keys - keys[0], valid[0] - valid[0][0]) for keys in valid)
    return Dates(valid[0].view(np.int64)[codes], True, is_spaced)


def _nanoseconds(sheet: Sheet, name: str) -> Array:
    """A column whose type is a date or a time, in nanoseconds."""
    column = sheet.columns[name]
    ticks = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64()).to_numpy()
    size = _NANOSECONDS[getattr(column.type, "unit", "ms")]  # date64 counts milliseconds
    size = NANOSECONDS_A_DAY if pa.types.is_date32(column.type) else size
    if (far := np.abs(ticks.astype(np.int64)) > np.iinfo(np.int64).max // size).any():
        raise StopEnvError(f"{sheet.place(name, far.argmax())}: the date {_OUT_OF_RANGE}.")
    return ticks.astype(np.int64) * size


def _exact(sheet: Sheet, name: str, values: Array) -> Array:
    """`values`, or the column's own integers if floats round them, as they do nanoseconds."""
    if np.abs(values).max() >= EXACT_INTEGERS and not pa.types.is_floating(
        sheet.columns[name].type
    ):
        with suppress(pa.ArrowInvalid):
            return np.asarray(sheet.columns[name].cast(pa.int64()))
    return values


def _refuse_months_as_decimals(sheet: Sheet, name: str) -> None:
    """Refuse dates such as 2024.9 and 2024.10, which as numbers would sort in the wrong order."""
    column = sheet.columns[name]
    if (
        is_text(column)
        and flags(pc.match_substring_regex(column, rf"^{_YEAR}\.([1-9]|1[012])$")).all()
    ):
        late = flags(pc.match_substring_regex(column, r"\.\d\d$"))
        if late.any() and not late.all():
            raise sheet.fault(
                name, late.argmax(), "may be a year and a month. If so, give date_format='%Y.%m'."
            )


def _counted(texts: Any) -> Array | None:
    """Keys for labels that differ only in their numbers, such as `week 3`, `2024Q1` or `09:30`."""
    signed = texts.str.extract(r"(?i)^(?:[a-z]+ |[td])([+-]?\d+)$")[0]  # as in a countdown
    if (
        signed.notna().all()
        and texts.str.casefold().str[0].nunique() == 1
        and signed.str.contains("-").any()
    ):
        return np.array(signed, float)
    skeletons = texts.str.casefold().str.replace(r"\s", "", regex=True)
    skeletons = skeletons.str.replace(r"\d+", "#", regex=True)
    if skeletons.nunique() > 1 or "#" not in skeletons[0]:
        return None
    numbers = np.array(texts.str.findall(r"\d+").tolist(), float)
    years = [1900 <= own.min() <= own.max() < 2200 for own in numbers.T]
    if numbers.shape[1] == 1:
        return numbers[:, 0]
    if numbers.shape[1] == 2 and any(years):
        year, count = numbers.T[:: 1 if years[0] else -1]
        return year * max(1e3, 10 ** len(f"{count.max():.0f}")) + count
    return (
        numbers @ 60.0 ** -np.arange(numbers.shape[1]) if skeletons[0] in ("#:#", "#:#:#") else None
    )
