"""The order in which discrete outcomes share the unit interval. It does not change their odds."""

import numpy as np

from stopenv.runtime.states import Array

RARE = 0.01  # an outcome is rare if it has under this share of the likeliest one's probability
# A rare outcome is buried in the middle if it has under this share of the probability between it
# and the nearer end.
_BURIED = 0.03


def rare_first(chances: Array) -> Array | None:
    """An order along the first axis with no rare outcome in the middle, or None if none is there.

    Importance sampling can favour only the two ends of a uniform. Each column is ordered by itself.
    """
    if len(chances) < 3:
        return None
    rare = (chances > 0) & (chances < RARE * chances.max(axis=0))
    if not rare[1:-1].any():
        return None
    through = np.cumsum(chances, axis=0)
    buried = (rare & (chances < _BURIED * np.minimum(through - chances, 1 - through))).any(axis=0)
    if not buried.any():
        return None
    return np.argsort(np.where(rare & buried, chances, 1), axis=0, kind="stable")
