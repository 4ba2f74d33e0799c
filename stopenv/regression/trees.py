"""Boosted trees, grown by scikit-learn and kept as plain arrays, so that a file needs no pickle."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stopenv.regression.least_squares import standardiser
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_SCHEMA = Schema("slopes", "roots", "features", "levels", "children", "base")
# Rows of one episode say much the same, so the trees are small and their leaves large.
_TREES, _RATE, _LEAVES, _BINS, _LEAF_SHARE = 80, 0.08, 8, 63, 0.004
_RIDGE = 1e-3  # for each row, on standardised inputs
_LEAF = -1


@dataclass(frozen=True)
class Forest:
    """A sum of trees on the inputs and on a linear fit of them, which trees would learn slowly."""

    slopes: Array  # (k,), of that fit
    roots: Array  # the first node of each tree
    features: Array  # (nodes,): the input that each splits on, or `_LEAF`
    levels: Array  # (nodes,): the greatest input that goes to the first child, or a leaf's value
    children: Array  # (nodes, 2)
    base: float

    def __post_init__(self) -> None:
        # The kernel checks no index, and these arrays may come from a file.
        n, splits = len(self.levels), np.flatnonzero(self.features != _LEAF)
        is_sound = self.features.shape == (n,) and self.children.shape == (n, 2)
        if not (
            is_sound
            and ((self.features >= _LEAF) & (self.features <= len(self.slopes))).all()
            and ((self.roots >= 0) & (self.roots < n)).all()
            and ((self.children[splits] > splits[:, None]) & (self.children[splits] < n)).all()
        ):
            raise ValueError("the arrays of a forest do not fit together")

    @classmethod
    def fitted(cls, inputs: Array, targets: Array) -> "Forest":
        """Of `inputs`, shape (k, n), and `targets`, shape (n,)."""
        from sklearn.ensemble import HistGradientBoostingRegressor
        from threadpoolctl import threadpool_limits

        slopes = ridge_slopes(inputs, targets)
        rows = _with_index(inputs, slopes)
        model: Any = HistGradientBoostingRegressor(
            learning_rate=_RATE,
            max_iter=_TREES,
            max_leaf_nodes=_LEAVES,
            max_bins=_BINS,
            min_samples_leaf=max(int(_LEAF_SHARE * len(targets)), 20),
            early_stopping=False,
            random_state=0,
        )
        with threadpool_limits(1, "openmp"):  # so that the cores do not change the sums
            first = float(model.fit(rows, targets).predict(rows[:1])[0])
        trees = [own.nodes for (own,) in model._predictors]
        nodes, sizes = np.concatenate(trees), [len(own) for own in trees]
        roots, is_leaf = np.cumsum(sizes) - sizes, nodes["is_leaf"].astype(bool)
        forest = cls(
            slopes,
            roots,
            np.where(is_leaf, _LEAF, nodes["feature_idx"].astype(np.int64)),
            np.where(is_leaf, nodes["value"], nodes["num_threshold"]),
            np.column_stack([nodes["left"], nodes["right"]]) + roots.repeat(sizes)[:, None],
            0.0,
        )
        return replace(forest, base=first - float(forest(inputs[:, :1])[0]))

    def __call__(self, inputs: Array) -> Array:
        if len(inputs) != len(self.slopes):
            raise ValueError("a forest takes another number of inputs")
        rows = _with_index(inputs, self.slopes)
        return self.base + _sums(rows, self.roots, self.features, self.levels, self.children)

    def export(self) -> dict[str, Any]:
        return _SCHEMA.stored(self)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Forest":
        return cls(**_SCHEMA.fields(stored))


def ridge_slopes(inputs: Array, targets: Array) -> Array:
    centre, inverse_scale = standardiser(inputs)
    x = (inputs - centre[:, None]) * inverse_scale[:, None]
    gram = x @ x.T + _RIDGE * len(targets) * np.eye(len(x))
    return np.linalg.solve(gram, x @ (targets - targets.mean())) * inverse_scale


def _with_index(inputs: Array, slopes: Array) -> Array:
    """A row for each path. The sum is in one order for any batch, so that no split is crossed."""
    rows = np.zeros((inputs.shape[1], len(inputs) + 1))
    rows[:, :-1] = inputs.T
    rows[:, -1] = np.cumsum(rows[:, :-1] * slopes, axis=1)[:, -1]
    return rows


@kernel
def _sums(rows: Array, roots: Array, features: Array, levels: Array, children: Array) -> Array:
    result = np.zeros(len(rows))
    for i in range(len(rows)):
        for node in roots:
            while features[node] != _LEAF:
                node = children[node, int(rows[i, features[node]] > levels[node])]
            result[i] += levels[node]
    return result
