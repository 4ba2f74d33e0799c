"""Columns of numbers, as people write them: decimal commas, thousands, signs and units."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.records.sheet import NO_READING, Column, Sheet, blanks, flags, is_text
from stopenv.runtime.states import Array

_MISSING = rf"{NO_READING}|^(na|n\.a\.|none|nil|[-\x{{2013}}\x{{2014}}?.]|--)$"
_UNIT = r"\p{Sc}|%"
_SPELLINGS = (
    (r"^'|^=\"", ""),  # a spreadsheet's marks of text
    ("[\u2212\u2013]", "-"),
    (rf"[\s\p{{Z}}]*({_UNIT})[\s\p{{Z}}]*", ""),
    (r"^\((.*)\)$|^(.*)-$", r"-\1\2"),
    *[("([0-9])[\\p{Z}'\u2019]([0-9]{3})", r"\1\2")] * 2,
    (r"^\+", ""),
)
_OTHER = {".": ",", ",": "."}
_TRUE = r"(?i)^(true|t|yes|y|on|x|wahr|ja|vrai|oui|s[ií]|verdadero|1([.,]0+)?)$"
_FALSE = r"(?i)^(false|f|no|n|off|falsch|nein|faux|non|falso|0([.,]0+)?)$"
_SNIFFED = 200  # a column with no digit in this many first values is not read as numbers


def _pattern(mark: str) -> str:
    """A regular expression for a number with this decimal mark and any thousands separators."""
    grouped = rf"[1-9]\d{{0,2}}(\{_OTHER[mark]}\d{{2,3}})*\{_OTHER[mark]}\d{{3}}"
    return rf"^-?((\d+|{grouped})(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class _Text:
    """A column without its units, and the rows that are numbers under each decimal mark."""

    digits: Column
    missing: Array
    fits: dict[str, Array]
    has_units: bool = False

    @classmethod
    def of(cls, column: Column) -> "_Text":
        if plain := cls._of_plain(column, blanks(column)):
            return plain
        missing = blanks(column) | flags(pc.match_substring_regex(column, _MISSING))
        if plain := cls._of_plain(column, missing):
            return plain
        digits = _without_a_common_unit(column, missing)
        if flags(pc.match_substring_regex(column, "(?i)^(true|false)$"))[~missing].all():
            digits = pc.if_else(pc.match_substring_regex(column, "^[tT]"), "1", "0")
        sample = digits.filter(~missing)[:_SNIFFED]
        if not flags(pc.match_substring_regex(sample, r"\d")).any():
            return cls(digits, missing, dict.fromkeys(_OTHER, np.zeros(len(column), bool)))
        has_units = bool(flags(pc.match_substring_regex(digits, _UNIT)).any())
        for old, new in _SPELLINGS:
            if flags(pc.match_substring_regex(digits, old)).any():
                digits = pc.replace_substring_regex(digits, old, new)
        fits = {mark: flags(pc.match_substring_regex(digits, _pattern(mark))) for mark in _OTHER}
        return cls(digits, missing, {m: own & ~missing for m, own in fits.items()}, has_units)

    @classmethod
    def _of_plain(cls, column: Column, missing: Array) -> "_Text | None":
        """The column, if it holds only plain numbers. This spares the search for their spelling."""
        with suppress(pa.ArrowInvalid):
            known = column.filter(~missing) if missing.any() else column
            known[:_SNIFFED].cast(pa.float64())  # A cast is slow to fail on a long column.
            if np.isfinite(known.cast(pa.float64())).all():
                comma = flags(pc.match_substring_regex(column, _pattern(",")))
                return cls(column, missing, {".": ~missing, ",": comma})
        return None

    @property
    def numbers(self) -> Array:
        return self.fits["."] | self.fits[","]

    @property
    def marks(self) -> set[str]:
        """The decimal marks under which all of the column's numbers can be read."""
        return {mark for mark, fits in self.fits.items() if (fits == self.numbers).all()}


def _without_a_common_unit(column: Column, missing: Array) -> Column:
    """The column without a unit that every value has, as in `0.4 mm` or `CHF 12`."""
    first = next(iter(column.filter(~missing)[:1].to_pylist()), "")
    if found := re.fullmatch(r"([A-Z]{3} |[A-Z]+\$ ?)?[-\d.,' ]*\d ?([^\W\d]+|°\w?)?", first):
        before, after = (re.escape((part or "").strip()) for part in found.groups())
        whole = rf"^{before} ?([-\d.,' ]*\d) ?{after}$"
        if (before or after) and flags(pc.match_substring_regex(column, whole))[~missing].all():
            return pc.replace_substring_regex(column, whole, r"\1")
    return column


class Numbers:
    """A sheet's columns as numbers. Where 1.234 is ambiguous, other columns settle the mark."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self._sheet, self._decimal = sheet, decimal
        self._texts = {name: _Text.of(c) for name, c in sheet.columns.items() if is_text(c)}

    def share(self, name: str) -> float:
        """The share of the column's values that are numbers."""
        if text := self._texts.get(name):
            return float(text.numbers.sum() / max(np.sum(~text.missing), 1))
        kinds = (
            pa.types.is_integer,
            pa.types.is_floating,
            pa.types.is_decimal,
            pa.types.is_boolean,
        )
        return float(any(kind(self._sheet.columns[name].type) for kind in kinds))

    def missing(self, name: str) -> Array:
        """The rows that are blank, or hold a word for that, such as `n/a`."""
        text = self._texts.get(name)
        return text.missing if text else blanks(self._sheet.columns[name])

    def __getitem__(self, name: str) -> Array:
        self._sheet.require_all(name, self.missing(name))
        return self.with_blanks(name)

    def with_blanks(self, name: str) -> Array:
        """The column's numbers, with NaN where a cell is blank."""
        sheet, column, missing = self._sheet, self._sheet.columns[name], self.missing(name)
        if missing.all():
            return np.full(len(column), np.nan)
        if text := self._texts.get(name):
            values = self._parsed(name, text)
        elif self.share(name):
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            raise sheet.fault(name, missing.argmin(), "is not a number. Correct it.")
        if not (finite := np.isfinite(values) | missing).all():
            raise sheet.fault(name, finite.argmin(), "is not a finite number. Correct it.")
        return np.asarray(values)

    def truths(self, name: str) -> Array:
        """The column as true or false. A blank is false."""
        column = self._sheet.columns[name]
        true = false = np.zeros(len(column), bool)
        with suppress(pa.ArrowException):
            texts = column.cast(pa.large_string())
            true, false = (flags(pc.match_substring_regex(texts, x)) for x in (_TRUE, _FALSE))
        if not (known := true | false | self.missing(name)).all():
            what = (
                "is neither true nor false. Write true or false, yes or no, or 1 or 0. Or name the "
                f"label that counts as true, as in '{name}=LABEL'."
            )
            raise self._sheet.fault(name, known.argmin(), what)
        return true

    def _parsed(self, name: str, text: _Text) -> Array:
        if not (known := text.numbers | text.missing).all():
            raise self._sheet.fault(name, known.argmin(), "is not a number. Correct it.")
        mark = self._decimal or self._mark(name, text)
        if not (fits := text.fits[mark] | text.missing).all():
            what = f"is not a number with the decimal mark {mark!r}. Use one mark in the column."
            raise self._sheet.fault(name, fits.argmin(), what)
        digits = pc.if_else(text.missing, "nan", text.digits) if text.missing.any() else text.digits
        plain = pc.replace_substring(pc.replace_substring(digits, _OTHER[mark], ""), ",", ".")
        values = plain.cast(pa.float64()).to_numpy()
        return self._in_units(name, values) if text.has_units else values

    def _mark(self, name: str, text: _Text) -> str:
        marked = flags(pc.match_substring_regex(text.digits, "[.,]")) & ~text.missing
        if len(text.marks) < 2 or not marked.any():
            return max(text.fits, key=lambda mark: text.fits[mark].sum())
        others = [other.marks for own, other in self._texts.items() if self.share(own) == 1]
        if len(known := set().union(*(marks for marks in others if len(marks) == 1))) == 1:
            return known.pop()
        commas = flags(pc.match_substring(text.digits, ",")).any()
        if self._sheet.separator == "," and not known and not commas:
            return "."
        what = (
            "may hold a decimal mark or a thousands separator. Say which is the decimal mark, "
            "with decimal='.' or decimal=','."
        )
        raise self._sheet.fault(name, marked.argmax(), what)

    def _in_units(self, name: str, values: Array) -> Array:
        found = pc.extract_regex(self._sheet.columns[name], f"(?P<unit>{_UNIT})")
        units = pc.struct_field(found, "unit").fill_null("").to_numpy(zero_copy_only=False)
        unit = units[np.argmax(units != "")]
        if (odd := (units != unit) & (abs(values) > 0) & ((units != "") | (unit == "%"))).any():
            raise self._sheet.fault(
                name,
                odd.argmax(),
                f"is not in {unit}, but other values are. Use one unit in the column.",
            )
        if unit != "%":
            return values
        return np.array([float(f"{value:.15g}") for value in (values / 100).tolist()])
