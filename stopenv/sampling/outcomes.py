"""The order in which listed outcomes share the unit interval. Any order gives the same law."""

import numpy as np

from stopenv.runtime.states import Array

RARE = 0.01  # an outcome is rare under this share of the likeliest one's chance
_BURIED = 0.03  # and is in the middle under this share of the chance between it and the nearer end


def rare_first(chances: Array) -> Array | None:
    """An order along the first axis that leaves no rare outcome in the middle; None if none is.

    Only the ends of a draw can be sampled more often. Each column's order depends on it alone.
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
