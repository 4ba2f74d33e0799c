"""The variance that inner samples add to a path, date by date, from a short trial."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from stopenv.core.budget.chunks import chunks
from stopenv.expansion.fitted.martingale import VALUE, ValueFeatures
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers


def noises(
    features: ValueFeatures,
    inners: Sequence[int],
    paths: int,
    dates: int,
    seed: Seed,
    workers: Workers,
) -> Array:
    """The variance for each number of inner samples and each step, shape (len(inners), horizon).

    Only `dates` steps are tried, and each stands for those around it. The last step is always tried
    too, since the value has kinks at the horizon.
    """
    process, last = features.process, features.process.horizon - 1
    tried = np.unique(np.append((np.arange(dates) + 0.5) / dates * last, last).astype(int))
    parts = chunks(process, paths, 2 * sum(inners) * len(tried) // (last + 1), paths, 1)
    trial = partial(_squares, features, inners, tried.tolist(), seed)
    variances = np.sum(workers.parallel_map(trial, parts, process), axis=0) / paths
    nearest = np.abs(np.arange(last)[:, None] - tried[: max(len(tried) - 1, 1)]).argmin(axis=1)
    return variances[:, [*nearest, -1]]


def _squares(
    features: ValueFeatures, inners: Sequence[int], dates: list[int], seed: Seed, rows: slice
) -> Array:
    """Half the squared difference of two estimates, summed over some paths."""
    process, n, rng = features.process, rows.stop - rows.start, seed.rng(rows.start)
    sums = np.zeros((len(inners), len(dates)))
    for t, state in process.walk(0, process.initial(n, rng), rng):
        if t in dates:
            twice = states.tile(state, 2)
            guess = features.continuation_values(t, twice)
            for i, inner in enumerate(inners):
                means = features.expected(t + 1, twice, 2 * n, inner, rng, guess)[VALUE]
                sums[i, dates.index(t)] = np.sum((means[:n] - means[n:]) ** 2) / 2
        if t == dates[-1]:
            break
    return sums
