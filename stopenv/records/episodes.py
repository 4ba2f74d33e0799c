"""Which episode each row belongs to, by the column of their names."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.errors import StopEnvError
from stopenv.records.dates import read_dates
from stopenv.records.numbers import Numbers
from stopenv.records.sheet import DAY, EXACT_INTEGERS, NO_READING, Sheet, flags, is_text
from stopenv.runtime.states import Array

_DIGITS = 40  # numbers within names are padded to this length, so that 9 sorts before 10
_ROUNDED = r"^\d[.,]\d+[eE]\+(1[1-9]|[2-9]\d)$"  # how a spreadsheet saves a long number


def numberings(sheet: Sheet, name: str, numbers: Numbers) -> list[Array]:
    """One or two ways to number each row's episode, in the natural order of their names.

    The first takes `07`, `7` and `7.0` as one episode, and `A` and `a` too. The second, which only
    names in text have, keeps them apart.
    """
    sheet.require_all(name)
    if pa.types.is_nested(sheet.columns[name].type):
        raise sheet.fault(name, 0, "cannot name an episode. Use text or a number.")
    coded = sheet.columns[name].dictionary_encode()
    ids, codes = coded.dictionary, coded.indices.to_numpy()
    rounded = np.zeros(len(ids), bool)
    if is_text(ids):
        sheet.require_all(name, flags(pc.match_substring_regex(ids, NO_READING))[codes])
        rounded = flags(pc.match_substring_regex(ids, _ROUNDED))
    elif pa.types.is_floating(ids.type):
        rounded = np.abs(ids.to_numpy()) >= EXACT_INTEGERS
    if rounded.any():
        what = "has lost its last digits, so episodes may have merged. Store the names as text."
        raise sheet.fault(name, rounded[codes].argmax(), what)
    if not is_text(ids):
        return [pc.rank(ids).to_numpy().astype(int)[codes] - 1]
    lower = pc.utf8_lower(ids).to_pylist()
    # Among names of one length, such as hashes, every zero counts.
    is_fixed = len(set(map(len, lower))) == 1
    keys = [f"{_natural(id)} {id * is_fixed}" for id in lower]
    loose = np.unique(np.array(keys, object), return_inverse=True)[1]
    if re.search(DAY, ids[0].as_py()):
        with suppress(StopEnvError):  # episodes that are named by their day
            dates, days = read_dates(sheet, name, numbers, None), np.zeros(len(ids), np.int64)
            days[codes] = np.unique(dates.keys, return_inverse=True)[1]
            # Two spellings of one day are one episode. Other numbers only give the order.
            both = days if dates.is_calendar else days * len(ids) + loose
            loose = np.unique(both, return_inverse=True)[1]
    strict = np.argsort(np.lexsort((pc.rank(ids).to_numpy(), loose)))
    return [loose[codes], strict[codes]]


def _natural(name: str) -> str:
    """A key that ignores leading zeros, except after a point: 1.01 is not 1.1."""

    def padded(found: re.Match[str]) -> str:
        point, zeros, digits = found.groups()
        return point + digits.zfill(_DIGITS) + (zeros if point else "")

    return re.sub(r"(\.?)(0*)(\d+)", padded, re.sub(r"[.,]0+$", "", name))
