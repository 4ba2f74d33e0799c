"""The expansion, with each Doob martingale replaced by its projection on fixed increments."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from stopenv.expansion.fitted.martingale import VALUE, accumulated
from stopenv.runtime.states import Array

_PATIENCE = 3  # terms in a row that gain nothing, after which the series ends
_WORTHWHILE = 0.97  # a deeper martingale must cut the validation gap to this share
_UNSEEN = 0.002  # of the deviation of `Z - M`; a smaller cut would be lost in any run's noise


def terms(rewards: Array, increments: Array, weights: Array, ridge: float = 0.0) -> Iterator[Array]:
    """The weights of `M` before each term, without end. `E_k = E max_t (Z_t - M_t)` at the kth.

    `Z^k` is `Z - M` less a constant. A term takes `G = max_t (Z_t - M_t)` on every path and adds
    to `M` the projection of the Doob martingale of `G`: a regression on each date's increments.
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
    rewards: Array, increments: Array, stops: tuple[Array, Array], depth: int, informed: bool
) -> Array:
    """Run the series from the value function's martingale, and pick the depth on held-out paths.

    Depth is judged by the gap to the policy's `Z - M`, in which the noise of `M` cancels. `stops`
    holds the policy's dates and rewards. An `informed` bound is far from the policy, so it is
    judged alone.
    """
    half = rewards.shape[1] // 2
    dates, earned = (part[half:] for part in stops)
    value = np.zeros(increments.shape[:2])
    value[:, VALUE] = 1
    best, least = value, np.inf
    misses = 0
    # Features may agree on all these paths and part at a rare event, such as a sudden end. Large
    # opposite weights would magnify that, so each feature counts one such event in advance.
    ridge = float(np.var(rewards[np.isfinite(rewards)]))
    for weights in islice(terms(rewards[:, :half], increments[..., :half], value, ridge), depth):
        along = accumulated(weights, increments[..., half:])
        policy = earned - (0 if informed else along[dates, np.arange(len(dates))])
        gap = np.mean(np.max(rewards[:, half:] - along, axis=0) - policy)
        if gap < min(_WORTHWHILE * least, least - _UNSEEN * policy.std()):
            best, least, misses = weights, gap, 0
        elif (misses := misses + 1) == _PATIENCE:
            break
    return best
