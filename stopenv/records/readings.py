"""Observed columns with blank cells. A reading holds until its episode has a newer one."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stopenv.records.sheet import NO_READING, Column, blanks, flags
from stopenv.runtime.states import Array

_FILL_EPISODES = 100  # the most episodes whose first rows give a fill


def carried(values: Array, firsts: Array, fill: float) -> Array:
    """`values`, with each NaN replaced by its episode's latest reading, or by `fill` before any."""
    if not (blank := np.isnan(values)).any():
        return values
    blank[firsts] = False  # so that nothing is carried in from the episode before
    latest = values[np.maximum.accumulate(np.where(blank, 0, np.arange(len(values))))]
    return np.where(np.isnan(latest), fill, latest)


def earliest_readings(values: Array, firsts: Array) -> Array:
    """The readings in the first rows of the earlier half of the episodes that have one.

    An episode that needs a fill has a blank first row, so it gives nothing to its own fill.
    """
    known = values[firsts][~np.isnan(values[firsts])]
    return known[: min((len(known) + 1) // 2, _FILL_EPISODES)]


def labels_of(column: Column) -> list[str]:
    """The distinct labels in order, whatever their letter case."""
    distinct = pc.unique(pc.utf8_lower(pc.unique(column)))
    return sorted(distinct.filter(~_is_no_label(distinct)).to_pylist())


def codes_of(column: Column, labels: list[str]) -> Array:
    """Each row's place in `labels`: NaN where it is blank, and -1 where it is another label."""
    coded = pc.utf8_lower(column.cast(pa.large_string()).fill_null("")).dictionary_encode()
    places, own = {label: i for i, label in enumerate(labels)}, coded.dictionary
    # `NA` is a label only if training saw it, as it may be a region.
    others = np.where(_is_no_label(own) | flags(pc.equal(own, "na")), np.nan, -1)
    codes = [places.get(*pair) for pair in zip(own.to_pylist(), others, strict=True)]
    return np.array(codes, float)[coded.indices.to_numpy()]


def _is_no_label(texts: Column) -> Array:
    return blanks(texts) | flags(pc.match_substring_regex(texts, NO_READING))
