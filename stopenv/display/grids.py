"""Decisions at scattered points as a grid, in the plain form that results files store."""

from typing import Any

import numpy as np

from stopenv.runtime.states import Array

MARKS = "-#abcdefghijklmnopqrstuvwx"  # of the actions; further actions reuse them
COUNTING_AXES = ("date", "mode")  # these are always shown whole
LOG_DATE = "row of the episode, from 0"  # a log's own dates may start elsewhere, or be uneven
_OUTLIERS = 0.002  # the share of the points that is left out at each end of an axis
_SKEW = 8  # an axis is logarithmic if it reaches this many times its median
_FEW_VALUES = 12  # an axis with no more is always shown whole


def grid_of(
    points: Array,
    actions: Array,
    axes: list[str],
    title: str,
    bins: tuple[int, int],
    sides: Array | None = None,
) -> dict[str, Any]:
    """A grid whose `rows` run up the vertical axis, and hold the mark of the commonest action.

    So "-" is continue and "#" is stop. A cell that was never visited is " ". The axes keep
    in view every boundary between the points' `sides`, which by default are their `actions`.
    """
    sides = actions if sides is None else sides
    edges = [
        _edges(values, most, None if name in COUNTING_AXES else sides)
        for name, values, most in zip(axes, points, bins, strict=True)
    ]
    counts = np.array(
        [
            np.histogram2d(*points[:, actions == action], edges)[0].T  # type: ignore[call-overload]
            for action in range(int(actions.max(initial=0)) + 1)
        ]
    )
    marks = np.where(
        counts.any(axis=0), np.array([*MARKS])[counts.argmax(axis=0) % len(MARKS)], " "
    )
    return {
        "axes": axes,
        "title": title,
        "edges": [edge.tolist() for edge in edges],
        "rows": ["".join(row) for row in marks],
    }


def around_boundary(values: Array, actions: Array) -> tuple[float, float] | None:
    """The part of an axis around the boundary, if a long tail would squeeze that out of sight.

    Only one action reaches far into such a tail, so the ranges of the others hold the boundary.
    """
    ranges = [_range(values[actions == action]) for action in np.unique(actions)]
    if len(ranges) < 2:
        return None
    ends = np.append(sorted(ranges, key=np.ptp)[:-1], np.median(values))
    (low, high), width = _range(values), np.ptp(ends)
    start, end = max(ends.min() - width, low), min(ends.max() + width, high)
    return (start, end) if 0 < end - start < (high - low) / 2 else None


def is_skewed(values: Array, low: float, high: float) -> bool:
    """Whether an axis from `low` to `high` must be logarithmic to show these values."""
    return bool(low > 0 and high > _SKEW * np.median(values))


def are_geometric(edges: list[float]) -> bool:
    """Whether a grid's `edges` were spaced for a logarithmic axis."""
    if len(edges) < _FEW_VALUES or not 0 < _SKEW * edges[0] < edges[-1]:
        return False
    return bool(np.allclose(edges, np.geomspace(edges[0], edges[-1], len(edges)), 0.01, 0))


def _range(values: Array) -> Array:
    return np.quantile(values, [_OUTLIERS, 1 - _OUTLIERS])


def _edges(values: Array, most: int, sides: Array | None) -> Array:
    """The edges of a bin for each value if there are few, or else of bins without outliers.

    Without `sides` the axis is a count, which is never zoomed or logarithmic.
    """
    zoom = None if sides is None else around_boundary(values, sides)
    distinct = np.unique(values.astype(np.float32)).astype(float) if len(values) else np.zeros(1)
    if len(distinct) > most:
        low, high = zoom or _range(values)
        low, high = (low, high) if high > low else (distinct[0], distinct[-1])
        is_geometric = sides is not None and zoom is None and is_skewed(values, low, high)
        return (np.geomspace if is_geometric else np.linspace)(low, high, most + 1)
    if zoom and len(distinct) > _FEW_VALUES:
        first, last = np.searchsorted(distinct, zoom)
        distinct = distinct[max(first - 1, 0) : last + 1]
    half = (
        np.diff(distinct) / 2 if len(distinct) > 1 else np.where(distinct, abs(distinct) / 200, 0.5)
    )
    return np.concatenate(
        [distinct[:1] - half[:1], (distinct + np.append(half, half[-1]))[: len(distinct)]]
    )
