"""A policy that compares the reward with a fitted continuation value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from stopenv.policies.unfitted import is_asked_by_user, warn_of_unfitted
from stopenv.problems.simulator import REWARD, Simulator
from stopenv.problems.tails.plan import Tails
from stopenv.regression.inputs import inputs, pooled
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.shocks import has_shocks, plane_of, with_plane
from stopenv.regression.surface import Surface, is_unfitted, restored_surface, stored_surface
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_AS_GOOD = 3.0  # times what a plane leaves; up to that, taking off the reward is the quicker way
_BEYOND = 0.1  # how far a fit on the log scale may pass its targets
_FEWEST_SHOCKS, _SHOCK_HINGES = 4, 4  # shocked rows are few, so their fit is small
_SCALED = Schema("relative", "level", "unit", "knots", "chosen", "clock", **{"surface": "surface"})


@dataclass(frozen=True)
class Waiting:
    """The value of waiting, fitted on a scale that suits it.

    With a `unit` that is `asinh((value - level) / unit)`, for values of many magnitudes. If it is
    `relative`, the reward is taken off first, for rewards that jump far more than the two differ.
    With `knots`, the surface also takes the coordinates pooled at them. It may take only the
    `chosen` inputs. With a `clock` it serves every date, and takes these measures of time too.
    """

    surface: Surface
    relative: bool = False
    level: float = 0.0
    unit: float = 0.0
    knots: Array | None = None
    chosen: Array | None = None
    clock: Array | None = None

    def __call__(self, inputs: Array) -> Array:
        values = self.surface(self.surface_inputs(inputs))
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

    usual: Surface | Waiting
    shocked: Surface | Waiting
    band: Array  # (2,)

    def __call__(self, inputs: Array) -> Array:
        values = self.usual(inputs)
        if (shocked := (inputs[0] < self.band[0]) | (inputs[0] > self.band[1])).any():
            values[..., shocked] = self.shocked(np.ascontiguousarray(inputs[:, shocked]))
        return values


Fit: TypeAlias = Surface | Waiting | Regimes


def value_of_waiting(fit: Fit, simulator: Simulator, t: int, reward: Array, seen: Array) -> Array:
    return fit(_inputs_of(fit, simulator, t, reward, seen))


def _inputs_of(fit: Fit, simulator: Simulator, t: int, reward: Array, seen: Array) -> Array:
    x = inputs(simulator, t, reward, seen)
    if isinstance(fit, Waiting) and fit.knots is not None:
        return np.vstack([x, pooled(seen[:, : simulator.coordinates], fit.knots)])
    return x


def _unfitted(fit: Fit, inputs: Array) -> Array:
    if isinstance(fit, Regimes):
        return _unfitted(fit.usual, inputs) & _unfitted(fit.shocked, inputs)
    if not isinstance(fit, Waiting):
        return is_unfitted(fit, inputs)
    if fit.chosen is not None and not fit.surface.inverse_scale.any():  # it ignores the state
        return np.zeros(inputs.shape[1], bool)
    return is_unfitted(fit.surface, fit.surface_inputs(inputs))


@dataclass(frozen=True)
class Rule:
    """Stop when `Z_t` is above `floor` and within `thresholds[t]` of the continuation value.

    With several rights, that is the continuation value which a use gives up.
    """

    continuation: Mapping[int, Fit]
    thresholds: Array
    floor: float

    def margins(self, simulator: Simulator, t: int, observations: Array) -> Array:
        reward, rights = observations[:, REWARD], simulator.rights
        if t < simulator.horizon:
            seen = simulator.seen_in(observations)
            x = _inputs_of(fit := self.continuation[t], simulator, t, reward, seen)
            prices = rights.prices(t, np.atleast_2d(fit(x)), self.floor, self.thresholds[t])
            if is_asked_by_user():  # at the floor, the decision does not rest on the fit
                unfitted = _unfitted(fit, x) & (reward > rights.floors(self.floor).min())
                if unfitted.any():
                    warn_of_unfitted(t, seen[unfitted.argmax(), : simulator.coordinates])
        else:
            prices = rights.prices(t, np.zeros((rights.modes, len(reward))), self.floor)
        return reward - rights.at_level(prices, observations)

    def export(self) -> dict[str, Any]:
        surfaces = [_exported(fit) for _, fit in sorted(self.continuation.items())]
        return {"continuation": surfaces, "thresholds": self.thresholds, "floor": self.floor}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rule":
        surfaces = dict(enumerate(map(_restored, stored["continuation"])))
        return cls(surfaces, stored["thresholds"], float(stored["floor"]))


def _exported(fit: Fit) -> dict[str, Any]:
    if isinstance(fit, Regimes):
        return {"usual": _exported(fit.usual), "shocked": _exported(fit.shocked), "band": fit.band}
    if isinstance(fit, Waiting):
        return _SCALED.stored(fit) | {"surface": stored_surface(fit.surface)}
    return stored_surface(fit)


def _restored(stored: dict[str, Any]) -> Any:
    if "band" in stored:
        return Regimes(_restored(stored["usual"]), _restored(stored["shocked"]), stored["band"])
    if "surface" in stored:
        parts: dict[str, Any] = {"surface": restored_surface(stored["surface"])}
        return Waiting(**_SCALED.fields(stored | parts))
    return restored_surface(stored)


def margins(rewards: Array, waiting: Array, floor: float) -> Array:
    """The reward less the value of waiting, which is never under the least final reward."""
    return rewards - np.maximum(waiting, floor)


def fit_regimes(
    regression: SharedRegression, inputs: Array, values: Array, usual: int, tails: Tails
) -> Fit:
    """As `fit_waiting`, with a small fit of its own for the rows whose reward is a shock.

    In one fit those rows either drown the usual ones, or get so little weight that their value is
    extrapolated. An error there is multiplied by the size of the shock at every earlier date.
    """
    level = float(np.median(inputs[0, :usual]))
    shocked = tails.is_shock(inputs[0] - level)
    if tails.unit or shocked.sum() < _FEWEST_SHOCKS or 2 * shocked[:usual].sum() > usual:
        return fit_waiting(regression, inputs, values, usual, tails)
    own = regression.regression
    small = Regression(min(own.hinges, _SHOCK_HINGES), own.iterations, own.rng, own.workers)
    calm, struck = ((inputs.compress(rows, 1), values[:, rows]) for rows in (~shocked, shocked))
    return Regimes(
        fit_waiting(regression, *calm, usual - int(shocked[:usual].sum()), tails),
        fit_waiting(SharedRegression(small, regression.leading), *struck, len(struck[1][0]), tails),
        level + tails.shock * np.array([-1.0, 1.0]),
    )


def fit_waiting(
    regression: Regression | SharedRegression,
    inputs: Array,
    values: Array,
    usual: int,
    tails: Tails,
) -> Surface | Waiting:
    """The value of waiting, on the scale that suits the tails. See `Regression.fit` for `usual`."""
    if tails.unit:
        scaled = np.arcsinh((values - tails.level) / tails.unit)
        surface = regression.fit(inputs, scaled, usual)
        # A step beyond the targets is a factor here, which would compound from date to date.
        ends = surface.output[2:].clip(np.min(scaled) - _BEYOND, np.max(scaled) + _BEYOND)
        surface = replace(surface, output=np.concatenate([surface.output[:2], ends]))
        return Waiting(surface, level=float(tails.level), unit=float(tails.unit))
    if not tails.stretches:
        return regression.fit(inputs, values, usual)
    gains = np.std(values - inputs[0])
    if isinstance(regression, SharedRegression) and has_shocks(np.vstack([values, inputs[:1]])):
        slopes = plane_of(inputs, values)
        rest = values - slopes @ inputs
        # What the plane leaves must be of a usual size, or it would drown the usual rows.
        is_enough = not tails.is_shock(rest.std(axis=1)).any()
        if is_enough and (len(values) > 1 or gains > _AS_GOOD * rest.std()):
            return with_plane(regression.fit(inputs, rest), slopes, values)
    if values.size == len(inputs[0]) and gains < np.std(values) / 4 and not tails.is_shock(gains):
        return Waiting(regression.fit(inputs, values - inputs[0]), relative=True)
    return regression.fit(inputs, values, usual)
