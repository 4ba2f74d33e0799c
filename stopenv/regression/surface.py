"""The regression model: a linear part, hinges, sines, and a table for discrete states."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.regression.units import FARTHEST, basis, evaluate, evaluate_one, rescale
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_CACHED_ENTRIES = 200_000  # the numbers in one block of an evaluation, so that it stays in cache
# An input this many standard deviations out is unlike training. Even a flag that is 1 on one path
# in 400 stays within it.
_UNFITTED = 20.0
_ROUNDING = 1e-6  # the relative error of single precision, in which an observation may come
_FEWEST_IN_BLOCK = 256  # the fewest paths in a block, however large the model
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

ModelArrays: TypeAlias = tuple[Array, Array, Array, Array, Array, int, Array, Array, Array]


@dataclass(frozen=True)
class Surface:
    """A fitted regression model, as `Regression.fit` returns it.

    Call it with inputs of shape (k, n) to get the fitted values, shape (n,). The value is
    `level + deviation * (w_0 . x + sum_h heights[h] * sqrt(1 + (w_h . x)^2))`, clipped to a range,
    plus any correction from a table. Here `x` holds the standardised inputs and a final 1, and
    `w_h` is row `h` of `weights`. The hinges are straight far from their knots, so the model
    extrapolates gently.

    Parameters
    ----------
    tamed : numpy.ndarray
        A row `(index, middle, scale)` for each of `m` heavy-tailed inputs, shape (m, 3). Each
        appends the log-scaled input `asinh((inputs[index] - middle) / scale)`.
    centre : numpy.ndarray
        The mean of each input, shape (k + m,).
    inverse_scale : numpy.ndarray
        One over each input's standard deviation, shape (k + m,), or 0 for an input that is ignored.
    weights : numpy.ndarray
        The linear part and then a row for each unit, shape (1 + units, k + m + 1), in float32.
    heights : numpy.ndarray
        The coefficient of each row of `weights`, shape (1 + units,), in float32. The first is 1.
    output : numpy.ndarray
        `level`, `deviation`, and the two ends of the range, shape (4,).
    keys : numpy.ndarray
        The sorted hashes of the inputs that the table holds. It is empty if inputs did not recur.
    corrections : numpy.ndarray
        What the table adds for each key.
    waves : int, default 0
        The number of units, at the end of `weights`, that are `sin(w_h . x)` in place of a hinge.

    Raises
    ------
    ValueError
        If the shapes of the arrays do not agree.
    StopEnvError
        If it is called with another number of inputs than it was fitted on.
    """

    tamed: Array
    centre: Array
    inverse_scale: Array
    weights: Array
    heights: Array
    output: Array
    keys: Array
    corrections: Array
    waves: int = 0

    def __post_init__(self) -> None:
        # The kernel checks no index, and these arrays may come from a file.
        k, known = len(self.centre), len(self.keys)
        weights, heights, outputs = self._shapes(k)
        scaling = [(len(self.tamed), 3), (k,), (k,)]
        shapes = [*scaling, weights, heights, (4, *outputs), (known,), (*outputs, known)]
        arrays = list(vars(self).values())[:-1]
        if [array.shape for array in arrays] != shapes or self.waves not in range(heights[-1]):
            raise ValueError("the arrays of a model do not fit together")
        if not set(self.tamed[:, 0]) <= set(range(k - len(self.tamed))):
            raise ValueError("a model takes the log of an input that it does not have")

    def _shapes(self, k: int) -> tuple[tuple[int, ...], ...]:
        return (len(self.heights), k + 1), (len(self.heights),), ()

    def __call__(self, inputs: Array) -> Array:
        """The values, shape (n,), at `inputs`, shape (k, n)."""
        require_inputs(self, len(inputs))
        return self._values(np.ascontiguousarray(inputs, np.float64))

    def _values(self, inputs: Array) -> Array:
        return model_values(inputs, arrays_of(self), False)


class Surfaces(Surface):
    """Several regression models on the same hinges, whose values have shape (outputs, n).

    `weights` has only the hinges. Each row of `heights` has the coefficients of the inputs, of a
    constant and of the hinges.
    """

    def _shapes(self, k: int) -> tuple[tuple[int, ...], ...]:
        hinges, outputs = len(self.weights), len(self.heights)
        return (hinges, k + 1), (outputs, k + 1 + hinges), (outputs,)

    def _values(self, inputs: Array) -> Array:
        inputs = with_log_scaled(inputs, self.tamed)
        values = np.empty((len(self.heights), inputs.shape[1]))
        size = max(_CACHED_ENTRIES // sum(self.heights.shape), _FEWEST_IN_BLOCK)
        for start in range(0, inputs.shape[1], size):
            own = np.ascontiguousarray(inputs[:, start : start + size])
            rows = basis(own, self.centre, self.inverse_scale, self.weights)
            rescale(self.heights @ rows, self.output, values, start)
        if len(self.keys):
            places = table_places(self, inputs)
            values += np.where(places >= 0, self.corrections[:, places], 0.0)
        return values


def table_places(model: Surface, inputs: Array) -> Array:
    """Where each column of `inputs`, with its log-scaled copies, stands in the table, or -1."""
    return _places(inputs, model.centre, model.inverse_scale, model.keys)


def arrays_of(model: Surface) -> ModelArrays:
    """A model with one output, as kernels take it."""
    scaling = model.tamed, model.centre, model.inverse_scale
    units = model.weights, model.heights, len(model.heights) - model.waves, model.output
    return *scaling, *units, model.keys, model.corrections


def require_inputs(model: Surface, count: int) -> None:
    """Raise unless `model` takes `count` inputs. Kernels check no index, so this comes first."""
    if count != (expected := len(model.centre) - len(model.tamed)):
        raise StopEnvError(
            f"The policy was fitted on {expected} inputs, but the problem now gives {count}. "
            "Restore the problem's `features`, or fit the policy again."
        )


@kernel
def model_values(inputs: Array, model: ModelArrays, is_quick: bool) -> Array:
    """The values, shape (n,), at `inputs`, shape (k, n).

    A value does not depend on its batch, unless `is_quick` lets a single one round differently.
    """
    log_scaled, centre, inverse_scale, weights, heights, first_wave, output, keys, table = model
    x, values = _with_log_scaled(inputs, log_scaled), np.empty(inputs.shape[1])
    if is_quick and len(values) == 1:
        values[0] = evaluate_one(x, centre, inverse_scale, weights, heights, first_wave, output)
    else:
        evaluate(x, centre, inverse_scale, weights, heights, first_wave, output, values)
    if len(keys):
        for i, place in enumerate(_places(x, centre, inverse_scale, keys)):
            values[i] += table[place] if place >= 0 else 0.0
    return values


@kernel
def _places(inputs: Array, centre: Array, inverse_scale: Array, keys: Array) -> Array:
    """Where each column of `inputs` stands among the sorted `keys`, or -1."""
    places = hashes(inputs, centre, inverse_scale)
    for i, found in enumerate(places):
        low, size = 0, len(keys)
        while size > 1:
            half = size // 2
            low, size = low + half * (keys[low + half] <= found), size - half
        places[i] = low if keys[low] == found else -1
    return places


@kernel
def is_unfitted(inputs: Array, log_scaled: Array, centre: Array, inverse_scale: Array) -> Array:
    """Which columns of `inputs` are unlike every training state, shape (n,).

    Either an input is far out, or training saw only one state and this is another. A heavy-tailed
    input is judged by its log-scaled copy.
    """
    x, result = _with_log_scaled(inputs, log_scaled), np.zeros(inputs.shape[1], np.bool_)
    is_one_state = True
    for factor in inverse_scale:
        is_one_state &= factor == 0
    for k in range(len(x)):
        # The reward is often 0 on most paths, and the other inputs show the same state.
        is_judged = k > 0 or len(x) == 1
        for row in range(len(log_scaled)):
            is_judged &= log_scaled[row, 0] != k
        for i in range(len(result)):
            offset = abs(x[k, i] - centre[k])
            if is_one_state:
                result[i] |= offset > _ROUNDING * abs(centre[k]) + 1e-30
            else:
                result[i] |= is_judged and offset * inverse_scale[k] > _UNFITTED
    return result


def stored_surface(model: Surface) -> dict[str, Any]:
    return _SCHEMA.stored(model)


def restored_surface(stored: dict[str, Any]) -> Surface:
    return (Surfaces if stored["heights"].ndim == 2 else Surface)(**_SCHEMA.fields(stored))


def with_log_scaled(inputs: Array, log_scaled: Array) -> Array:
    """`inputs`, then log-scaled copies of some. A row of `log_scaled` is (index, middle, scale).

    Standardising a heavy-tailed input squeezes most of its values into a range too narrow to fit.
    """
    return _with_log_scaled(np.ascontiguousarray(inputs), log_scaled) if len(log_scaled) else inputs


@kernel
def _with_log_scaled(inputs: Array, log_scaled: Array) -> Array:
    k, n = inputs.shape
    if not len(log_scaled):
        return inputs
    result = np.empty((k + len(log_scaled), n))
    for j in range(k):
        for i in range(n):
            result[j, i] = inputs[j, i]
    for j in range(len(log_scaled)):
        source, middle, scale = inputs[int(log_scaled[j, 0])], log_scaled[j, 1], log_scaled[j, 2]
        for i in range(n):
            result[k + j, i] = math.asinh((source[i] - middle) / scale)
    return result


@kernel
def hashes(inputs: Array, centre: Array, inverse_scale: Array) -> Array:
    """One number per path, equal where the inputs are equal up to rounding."""
    result = np.zeros(inputs.shape[1], np.int64)
    for k in range(len(inputs)):
        for i in range(inputs.shape[1]):
            x = min(max((inputs[k, i] - centre[k]) * inverse_scale[k], -FARTHEST), FARTHEST)
            result[i] = (result[i] + np.int64(np.rint(x * 1e6))) * 6364136223846793005
    return result
