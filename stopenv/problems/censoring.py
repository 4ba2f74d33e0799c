"""Episodes that were still running at their last row.

Training continues such an episode with the rest of a similar, longer one, its *donor*. Scoring
hands its weight to those that went on, as the Kaplan-Meier estimate does. Both assume that
censoring says nothing about an episode's future.
"""

import numpy as np

from stopenv.runtime.states import Array

_COMPARED = 256  # the most candidates for a donor
_NEAREST = 3  # the donor is drawn from this many of them that are most like the episode


def spliced_rows(
    firsts: Array, lengths: Array, censored: Array, ages: Array, shown: Array
) -> dict[int, tuple[Array, Array]]:
    """For each censored episode that has a donor, its own rows followed by the donor's later rows.

    A second array has the row before each of those in its original episode, from which changes in
    the reward are taken. `ages`, shape (rows,), and `shown`, shape (rows, d), cover all rows.
    """
    rng, ends = np.random.default_rng(0), ages[firsts + lengths - 1]
    scales = shown.std(axis=0) + 1e-300
    found: dict[int, tuple[Array, Array]] = {}
    order = np.argsort(-ends, kind="stable")
    longer = np.searchsorted(-ends[order], -ends[order])  # how many outlast each
    for place in np.flatnonzero(censored[order] & (longer > 0)):  # donors are completed first
        i, donors = int(order[place]), order[: longer[place]]
        donors = (
            rng.choice(donors, _COMPARED) if len(donors) > _COMPARED else rng.permutation(donors)
        )
        own = firsts[i] + np.arange(lengths[i])
        joints = _last_rows_by(ends[i], firsts[donors], lengths[donors], ages)
        distances = np.sum(((shown[joints] - shown[own[-1]]) / scales) ** 2, axis=1)
        near = rng.choice(np.argsort(distances, kind="stable")[:_NEAREST])
        donor = int(donors[near])
        whole = firsts[donor] + np.arange(lengths[donor])
        rows, before = found.get(donor, (whole, whole - 1))
        rest = slice(joints[near] - firsts[donor] + 1, None)
        found[i] = np.append(own, rows[rest]), np.append(own - 1, before[rest])
    return found


def _last_rows_by(age: float, firsts: Array, lengths: Array, ages: Array) -> Array:
    """Each episode's last row at that `age` or before, by bisection."""
    low, high = firsts.copy(), firsts + lengths - 1
    while (high - low > 1).any():
        middle = (low + high) // 2
        is_early = ages[middle] <= age
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return low


def completed(samples: Array, reached: Array, is_lost: Array) -> Array:
    """Pseudo-observations whose mean is the Kaplan-Meier estimate of the mean of `samples`.

    Each episode `reached` an age, at which it either stopped or `is_lost` to censoring. The result
    holds the terms of the estimate's influence function, so its variance gives the standard error.
    An episode that is censored at the greatest age keeps its own sample.
    """
    if not is_lost.any():
        return samples
    is_lost = is_lost & (reached < reached.max())
    ages, places = np.unique(reached, return_inverse=True)
    lost, settled = np.bincount(places, is_lost), np.bincount(places, ~is_lost)
    later = len(samples) - np.cumsum(lost + settled)  # the episodes that go on past each age
    factors = 1 + lost / np.maximum(later, 1)
    weights = np.cumprod(np.append(1.0, factors[:-1]))  # of those that reach each age
    sums = weights * np.bincount(places, samples * ~is_lost, len(ages))
    means = (sums.sum() - np.cumsum(sums)) / np.maximum(later * weights * factors, 1e-300)
    # A lost episode is worth the mean of those that went on, and they pay that back by their share.
    repaid = np.append(0.0, np.cumsum(weights * (factors - 1) * means)[:-1])
    return np.asarray(weights[places] * np.where(is_lost, means[places], samples) - repaid[places])
