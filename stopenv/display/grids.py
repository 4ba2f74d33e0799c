"""Decisions at scattered points as a grid, in the plain form that results files store."""

from typing import Any

import numpy as np

from stopenv.runtime.states import Array

MARKS = "-#abcdefghijklmnopqrstuvwx"  # of the actions; further actions begin again


def grid_of(
    points: Array, actions: Array, axes: list[str], title: str, bins: tuple[int, int]
) -> dict[str, Any]:
    """A grid whose `rows` run up the vertical axis, and hold the mark of the commonest action.

    So "-" is continue and "#" is stop. A cell that was never visited is " ".
    """
    edges = [_edges(values, most) for values, most in zip(points, bins, strict=True)]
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


def _edges(values: Array, most: int) -> Array:
    """The edges of a bin for each value if there are few, or else of even bins without outliers."""
    distinct = np.unique(values.astype(np.float32)).astype(float) if len(values) else np.zeros(1)
    if len(distinct) > most:
        low, high = np.quantile(values, [0.002, 0.998])
        low, high = (low, high) if high > low else (distinct[0], distinct[-1])
        return np.linspace(low, high, most + 1)
    half = (
        np.diff(distinct) / 2 if len(distinct) > 1 else np.where(distinct, abs(distinct) / 200, 0.5)
    )
    return np.concatenate(
        [distinct[:1] - half[:1], (distinct + np.append(half, half[-1]))[: len(distinct)]]
    )
