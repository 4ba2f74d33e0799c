"""A search of many cheap paths for an event that a few scored paths would have missed."""

from functools import partial

import numpy as np

from stopenv.core.budget.chunks import chunks
from stopenv.core.process import Process
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

_USUAL_PATHS = 400  # the paths that give the usual range of each column
_LEFT_OUT = 0.01  # the share that is trimmed at each end, so that a rare event does not widen it
_CHUNK = 8_192  # the states of this many paths at one date fit the cache
_BEYOND = 2.0  # an outlier lies this many ranges outside; normal and mildly skewed laws never do


def has_outliers(process: Process, paths: int, seed: Seed, workers: Workers) -> bool:
    """Whether any of this many paths has a reward or a coordinate far outside its usual range."""
    first = _extremes(process, seed.child("usual"), slice(0, _USUAL_PATHS))
    low, high = (
        np.quantile(first[0], _LEFT_OUT, axis=1),
        np.quantile(first[1], 1 - _LEFT_OUT, axis=1),
    )
    slack = _BEYOND * (high - low) + 1e-9 * np.abs(high)
    look = partial(_leaves_the_range, process, seed, low - slack, high + slack)
    return any(workers.parallel_map(look, chunks(process, paths, 0, _CHUNK, 8), process))


def _extremes(process: Process, seed: Seed, paths: slice) -> Array:
    """The least and the greatest value of each column on each path, shape (2, columns, n)."""
    rng = seed.rng(paths.start)
    walk = process.walk(0, process.initial(paths.stop - paths.start, rng), rng)
    shown = (np.vstack([process.stakes(*step), process.seen(*step).T]) for step in walk)
    result = np.array([next(shown)] * 2)
    for rows in shown:
        np.minimum(result[0], rows, out=result[0])
        np.maximum(result[1], rows, out=result[1])
    return result


def _leaves_the_range(process: Process, seed: Seed, low: Array, high: Array, paths: slice) -> bool:
    least, greatest = _extremes(process, seed, paths)
    return bool((least.min(axis=1) < low).any() or (greatest.max(axis=1) > high).any())
