"""The fitted continuation value of one date, on a scale that suits it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.expansion.fitted.net import NetFit
from stopenv.regression.inputs import inputs, pooled
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.shocks import has_shocks, linear_fit_of, with_linear_fit
from stopenv.regression.surface import (
    Surface,
    Surfaces,
    arrays_of,
    is_unfitted,
    restored_surface,
    stored_surface,
)
from stopenv.regression.trees import Forest
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array
from stopenv.sampling.importance.plan import SamplingPlan

_AS_GOOD = 3.0  # times what a linear fit leaves; a smaller gain is not worth double precision
_BEYOND = 0.1  # how far a fit on the log scale may pass its targets
_FEWEST_SHOCKS, _SHOCK_HINGES = 4, 4  # shocked rows are few, so their fit is small
_EXACT = 1e-9  # of the size of the values, within which an input is the continuation value
_REACH = 1e12  # times that size; an exact input is never out of range
_SCALED = Schema("relative", "level", "unit", "knots", "chosen", "clock", surface="model")


@dataclass(frozen=True)
class ScaledFit:
    """The continuation value, fitted on a scale that suits it.

    With a `unit` that is `asinh((value - level) / unit)`, for values of many magnitudes. If it is
    `relative`, the reward is taken off first, for rewards that jump far more than the two differ.
    With `knots`, the model also takes the coordinates pooled at them. It may take only the
    `chosen` inputs. With a `clock` it serves every date, and takes these measures of time too.
    """

    model: Surface
    relative: bool = False
    level: float = 0.0
    unit: float = 0.0
    knots: Array | None = None
    chosen: Array | None = None
    clock: Array | None = None

    def __call__(self, inputs: Array) -> Array:
        x = self.model_inputs(inputs)
        return rescaled(np.atleast_2d(values := self.model(x)), inputs[0], *self.scale).reshape(
            values.shape
        )

    @property
    def scale(self) -> tuple[float, float, bool]:
        return float(self.level), float(self.unit), bool(self.relative)

    @cached_property
    def selection(self) -> tuple[Array, Array]:
        """The `chosen` inputs and the `clock`, each empty if there is none."""
        chosen, clock = (() if part is None else part for part in (self.chosen, self.clock))
        return np.array(chosen, np.int64), np.array(clock, np.float64)

    def model_inputs(self, inputs: Array) -> Array:
        if (self.selection[0] >= len(inputs)).any() or (self.selection[0] < 0).any():
            raise StopEnvError(
                f"The policy was fitted on more than the {len(inputs)} inputs that the problem "
                "now gives. Restore the problem's `features`, or fit the policy again."
            )
        return selected(np.ascontiguousarray(inputs), *self.selection)


@kernel
def selected(inputs: Array, chosen: Array, clock: Array) -> Array:
    """The `chosen` rows of `inputs`, or all if there are none, and then the `clock`."""
    if not len(chosen) and not len(clock):
        return inputs
    k = len(chosen) or len(inputs)
    result = np.empty((k + len(clock), inputs.shape[1]))
    for j in range(len(result)):
        for i in range(inputs.shape[1]):
            result[j, i] = inputs[chosen[j] if len(chosen) else j, i] if j < k else clock[j - k]
    return result


@kernel
def rescaled(values: Array, rewards: Array, level: float, unit: float, relative: bool) -> Array:
    """`values`, shape (modes, n), turned in place from a `ScaledFit`'s scale into money."""
    for row in values:
        for i in range(len(row) if unit or relative else 0):
            row[i] = (level + unit * math.sinh(row[i]) if unit else row[i]) + relative * rewards[i]
    return values


@dataclass(frozen=True)
class Regimes:
    """One fit for rewards within `band`, and another for those that a rare event took out of it."""

    usual: Surface | ScaledFit
    shocked: Surface | ScaledFit
    band: Array  # (2,)

    def __call__(self, inputs: Array) -> Array:
        values = self.usual(inputs)
        if (shocked := (inputs[0] < self.band[0]) | (inputs[0] > self.band[1])).any():
            values[..., shocked] = self.shocked(np.ascontiguousarray(inputs[:, shocked]))
        return values


@dataclass(frozen=True)
class GainFit:
    """The reward plus the gain of waiting, as a `forest` for all dates tells it at this `date`."""

    forest: Forest
    date: int

    def __call__(self, inputs: Array) -> Array:
        return inputs[0] + self.forest(np.vstack([inputs, np.full(inputs.shape[1], self.date)]))


Fit: TypeAlias = Surface | ScaledFit | Regimes | NetFit | GainFit


def continuation_value(fit: Fit, process: Process, t: int, reward: Array, seen: Array) -> Array:
    return fit(inputs_of(fit, process, t, reward, seen))


def inputs_of(fit: Fit, process: Process, t: int, reward: Array, seen: Array) -> Array:
    x, fit = inputs(process, t, reward, seen), fit.fit if isinstance(fit, NetFit) else fit
    if isinstance(fit, ScaledFit) and fit.knots is not None:
        return np.vstack([x, pooled(seen[:, : process.coordinates], fit.knots)])
    return x


def unfitted(fit: Fit, inputs: Array) -> Array:
    """Which columns of `inputs` are unlike every state that `fit` learned from, shape (n,)."""
    if isinstance(fit, GainFit):  # trees do not extrapolate
        return np.zeros(inputs.shape[1], bool)
    if isinstance(fit, NetFit):
        return unfitted(fit.fit, fit.net_inputs(inputs))
    if isinstance(fit, Regimes):
        return unfitted(fit.usual, inputs) & unfitted(fit.shocked, inputs)
    fit = fit if isinstance(fit, ScaledFit) else ScaledFit(fit)
    if ignores_the_state(fit):
        return np.zeros(inputs.shape[1], bool)
    return is_unfitted(fit.model_inputs(inputs), *arrays_of(fit.model)[:3])


def ignores_the_state(fit: ScaledFit) -> bool:
    return fit.chosen is not None and not fit.model.inverse_scale.any()


def stored_fit(fit: Fit) -> dict[str, Any]:
    if isinstance(fit, GainFit):
        return fit.forest.export()
    if isinstance(fit, NetFit):
        return {"net": stored_fit(fit.fit), "earnings": fit.earnings, "keeps": fit.keeps}
    if isinstance(fit, Regimes):
        return {
            "usual": stored_fit(fit.usual),
            "shocked": stored_fit(fit.shocked),
            "band": fit.band,
        }
    if isinstance(fit, ScaledFit):
        return _SCALED.stored(fit) | {"surface": stored_surface(fit.model)}
    return stored_surface(fit)


def restored_fit(stored: dict[str, Any]) -> Any:
    if "net" in stored:
        return NetFit(restored_fit(stored["net"]), int(stored["earnings"]), bool(stored["keeps"]))
    if "band" in stored:
        return Regimes(
            restored_fit(stored["usual"]), restored_fit(stored["shocked"]), stored["band"]
        )
    if "surface" in stored:
        parts: dict[str, Any] = {"surface": restored_surface(stored["surface"])}
        return ScaledFit(**_SCALED.fields(stored | parts))
    return restored_surface(stored)


def exact_input(inputs: Array, values: Array) -> ScaledFit | None:
    """The fit that is the last input, if that is the continuation value itself on every row.

    So it is for a state's exact belief. A regression would err on states that it had not met.
    """
    size = float(np.abs(inputs[[0, -1]]).max())
    if len(values) > 1 or len(inputs) < 2 or np.abs(values[0] - inputs[-1]).max() > _EXACT * size:
        return None
    scale, frame = _REACH * (size or 1.0), (np.empty((0, 3)), np.zeros(1))
    heights, output = np.array([[scale, 0.0]]), np.array([[0.0], [1.0], [-np.inf], [np.inf]])
    table = np.zeros(0, np.int64), np.zeros((1, 0))
    model = Surfaces(*frame, np.array([1 / scale]), np.zeros((0, 2)), heights, output, *table)
    return ScaledFit(model, chosen=np.array([len(inputs) - 1]))


def fit_regimes(
    regression: SharedRegression, inputs: Array, values: Array, usual: int, sampling: SamplingPlan
) -> Fit:
    """The fit of one date, in which rows whose reward is a shock get a small fit of their own.

    In one fit those rows either drown the usual ones, or get so little weight that their value is
    extrapolated. An error there is multiplied by the size of the shock at every earlier date.
    """
    level = float(np.median(inputs[0, : usual or None]))  # every usual episode may have ended
    shocked = sampling.is_shock(inputs[0] - level)
    if sampling.unit or shocked.sum() < _FEWEST_SHOCKS or 2 * shocked[:usual].sum() > usual:
        return fit_continuation(regression, inputs, values, usual, sampling)
    own = regression.regression
    small = Regression(min(own.hinges, _SHOCK_HINGES), own.iterations, own.rng, own.workers)
    calm, struck = ((inputs.compress(rows, 1), values[:, rows]) for rows in (~shocked, shocked))
    return Regimes(
        fit_continuation(regression, *calm, usual - int(shocked[:usual].sum()), sampling),
        fit_continuation(
            SharedRegression(small, regression.leading), *struck, len(struck[1][0]), sampling
        ),
        level + sampling.shock * np.array([-1.0, 1.0]),
    )


def fit_continuation(
    regression: Regression | SharedRegression,
    inputs: Array,
    values: Array,
    usual: int,
    sampling: SamplingPlan,
) -> Surface | ScaledFit:
    """The fit on the scale that suits the tails. See `Regression.fit` for `usual`."""
    if sampling.unit:
        scaled = np.arcsinh((values - sampling.level) / sampling.unit)
        model = regression.fit(inputs, scaled, usual)
        # A step beyond the targets is a factor here, which would compound from date to date.
        ends = model.output[2:].clip(np.min(scaled) - _BEYOND, np.max(scaled) + _BEYOND)
        model = replace(model, output=np.concatenate([model.output[:2], ends]))
        return ScaledFit(model, level=float(sampling.level), unit=float(sampling.unit))
    if not sampling.tail_proposals:
        return regression.fit(inputs, values, usual)
    gains = np.std(values - inputs[0])
    if isinstance(regression, SharedRegression) and has_shocks(np.vstack([values, inputs[:1]])):
        slopes = linear_fit_of(inputs, values)
        rest = values - slopes @ inputs
        # What the linear fit leaves must be of a usual size, or it would drown the usual rows.
        is_enough = not sampling.is_shock(rest.std(axis=1)).any()
        if is_enough and (len(values) > 1 or gains > _AS_GOOD * rest.std()):
            return with_linear_fit(regression.fit(inputs, rest), slopes, values)
    return regression.fit(inputs, values, usual)
