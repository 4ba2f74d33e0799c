"""The threshold for stopping that earns most on a sample."""

import numpy as np

from stopenv.runtime.states import Array


def tuned_threshold(shortfalls: Array, gains: Array, evidence: float = 3.0) -> float:
    """The threshold on `shortfalls` (continuation value less reward) that collects most `gains`.

    It is 0 unless another is better by `evidence` standard errors, since tuning also fits noise.
    """
    order = np.argsort(shortfalls)
    ordered, gains = shortfalls[order], gains[order]
    totals = np.concatenate([[0.0], np.cumsum(gains)])
    totals[1:-1][ordered[:-1] == ordered[1:]] = -np.inf  # a threshold cannot split a tie
    usual, best = int(np.searchsorted(ordered, 0.0)), int(np.argmax(totals))
    changed = gains[min(usual, best) : max(usual, best)]
    if totals[best] - totals[usual] <= evidence * np.sqrt(changed @ changed):
        return 0.0
    edges = np.concatenate([[-np.inf], ordered, [np.inf]])[best : best + 2]
    # If the best threshold lies beyond all the shortfalls, put it just past the last one.
    return float(
        edges.mean()
        if np.isfinite(edges).all()
        else np.nextafter(edges[np.isfinite(edges)][0], edges.sum())
    )
