"""Smoothed readings, and their drift since an episode began: what noisy sensors of wear need.

Each tells little alone, so `choose_memory` would miss them. Here they are tested all together.
"""

import numpy as np

from stopenv.information.memory import SUMMARIES, Memory, candidates
from stopenv.regression.trees import ridge_slopes
from stopenv.runtime.states import Array

_TRENDS = [SUMMARIES.index(name) for name in ("slow average", "drift")]
_CAP = 0.2  # gains from continuing are capped at this quantile of the positive ones
_ROWS, _FEWEST_ROWS, _FOLDS = 60_000, 400, 4  # the sizes of the cross-validation
_WORTHWHILE = 0.95  # trends are kept if they cut the held-out error to less than this share
# A column is noisy if the next change undoes more than this share of a change, on average. White
# noise gives a half, and a random walk 0.
_UNDONE = 0.2
_SHORTEST = 8  # with fewer dates than this, an average has nothing to smooth


def capped(gains: Array) -> Array:
    """`gains` with the large ones capped, so that a fit concentrates on where a stop is near."""
    positive = gains[gains > 0]
    return np.minimum(gains, np.quantile(positive, _CAP)) if len(positive) else gains


def with_trends(memory: Memory, seen: Array, rewards: Array, running: Array) -> Memory:
    """`memory` with the trends of the noisy signals, if they help to predict later gains.

    `seen` has shape (dates, n, observed), and the others (dates, n), with NaN for unknown rewards.
    """
    some = slice(None, None, 1 + running.size // (4 * _ROWS))
    seen, rewards, running = seen[:, some], rewards[:, some], running[:, some]
    gains = np.fmax.accumulate(rewards[::-1])[::-1] - rewards
    paths, dates = np.nonzero((running & ~np.isnan(gains))[:-1].T)
    if len(dates) < _FEWEST_ROWS or len(seen) < _SHORTEST:
        return memory
    every = candidates(seen, running)
    signals = np.flatnonzero(np.isnan(every.values) & _is_noisy(seen, running)[every.columns])
    picked = np.array([(summary, i) for summary in _TRENDS for i in range(len(signals))], int)
    if not len(picked):
        return memory
    trends = Memory(every.columns[signals], every.values[signals], every.levels[signals], picked)
    known = np.column_stack([dates, seen[dates, paths], memory.along(seen)[dates, paths]])
    more = np.column_stack([known, trends.along(seen)[dates, paths]])
    targets, folds = capped(gains[dates, paths]), paths * _FOLDS // seen.shape[1]
    if _error(more, targets, folds) >= _WORTHWHILE * _error(known, targets, folds):
        return memory
    return memory.joined(trends)


def _is_noisy(seen: Array, running: Array) -> Array:
    """For each column, whether its changes tend to be undone. If not, today's reading is enough."""
    changes = np.diff(seen, axis=0)
    first, second = changes[:-1][running[2:]], changes[1:][running[2:]]
    first = first - first.sum(axis=0) / max(len(first), 1)
    return np.asarray(-np.sum(first * second, axis=0) > _UNDONE * np.sum(first**2, axis=0))


def _error(rows: Array, targets: Array, folds: Array) -> float:
    """The cross-validated squared error of a ridge regression."""
    total = 0.0
    for fold in np.unique(folds) if np.ptp(folds) else ():
        own, x, y = folds == fold, rows[folds != fold], targets[folds != fold]
        fitted = y.mean() + (rows[own] - x.mean(axis=0)) @ ridge_slopes(x.T, y)
        total += float(np.sum((fitted.clip(y.min(), y.max()) - targets[own]) ** 2))
    return total
