"""A column of dates as numbers in their order. A spelling is ambiguous only if that order is."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError
from stopenv.records.numbers import Numbers
from stopenv.records.sheet import Sheet, flags, is_text
from stopenv.runtime.states import Array

_TRIPLE = r"^(\d{1,4})[./-] ?(\d{1,2})[./-] ?(\d{1,4})\.?(?:[ T,]+(.+))?$"
_MONTH = r"(?i)\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|\d(?:[a-z]{3})\d"
_YEAR = r"(?:19|20)\d\d"
_SPELL_IT = "Write dates as 2024-01-31, or give date_format, such as %d/%m/%Y."
_EPOCH_TO_2000 = 946_684_800  # the seconds from 1970 to 2000-01-01


class Dates(NamedTuple):
    keys: Array
    is_calendar: bool
    is_spaced: bool = True  # whether differences of keys measure time


def read_dates(sheet: Sheet, name: str, numbers: Numbers, date_format: str | None) -> Dates:
    import pandas as pd

    sheet.require_all(name)
    column = sheet.columns[name]
    if pa.types.is_temporal(column.type):
        whole = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64())
        return Dates(whole.to_numpy(), True)
    if numbers.share(name) > 0.5 and not date_format:
        packed = rf"^((\d?\d\d\d|\d?\d\.){_YEAR}|{_YEAR}\d{{4}})$"
        if not flags(pc.match_substring_regex(column.cast(pa.large_string()), packed)).all():
            _refuse_months_as_decimals(sheet, name)
            return Dates(numbers[name], False)
    elif not is_text(column) and not numbers.share(name):
        raise sheet.fault(name, 0, f"is not a date. {_SPELL_IT}")
    coded = column.cast(pa.large_string()).dictionary_encode()
    texts, codes = pd.Series(coded.dictionary.to_pylist(), dtype=str), coded.indices.to_numpy()

    def fault(index: Any, what: str) -> StopEnvError:
        return sheet.fault(name, np.argmax(codes == index), f"{what}. {_SPELL_IT}")

    if texts.str.fullmatch(r"-?\d+ days?,? \+?[\d:.]+").all():
        return Dates(pd.to_timedelta(texts).dt.total_seconds().to_numpy()[codes], False)
    try:
        readings = [_seconds(texts, date_format)] if date_format else _readings(texts)
    except (ValueError, TypeError, re.error) as error:
        raise fault(0, f"cannot be read as a date ({error})") from None
    valid = [keys for keys in readings if not np.isnan(keys).any()]
    if not valid and not date_format and (counted := _counted(texts)) is not None:
        return Dates(counted[codes], False, texts.str.count(r"\d+").max() == 1)
    if not valid:
        nearest = min(readings, key=lambda keys: np.isnan(keys).sum())
        raise fault(np.isnan(nearest).argmax(), "is not a date, or not spelt as the others are")
    ranks = [np.unique(keys, return_inverse=True)[1] for keys in valid]
    if (differs := np.any([rank != ranks[0] for rank in ranks], axis=0)).any():
        raise fault(differs.argmax(), "can be read in two ways, which give the dates two orders")
    return Dates(valid[0][codes], True, all(np.array_equal(keys, valid[0]) for keys in valid))


def _refuse_months_as_decimals(sheet: Sheet, name: str) -> None:
    column = sheet.columns[name]
    if (
        is_text(column)
        and flags(pc.match_substring_regex(column, rf"^{_YEAR}\.([1-9]|1[012])$")).all()
    ):
        late = flags(pc.match_substring_regex(column, r"\.\d\d$"))
        if late.any() and not late.all():
            raise sheet.fault(name, late.argmax(), "may be a month. If so, give date_format=%Y.%m.")


def _seconds(texts: Any, spelling: str) -> Array:
    """The seconds since 1970 of each text, or NaN where it is no date."""
    import pandas as pd

    times = pd.to_datetime(texts, format=spelling, utc=True, errors="coerce")
    return np.array((times - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), float)


def _readings(texts: Any) -> list[Array]:
    """The times under each order of day, month and year that the spelling allows."""
    if texts.str.fullmatch(r"(?i)[a-z]{3}[- ']+\d\d?").all():
        return [_seconds(texts.str.replace(r"\W+", " ", regex=True), f"%b %{x}") for x in "yd"]
    if texts.str.fullmatch(r"\d{7,8}").all():
        texts = texts.str.zfill(8)
        if not np.isnan(plain := _seconds(texts, "%Y%m%d")).any():
            return [plain]
        texts = texts.str.replace(r"(..)(..)(.*)", r"\1/\2/\3", regex=True)
    sure = _seconds(texts.where(texts.str.match(r"\d{4}-\d\d(?:-|$)")), "ISO8601")
    named = np.isnan(sure) & texts.str.contains(_MONTH) & texts.str.contains(r"\d{4}|\d\D+\d")
    sure[named] = _seconds(texts[named], "mixed")
    parts = texts[np.isnan(sure)].str.extract(_TRIPLE).dropna(subset=[0])
    if not len(parts):
        return [sure]
    readings = []
    for order in ([2, 1, 0], [2, 0, 1], [0, 1, 2]):  # where the year, the month and the day stand
        year, month, day = (
            parts[i].where(parts[0].str.len() < 4, parts[j]).astype(int)
            for j, i in enumerate(order)
        )
        year = year.where(year > 99, year + 1900 + 100 * (year < 69))
        spelt = year.astype(str) + "-" + month.astype(str) + "-" + day.astype(str)
        times = "2000-01-01 " + parts[3].fillna("00:00")
        readings.append(sure.copy())
        readings[-1][parts.index] = _seconds(spelt, "%Y-%m-%d") + (
            _seconds(times, "mixed") - _EPOCH_TO_2000
        )
    # Days taken for years spread the dates over decades.
    spans = [np.ptp(keys) for keys in readings]
    usual = np.fmin(spans[0], spans[1])
    return readings[2:] if 3 * spans[2] < usual else readings[: 3 - bool(3 * usual < spans[2])]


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
        return numbers[:, :: 1 if years[0] else -1] @ np.array([1e3, 1])
    return (
        numbers @ 60.0 ** -np.arange(numbers.shape[1]) if skeletons[0] in ("#:#", "#:#:#") else None
    )
