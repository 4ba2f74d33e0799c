"""The kinds of fitted continuation value, and how they are evaluated and stored.

`date_fit.py` chooses among them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.expansion.fitted.net import NetFit
from stopenv.regression.inputs import inputs, pooled
from stopenv.regression.surface import (
    Surface,
    arrays_of,
    is_unfitted,
    restored_surface,
    stored_surface,
)
from stopenv.regression.trees import Forest
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_SCALED = Schema("relative", "level", "unit", "knots", "chosen", "clock", surface="model")


@dataclass(frozen=True)
class ScaledFit:
    """A regression model of the continuation value, with transformed inputs or targets."""

    model: Surface
    relative: bool = False  # whether the target is the value less the reward
    # If `unit` is not 0, the target is `asinh((value - level) / unit)`, for values of many sizes.
    level: float = 0.0
    unit: float = 0.0
    knots: Array | None = None  # if given, the coordinates `pooled` at these are further inputs
    chosen: Array | None = None  # the inputs that the model takes, if not all
    clock: Array | None = None  # further inputs that give the date, for a model of all dates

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
    """Convert `values`, shape (modes, n), in place from a `ScaledFit`'s scale to rewards' units."""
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
    """The reward plus the gain from continuing, which a `forest` of all dates predicts."""

    forest: Forest
    date: int

    def __call__(self, inputs: Array) -> Array:
        return inputs[0] + self.forest(np.vstack([inputs, np.full(inputs.shape[1], self.date)]))


Fit: TypeAlias = Surface | ScaledFit | Regimes | NetFit | GainFit


def continuation_value(fit: Fit, process: Process, t: int, reward: Array, seen: Array) -> Array:
    """The values of `fit` at date `t`, given the rewards and the observed columns."""
    return fit(inputs_of(fit, process, t, reward, seen))


def inputs_of(fit: Fit, process: Process, t: int, reward: Array, seen: Array) -> Array:
    """The inputs that `fit` takes, shape (k, n)."""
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
