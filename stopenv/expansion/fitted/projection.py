"""The paper's series `Z^k`, with each Doob martingale replaced by its projection on `D_t`."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from stopenv.expansion.fitted.martingale import VALUE, accumulated, value_weights
from stopenv.runtime.states import Array

_PATIENCE = 3  # terms in a row that gain nothing, after which the series ends
_WORTHWHILE = 0.97  # a deeper martingale must cut the validation gap to this share
# It must also cut the gap by this share of the standard deviation of `Z - M`, or the gain would be
# lost in noise.
_UNSEEN = 0.002


def terms(rewards: Array, increments: Array, weights: Array, ridge: float = 0.0) -> Iterator[Array]:
    """Yield the weights of `M` for k = 1, 2, ... With the kth, `E_k = E max_t (Z_t - M_t)`.

    `Z^k` is `Z - M` less a constant. Each term takes `G = max_t (Z_t - M_t)` on every path, and
    adds to `M` the projection of the Doob martingale of `G`, by a regression on each date's
    increments.
    """
    scale = np.sqrt(np.mean(increments[:, VALUE] ** 2)) or 1.0
    gram = increments @ increments.swapaxes(1, 2)
    # A small ridge keeps rounding, on dates when nothing is random, from passing for a signal.
    ridges = ridge + 1e-6 * (np.trace(gram, axis1=1, axis2=2) + scale**2)
    inverse = np.linalg.inv(gram + ridges[:, None, None] * np.eye(gram.shape[1]))
    while True:
        yield weights
        maxima = np.max(rewards - accumulated(weights, increments), axis=0)
        weights = weights + np.einsum("tij,tj->ti", inverse, increments @ (maxima - maxima.mean()))


def best_weights(
    rewards: Array, increments: Array, stops: tuple[Array, Array], depth: int, hides_a_cause: bool
) -> Array:
    """Run the series from the value function's martingale, and pick the depth on held-out paths.

    A depth is judged by the gap between its bound and the policy's `Z - M`, in which the noise of
    `M` cancels. `stops` holds the policy's dates and rewards. If the problem `hides_a_cause`, the
    bound is far above the policy's value, so the bound alone is judged.
    """
    half = rewards.shape[1] // 2
    dates, earned = (part[half:] for part in stops)
    value = value_weights(*increments.shape[:2])
    best, least = value, np.inf
    misses = 0
    # Features may agree on all these paths and differ at a rare event, such as a sudden end. Large
    # opposite weights would magnify that, so the ridge acts as if each feature had met one.
    ridge = float(np.var(rewards[np.isfinite(rewards)]))
    for weights in islice(terms(rewards[:, :half], increments[..., :half], value, ridge), depth):
        along = accumulated(weights, increments[..., half:])
        policy = earned - (0 if hides_a_cause else along[dates, np.arange(len(dates))])
        gap = np.mean(np.max(rewards[:, half:] - along, axis=0) - policy)
        if gap < min(_WORTHWHILE * least, least - _UNSEEN * policy.std()):
            best, least, misses = weights, gap, 0
        elif (misses := misses + 1) == _PATIENCE:
            break
    return best
