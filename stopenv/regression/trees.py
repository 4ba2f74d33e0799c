"""Boosted trees, grown by scikit-learn and kept as plain arrays, so that a file needs no pickle."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stopenv.regression.least_squares import standardiser
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_SCHEMA = Schema("slopes", "roots", "features", "levels", "children", "base")
# The rows of one episode are strongly correlated, so trees are small and their leaves large.
_TREES, _RATE, _LEAVES, _BINS, _LEAF_SHARE = 80, 0.08, 8, 63, 0.004
_RIDGE = 1e-3  # the penalty for each row, on standardised inputs
_LEAF = -1
_CHECKED_ROWS = 8_192  # the most rows on which a copy is checked; enough to reach every leaf
_ROUNDING = 1e-12  # the error allowed in a copy, relative to the largest prediction


class UnreadableTrees(Exception):
    """The installed scikit-learn does not store its trees in the layout that `Forest` reads."""


@dataclass(frozen=True)
class Forest:
    """Boosted trees on the inputs, and on a linear fit of them, which trees would learn slowly."""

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
        """Fit `targets`, shape (n,), on `inputs`, shape (k, n).

        The trees are copied from a private attribute of scikit-learn's model. So every copy is
        checked against the model's own predictions, and `UnreadableTrees` is raised if they differ.
        """
        from sklearn.ensemble import HistGradientBoostingRegressor
        from threadpoolctl import threadpool_limits

        slopes = ridge_slopes(inputs, targets)
        checked = inputs[:, :: 1 + len(targets) // _CHECKED_ROWS]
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
            model.fit(_with_linear_fit(inputs, slopes), targets)
            expected = model.predict(_with_linear_fit(checked, slopes))
        try:
            forest = cls._copied(model, slopes)
            forest = replace(forest, base=float(expected[0]) - float(forest(checked[:, :1])[0]))
            error = np.abs(forest(checked) - expected).max()
        except Exception as cause:  # a private attribute may change in any way
            raise UnreadableTrees(f"{type(cause).__name__}: {cause}") from cause
        if not error <= _ROUNDING * np.abs(expected).max():
            raise UnreadableTrees("the copied trees do not predict as the model does")
        return forest

    @classmethod
    def _copied(cls, model: Any, slopes: Array) -> "Forest":
        """The trees of `model`, without its constant. scikit-learn has no public access to them."""
        trees = [own.nodes for (own,) in model._predictors]
        nodes, sizes = np.concatenate(trees), [len(own) for own in trees]
        roots, is_leaf = np.cumsum(sizes) - sizes, nodes["is_leaf"].astype(bool)
        return cls(
            slopes,
            roots,
            np.where(is_leaf, _LEAF, nodes["feature_idx"].astype(np.int64)),
            np.where(is_leaf, nodes["value"], nodes["num_threshold"]),
            np.column_stack([nodes["left"], nodes["right"]]) + roots.repeat(sizes)[:, None],
            0.0,
        )

    def __call__(self, inputs: Array) -> Array:
        if len(inputs) != len(self.slopes):
            raise ValueError("a forest was fitted on another number of inputs")
        rows = _with_linear_fit(inputs, self.slopes)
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


def _with_linear_fit(inputs: Array, slopes: Array) -> Array:
    """The inputs and their linear fit, shape (n, k + 1).

    The fit is summed in the same order for any batch, so that rounding never crosses a split.
    """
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
