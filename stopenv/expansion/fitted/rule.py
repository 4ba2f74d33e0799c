"""A policy that compares the reward with a fitted continuation value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from stopenv.core import bellman
from stopenv.core.graph import CONTINUE, STOP
from stopenv.core.policy import Policy
from stopenv.core.process import REWARD, Process
from stopenv.policies.unfitted import asked_by_user, warn_of_unfitted
from stopenv.regression.inputs import inputs, pooled
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.shocks import has_shocks, linear_fit_of, with_linear_fit
from stopenv.regression.surface import Surface, is_unfitted, restored_surface, stored_surface
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array
from stopenv.sampling.importance.plan import SamplingPlan

_AS_GOOD = (
    3.0  # times what a linear fit leaves; up to that, taking off the reward is the quicker way
)
_BEYOND = 0.1  # how far a fit on the log scale may pass its targets
_FEWEST_SHOCKS, _SHOCK_HINGES = 4, 4  # shocked rows are few, so their fit is small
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
        values = self.model(self.surface_inputs(inputs))
        if self.unit:
            values = self.level + self.unit * np.sinh(values)
        return values + inputs[0] if self.relative else values

    def surface_inputs(self, inputs: Array) -> Array:
        x = inputs if self.chosen is None else inputs[self.chosen]
        if self.clock is not None:
            x = np.vstack([x, np.repeat(self.clock[:, None], x.shape[1], axis=1)])
        return x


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


Fit: TypeAlias = Surface | ScaledFit | Regimes


def continuation_value(fit: Fit, simulator: Process, t: int, reward: Array, seen: Array) -> Array:
    return fit(_inputs_of(fit, simulator, t, reward, seen))


def _inputs_of(fit: Fit, simulator: Process, t: int, reward: Array, seen: Array) -> Array:
    x = inputs(simulator, t, reward, seen)
    if isinstance(fit, ScaledFit) and fit.knots is not None:
        return np.vstack([x, pooled(seen[:, : simulator.coordinates], fit.knots)])
    return x


def _unfitted(fit: Fit, inputs: Array) -> Array:
    if isinstance(fit, Regimes):
        return _unfitted(fit.usual, inputs) & _unfitted(fit.shocked, inputs)
    if not isinstance(fit, ScaledFit):
        return is_unfitted(fit, inputs)
    if fit.chosen is not None and not fit.model.inverse_scale.any():  # it ignores the state
        return np.zeros(inputs.shape[1], bool)
    return is_unfitted(fit.model, fit.surface_inputs(inputs))


@dataclass(frozen=True)
class Rule:
    """Stop when `Z_t` is above `floor` and within `thresholds[t]` of the continuation value.

    With several modes, that is the continuation value which the action gives up.
    """

    continuation: Mapping[int, Fit]
    thresholds: Array
    floor: float

    def margins(self, simulator: Process, t: int, observations: Array) -> Array:
        """By how much each row prefers to act, shape (n,). It is positive where it does."""
        return decisions(self, simulator, t, observations)[1]

    def export(self) -> dict[str, Any]:
        models = [_exported(fit) for _, fit in sorted(self.continuation.items())]
        return {"continuation": models, "thresholds": self.thresholds, "floor": self.floor}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rule":
        models = dict(enumerate(map(_restored, stored["continuation"])))
        return cls(models, stored["thresholds"], float(stored["floor"]))


def decisions(rule: Rule, process: Process, t: int, observations: Array) -> tuple[Array, Array]:
    """The action that `rule` takes in each row of `observations`, and its margin."""
    graph, reward = process.graph, observations[:, REWARD]
    edges, rewards = graph.edges(t).above(rule.floor), graph.rewards_in(t, observations)
    later, bonus = np.zeros((graph.modes, len(reward))), 0.0
    if t < process.horizon:
        fit, seen = rule.continuation[t], process.seen_in(observations)
        x = _inputs_of(fit, process, t, reward, seen)
        later, bonus = np.atleast_2d(fit(x)), float(rule.thresholds[t])
        if asked_by_user.get():  # at the floor, the decision does not rest on the fit
            unfitted = _unfitted(fit, x) & (
                reward > edges.floors[STOP:, : graph.choosing_modes].min()
            )
            if unfitted.any():
                warn_of_unfitted(t, seen[unfitted.argmax(), : process.coordinates])
    modes = graph.modes_in(observations)[None]
    actions, margins = bellman.decide(*edges, np.ascontiguousarray(rewards), later, modes, bonus)
    return actions[0], margins[0]


def policy_of(rule: Rule, process: Process, n: int) -> Policy:
    """The rule at play on `n` episodes of the process that it was fitted to."""

    def decide(t: int, episodes: Array, observations: Array, state: None) -> Array:
        actions = decisions(rule, process, t, observations)[0]
        # An estimate of the reward is that of the stop which looks best, whichever that is.
        return actions != CONTINUE if process.information.estimates_reward else actions

    return Policy(decide, process.graph, n, process.information, process.observation_size)


def _exported(fit: Fit) -> dict[str, Any]:
    if isinstance(fit, Regimes):
        return {"usual": _exported(fit.usual), "shocked": _exported(fit.shocked), "band": fit.band}
    if isinstance(fit, ScaledFit):
        return _SCALED.stored(fit) | {"surface": stored_surface(fit.model)}
    return stored_surface(fit)


def _restored(stored: dict[str, Any]) -> Any:
    if "band" in stored:
        return Regimes(_restored(stored["usual"]), _restored(stored["shocked"]), stored["band"])
    if "surface" in stored:
        parts: dict[str, Any] = {"surface": restored_surface(stored["surface"])}
        return ScaledFit(**_SCALED.fields(stored | parts))
    return restored_surface(stored)


def margins(rewards: Array, waiting: Array, floor: float) -> Array:
    """The reward less the continuation value, which is never under the least final reward."""
    return rewards - np.maximum(waiting, floor)


def fit_regimes(
    regression: SharedRegression, inputs: Array, values: Array, usual: int, sampling: SamplingPlan
) -> Fit:
    """As `fit_continuation`, with a small fit of its own for the rows whose reward is a shock.

    In one fit those rows either drown the usual ones, or get so little weight that their value is
    extrapolated. An error there is multiplied by the size of the shock at every earlier date.
    """
    level = float(np.median(inputs[0, :usual]))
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
    """The continuation value, on the scale that suits the tails. See `Regression.fit` for `usual`."""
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
    if (
        values.size == len(inputs[0])
        and gains < np.std(values) / 4
        and not sampling.is_shock(gains)
    ):
        return ScaledFit(regression.fit(inputs, values - inputs[0]), relative=True)
    return regression.fit(inputs, values, usual)
