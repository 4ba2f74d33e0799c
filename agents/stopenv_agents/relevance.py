"""Which inputs to keep, where an agent cannot use them all."""

import numpy as np

from stopenv.toolkit import Array


def by_correlation(inputs: Array, targets: Array) -> Array:
    """Rank the rows of `inputs`, (k, n), by falling absolute correlation with `targets`, (n,)."""
    centred = inputs - inputs.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1) + 1e-9 * np.abs(inputs).max(axis=1) + 1e-300
    return np.argsort(-np.abs(centred @ (targets - targets.mean())) / lengths, kind="stable")
