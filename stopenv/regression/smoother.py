"""A regression with its hinges held still, which is a linear map from targets to fitted values."""

import numpy as np

from stopenv.regression.least_squares import limits_of, row_weights
from stopenv.regression.surface import Surface, Surfaces, table_places, with_log_scaled
from stopenv.regression.units import basis
from stopenv.runtime.states import Array

_RIDGE = 1e-11  # of the largest eigenvalue; hinges that nearly repeat others add only noise


class Smoother:
    """It has the hinges and the table's states of a `model` of `targets`, shape (outputs, n).

    It gives the fitted values at the model's own `inputs`, and at some `others`.
    """

    def __init__(
        self, model: Surface, inputs: Array, targets: Array, usual: int, others: Array
    ) -> None:
        hinges = (model.weights if isinstance(model, Surfaces) else model.weights[1:]).astype(float)
        own, frame = with_log_scaled(inputs, model.tamed), (model.centre, model.inverse_scale)
        both = [np.ascontiguousarray(x) for x in (own, with_log_scaled(others, model.tamed))]
        self._bases = [basis(x, *frame, hinges) for x in both]
        self._places = [table_places(model, x) for x in both] if len(model.keys) else []
        self._keys, self._usual = len(model.keys), usual
        distances = np.abs(targets - targets[:, :usual].mean(axis=1, keepdims=True)).max(axis=0)
        self.weights = row_weights(own, *frame, distances / (self.spread(targets) or 1), usual)
        weighted = self._bases[0] * self.weights
        scales = np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-300
        weighted /= scales
        inverse = np.linalg.pinv(weighted @ weighted.T, _RIDGE, hermitian=True)
        self._projection = (inverse @ weighted * self.weights / scales).T

    def __call__(self, targets: Array) -> tuple[Array, Array]:
        level = targets[:, : self._usual].mean(axis=1, keepdims=True)  # which costs no digits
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
        """The same within the limits of a model, and which of the others' values were beyond."""
        (own, others), (least, greatest) = self(targets), limits_of(targets)
        within = others.clip(least[:, None], greatest[:, None])
        return own, within, np.abs(within - others) > 1e-9 * np.abs(others)

    def size(self, values: Array) -> float:
        return float(np.sqrt(np.mean((values * self.weights) ** 2)))

    def spread(self, values: Array) -> float:
        """The deviation of the usual rows, or a trace of their size if they all agree."""
        usual = values[:, : self._usual]
        return float(usual.std(axis=1).max() + 1e-6 * np.abs(usual).mean())
