"""A regression with fixed hinges, which is a linear map from targets to fitted values."""

import numpy as np

from stopenv.regression.least_squares import limits_of, row_weights
from stopenv.regression.surface import Surface, Surfaces, table_places, with_log_scaled
from stopenv.regression.units import basis
from stopenv.runtime.states import Array

_RIDGE = 1e-11  # of the largest eigenvalue; hinges that nearly repeat others add only noise


class Smoother:
    """Refits any targets, shape (outputs, n), on the hinges and the table's keys of one `model`.

    Calling it gives the fitted values at the model's own `inputs`, and at some `others`.
    """

    def __init__(
        self, model: Surface, inputs: Array, targets: Array, usual: int, others: Array
    ) -> None:
        hinges = (model.weights if isinstance(model, Surfaces) else model.weights[1:]).astype(float)
        own, scaling = with_log_scaled(inputs, model.tamed), (model.centre, model.inverse_scale)
        both = [np.ascontiguousarray(x) for x in (own, with_log_scaled(others, model.tamed))]
        self._bases = [basis(x, *scaling, hinges) for x in both]
        self._places = [table_places(model, x) for x in both] if len(model.keys) else []
        self._keys, self._usual = len(model.keys), usual
        distances = np.abs(targets - targets[:, :usual].mean(axis=1, keepdims=True)).max(axis=0)
        self.weights = row_weights(own, *scaling, distances / (self.spread(targets) or 1), usual)
        weighted = self._bases[0] * self.weights
        scales = np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-300
        weighted /= scales
        inverse = np.linalg.pinv(weighted @ weighted.T, _RIDGE, hermitian=True)
        self._projection = (inverse @ weighted * self.weights / scales).T

    def __call__(self, targets: Array) -> tuple[Array, Array]:
        level = targets[:, : self._usual].mean(axis=1, keepdims=True)  # centring keeps precision
        heights = (targets - level) @ self._projection
        own, others = (level + heights @ each for each in self._bases)
        if self._places:
            places = self._places[0] + 1
            counts = np.bincount(places, minlength=self._keys + 1).clip(1)
            table = (
                np.array([np.bincount(places, row, len(counts)) for row in targets - own]) / counts
            )
            table[:, 0] = 0
            own, others = own + table[:, places], others + table[:, self._places[1] + 1]
        return own, others

    def clipped(self, targets: Array) -> tuple[Array, Array, Array]:
        """The fitted values, with the others' clipped as a model's are, and a mask of those."""
        (own, others), (least, greatest) = self(targets), limits_of(targets)
        within = others.clip(least[:, None], greatest[:, None])
        return own, within, np.abs(within - others) > 1e-9 * np.abs(others)

    def size(self, values: Array) -> float:
        """The weighted root mean square of `values`."""
        return float(np.sqrt(np.mean((values * self.weights) ** 2)))

    def spread(self, values: Array) -> float:
        """The standard deviation on the usual paths, plus a little so that it is rarely 0."""
        usual = values[:, : self._usual]
        return float(usual.std(axis=1).max() + 1e-6 * np.abs(usual).mean())
