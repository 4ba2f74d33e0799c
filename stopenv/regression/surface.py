"""A fitted function of the inputs: a linear fit, hinges, waves, and a table for discrete states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.regression.units import FARTHEST, basis, evaluate, rescale
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_CACHED_ENTRIES = 200_000
_UNFITTED = 20.0  # standard deviations; even an input that is 1 on one path in 400 stays within it
_ROUNDING = 1e-6  # of single precision, in which an observation may come
_SCHEMA = Schema(
    "tamed",
    "centre",
    "inverse_scale",
    "weights",
    "heights",
    "output",
    "keys",
    "corrections",
    "waves",
)


@dataclass(frozen=True)
class Surface:
    """`level + deviation * (w_0 . x + sum_h heights[h] * sqrt(1 + (w_h . x)^2)) + table(x)`.

    `x` is the standardised input with a 1 appended, and `w_h` is row `h` of `weights`.
    The hinges are straight far from their knots, so the model extrapolates gently. In the last
    `waves` rows, a sine takes the place of the root.
    """

    tamed: Array  # (heavy-tailed inputs, 3); see `with_log_scaled`
    centre: Array  # (k,)
    inverse_scale: Array  # (k,); 0 for an input that did not vary
    weights: Array  # (1 + hinges, k + 1), float32
    heights: Array  # (1 + hinges,), float32; the first, the linear fit's, is 1
    output: Array  # level, deviation, least value, greatest value
    keys: Array  # sorted hashes of the inputs in the table
    corrections: Array  # what the table adds for each
    waves: int = 0

    def __post_init__(self) -> None:
        # The kernel checks no index, and these arrays may come from a file.
        k, known = len(self.centre), len(self.keys)
        weights, heights, outputs = self._shapes(k)
        frame = [(len(self.tamed), 3), (k,), (k,)]
        shapes = [*frame, weights, heights, (4, *outputs), (known,), (*outputs, known)]
        arrays = list(vars(self).values())[:-1]
        if [array.shape for array in arrays] != shapes or self.waves not in range(heights[-1]):
            raise ValueError("the arrays of a model do not fit together")

    def _shapes(self, k: int) -> tuple[tuple[int, ...], ...]:
        return (len(self.heights), k + 1), (len(self.heights),), ()

    def __call__(self, inputs: Array) -> Array:
        """The values, shape (n,), at `inputs`, shape (k, n)."""
        if len(inputs) != (expected := len(self.centre) - len(self.tamed)):
            raise StopEnvError(
                f"The policy was fitted on {expected} inputs, but the problem now gives "
                f"{len(inputs)}. Keep its features as they were, or fit again."
            )
        inputs = with_log_scaled(inputs, self.tamed)
        values = self._smooth(inputs)
        if len(self.keys):
            found = hashes(inputs, self.centre, self.inverse_scale)
            place = np.minimum(np.searchsorted(self.keys, found), len(self.keys) - 1)
            values += np.where(self.keys[place] == found, self.corrections[..., place], 0.0)
        return values

    def _smooth(self, inputs: Array) -> Array:
        values, first_wave = np.empty(inputs.shape[1]), len(self.heights) - self.waves
        frame = self.centre, self.inverse_scale
        evaluate(inputs, *frame, self.weights, self.heights, first_wave, self.output, values)
        return values


class Surfaces(Surface):
    """Several on the same hinges, whose values have shape (outputs, n).

    `weights` has no linear part. Each row of `heights` weighs the inputs, a 1 and the hinges.
    """

    def _shapes(self, k: int) -> tuple[tuple[int, ...], ...]:
        hinges, outputs = len(self.weights), len(self.heights)
        return (hinges, k + 1), (outputs, k + 1 + hinges), (outputs,)

    def _smooth(self, inputs: Array) -> Array:
        values = np.empty((len(self.heights), inputs.shape[1]))
        size = max(_CACHED_ENTRIES // sum(self.heights.shape), 256)
        for start in range(0, inputs.shape[1], size):
            own = np.ascontiguousarray(inputs[:, start : start + size])
            rows = basis(own, self.centre, self.inverse_scale, self.weights)
            rescale(self.heights @ rows, self.output, values, start)
        return values


def is_unfitted(model: Surface, inputs: Array) -> Array:
    """Which columns of `inputs` lie where no training state did, shape (n,).

    That is so if all those were one state and this is another, or if an input is far out.
    A heavy-tailed input is judged by its log-like copy.
    """
    offsets = np.abs(with_log_scaled(inputs, model.tamed) - model.centre[:, None])
    if not model.inverse_scale.any():
        return (offsets > _ROUNDING * np.abs(model.centre[:, None]) + 1e-30).any(axis=0)
    distances = offsets * model.inverse_scale[:, None]
    distances[model.tamed[:, 0].astype(int)] = 0
    # The reward is often 0 on most paths, and the other inputs show the same state.
    return (distances[len(distances) > 1 :] > _UNFITTED).any(axis=0)


def stored_surface(model: Surface) -> dict[str, Any]:
    return _SCHEMA.stored(model)


def restored_surface(stored: dict[str, Any]) -> Surface:
    return (Surfaces if stored["heights"].ndim == 2 else Surface)(**_SCHEMA.fields(stored))


def with_log_scaled(inputs: Array, log_scaled: Array) -> Array:
    """`inputs`, then a log-like copy of some. Each row of `log_scaled` is (index, middle, scale).

    Standardising a heavy-tailed input squeezes its bulk into a point, where no hinge can see it.
    """
    if not len(log_scaled):
        return inputs
    copies = (inputs[log_scaled[:, 0].astype(int)] - log_scaled[:, 1:2]) / log_scaled[:, 2:]
    return np.vstack([inputs, np.arcsinh(copies, out=copies)])


@kernel
def hashes(inputs: Array, centre: Array, inverse_scale: Array) -> Array:
    """One number per path, equal where the inputs are equal up to rounding."""
    result = np.zeros(inputs.shape[1], np.int64)
    for k in range(len(inputs)):
        for i in range(inputs.shape[1]):
            x = min(max((inputs[k, i] - centre[k]) * inverse_scale[k], -FARTHEST), FARTHEST)
            result[i] = (result[i] + np.int64(np.rint(x * 1e6))) * 6364136223846793005
    return result
