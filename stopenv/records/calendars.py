"""Calendar dates from text: the orders of day, month and year, short years, and time zones."""

import re
from typing import Any

import numpy as np

from stopenv.runtime.states import Array

FIRST_YEAR, LAST_YEAR = 1678, 2261  # the years that nanoseconds since 1970 can hold in 64 bits

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = "|".join(_MONTHS)
_MONTH = rf"(?i)\b(?:{_NAME})|\d(?:[a-z]{{3}})\d"
_TRIPLE = r"^(\d{1,4})[./-] ?(\d{1,2})[./-] ?(\d{1,4})\.?(?:[ T,]+(.+))?$"
_WEEKDAY = r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY, _NAMED = r"(\d\d?)(?:st|nd|rd|th)?", rf"({_NAME})[a-z]*"
_SHORT_END = r"(\d\d?)(?:[ T,]+(\d\d?:.+))?$"
_NAME_SECOND = rf"{_WEEKDAY}{_DAY}\W*{_NAMED}\W*{_SHORT_END}"  # 31-Jan-24, or 24-Jan-31
_NAME_FIRST = rf"{_WEEKDAY}{_NAMED}\W*{_DAY}\W+{_SHORT_END}"  # Jan 31, 24
_LATEST_SHORT_YEAR = 2068  # as in POSIX
_WIDER = 3  # a reading that spreads dates this many times as widely has taken days for years
_EVEN = 1.2  # the most by which even steps differ, as a ratio; months do by 31/28

_CLOCK = r"(\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm]\b)?)"
_ZONE = rf"{_CLOCK} ?([A-Z]{{3,5}})(?: ?([+-])(\d\d?):?(\d\d)?)?\b(?: \(.*\))?"
_HOURS_EAST = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "AKST": -9, "AKDT": -8},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def readings_of(texts: Any, spelling: str | None) -> list[Array]:
    """The times of a pandas Series of text in UTC, under each reading that its spelling allows.

    Each has the type datetime64[ns], and NaT where a text is no date.
    """
    if spelling and "%Z" not in spelling:
        return [_parsed(texts, spelling)]
    texts, offsets = _without_zones(texts)
    local = [_parsed(texts, re.sub(" ?%Z(%z)?", "", spelling))] if spelling else _readings(texts)
    return [times - offsets for times in local]


def _without_zones(texts: Any) -> tuple[Any, Array]:
    """The texts without named zones, and their offsets. pandas drops EDT, and inverts GMT+0200."""
    if not texts.str.contains(r":\d\d.*[A-Z]{3}").any():
        return texts, np.zeros(len(texts), "m8[m]")
    _, name, sign, hours, minutes = (part for _, part in texts.str.extract(_ZONE).items())
    named = name.map(_HOURS_EAST).astype(float)
    if (unknown := name[name.notna() & named.isna()]).size and name.nunique(dropna=False) > 1:
        raise ValueError(f"the time zone {unknown.iloc[0]} is unknown; write it as in +02:00")
    written = 60 * hours.astype(float) + minutes.astype(float).fillna(0)
    offsets = (written * np.where(sign.isin(["-"]), -1, 1)).fillna(60 * named).fillna(0)
    return texts.str.replace(_ZONE, r"\1", regex=True), offsets.to_numpy(int).astype("m8[m]")


def _parsed(texts: Any, spelling: str) -> Array:
    import pandas as pd

    times = pd.to_datetime(texts, format=spelling, utc=True, errors="coerce").dt.tz_localize(None)
    times = times.where(times.dt.year.between(FIRST_YEAR, LAST_YEAR))
    if "%y" in spelling and times.notna().all():
        years = times.dt.year.to_numpy()
        times = times.where(_whole_years(years % 100) >= years, times - pd.DateOffset(years=100))
    return np.array(times, "M8[ns]")


def _whole_years(years: Array) -> Array:
    """Two-digit years in the centuries that keep all years closest, so that 69 follows 68."""
    if not (short := years < 100).any():
        return years
    if not short.all():
        latest = int(np.median(years[~short])) + 50
    else:
        distinct = np.unique(years)
        last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
        latest = _LATEST_SHORT_YEAR - (_LATEST_SHORT_YEAR - last) % 100
    return np.where(short, latest - (latest - years) % 100, years)


def _readings(texts: Any) -> list[Array]:
    """The times under each plausible order of day, month and year, where no format was given."""
    if texts.str.fullmatch(r"(?i)[a-z]{3}[- ']+\d\d?").all():
        return [_parsed(texts.str.replace(r"\W+", " ", regex=True), f"%b %{x}") for x in "yd"]
    if texts.str.fullmatch(r"\d{7,8}").all():
        texts = texts.str.zfill(8)
        if not np.isnat(plain := _parsed(texts, "%Y%m%d")).any():
            return [plain]
        texts = texts.str.replace(r"(..)(..)(.*)", r"\1/\2/\3", regex=True)
    sure = _parsed(texts.where(texts.str.match(r"\d{4}-\d\d(?:-|$)")), "ISO8601")
    if not np.isnat(sure).any():
        return [sure]
    parts = _triples(texts[np.isnat(sure)])
    named = np.isnat(sure) & texts.str.contains(_MONTH) & texts.str.contains(r"\d{4}|\d\D+\d")
    named[parts.index] = False
    sure[named] = _parsed(texts[named], "mixed")
    if not len(parts):
        return [sure]
    fields = parts[[0, 1, 2]].astype(int).to_numpy()
    clock = _parsed("2000-01-01 " + parts[3].fillna("00:00"), "mixed") - np.datetime64("2000")
    year_first, readings = (parts[0].str.len() == 4).to_numpy(bool), []
    # Where the year, the month and the day stand, and the rows that cannot be in that order.
    for order, fixed in (([2, 1, 0], False), ([2, 0, 1], parts.named), ([0, 1, 2], parts.settled)):
        own = np.where(np.reshape(np.asarray(fixed), (-1, 1)), fields[:, ::-1], fields[:, order])
        readings.append(sure.copy())
        days = _days(*np.where(year_first[:, None], fields, own).T)
        readings[-1][parts.index] = days + clock
    return _plausible(readings)


def _triples(texts: Any) -> Any:
    """Three numbers and a time of day for each text that has them. A named month comes second."""
    import pandas as pd

    plain = texts.str.extract(_TRIPLE).dropna(subset=[0])
    texts = texts.drop(plain.index)
    second = texts.str.extract(_NAME_SECOND).dropna(subset=[0])
    first = texts.str.extract(_NAME_FIRST).dropna(subset=[0]).rename(columns={0: 1, 1: 0})
    for part in (second, first):
        part[1] = part[1].map(lambda name: str(_MONTHS.index(name.lower()) + 1))
    kinds = (plain, False, False), (second, True, False), (first, True, True)
    parts = [part.assign(named=named, settled=settled) for part, named, settled in kinds]
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _days(year: Array, month: Array, day: Array) -> Array:
    year = _whole_years(year)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    is_real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    days[~is_real | (year < FIRST_YEAR) | (year > LAST_YEAR)] = np.datetime64("NaT")
    return days.astype("M8[ns]")


def _plausible(readings: list[Array]) -> list[Array]:
    """The `readings` without those that took days for years. The last one has the year first.

    Such a mistake spreads the dates over decades. Monthly and yearly dates do so too, but evenly.
    """
    *usual, year_first = readings
    usual = [times for times in usual if not np.isnat(times).any()]
    if not usual or np.isnat(year_first).any():
        return readings
    span, is_even = min(map(_span, usual)), any(map(_is_even, usual))
    if _WIDER * _span(year_first) < span and not is_even:
        return [year_first]
    if _WIDER * span < _span(year_first) and (is_even or not _is_even(year_first)):
        return usual
    return readings


def _span(times: Array) -> int:
    return int(np.ptp(times.astype("M8[D]").astype(int)))


def _is_even(times: Array) -> bool:
    steps = np.diff(np.unique(times.astype("M8[D]").astype(int)))
    return len(steps) > 1 and bool(steps.max() <= _EVEN * steps.min())
