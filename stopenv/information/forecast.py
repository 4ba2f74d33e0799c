"""What one way of stopping is expected to pay, as a function of what has been seen.

A *gain* is what a stop pays on top of what the episode has been paid so far.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.regression.least_squares import Regression
from stopenv.regression.surface import (
    ModelArrays,
    Surface,
    arrays_of,
    model_values,
    restored_surface,
    stored_surface,
)
from stopenv.regression.threshold import tuned_threshold
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

_EXACT = 3e-6  # the relative error of an exact fit; single-precision observations allow no less
_FEWEST = 50  # the fewest rows for which a date gets its own model
_POOLED_ROWS = 120_000  # about the most rows for a model that all dates share
_MOST_LEVELS = 4_096  # the most recurring gains that a forecast may be snapped to
_HINGES, _ITERATIONS = 12, 4  # the size of each regression model, and the steps of its fit
# A linear fit counts as exact only with this many rows, and this many more than its rank.
_FEWEST_EXACT, _SPARE_ROWS = 8, 4
# A linear fit is solved on about this many rows, plus some for each input, and checked on all.
_LINEAR_ROWS, _ROWS_PER_INPUT = 2_000, 20
_HELD_OUT_EVERY = 4  # one path in this many is held out, to choose among the models
_EVIDENCE = 1.5  # the standard errors by which a less pooled model must win
_SCHEMA = Schema("which", "limits", "levels", "reach", planes="linear_fits", surfaces="models")


@dataclass(frozen=True)
class Forecast:
    """The expected gain at each date: a linear fit if that is exact, or else a regression model.

    Values are kept within the date's `limits`, and snapped to one of the `levels` that recur, such
    as an option's 0, if it lies within `reach`.
    """

    linear_fits: Array  # (dates, inputs + 1)
    models: list[Surface]
    which: Array  # (dates,): a model, or -1 for the linear fit
    limits: Array  # (dates, 2)
    levels: Array
    reach: float

    def __call__(self, t: int, inputs: Array) -> Array:
        """The gains, shape (n,), at `inputs`, shape (k, n), whose first row is the date."""
        if t not in self._by_date:
            model = self.models[self.which[t]] if self.which[t] >= 0 else None
            self._by_date[t] = (
                self.linear_fits[t].copy(),
                model and arrays_of(model),
                self.limits[t].copy(),
            )
        linear, model, limits = self._by_date[t]
        if len(inputs) != len(linear) - 1 or (
            model and len(inputs) != len(model[1]) - len(model[0])
        ):
            raise ValueError("a forecast does not fit its inputs")
        return _forecast(
            np.ascontiguousarray(inputs), linear, model, limits, self.levels, self.reach
        )

    @cached_property
    def _by_date(self) -> dict[int, tuple[Array, Any, Array]]:
        return {}

    def export(self) -> dict[str, Any]:
        return _SCHEMA.stored(self) | {"surfaces": list(map(stored_surface, self.models))}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Forecast":
        models = list(map(restored_surface, stored["surfaces"]))
        return cls(**_SCHEMA.fields(stored | {"surfaces": models}))


@kernel
def _forecast(
    inputs: Array,
    linear: Array,
    model: ModelArrays | None,
    limits: Array,
    levels: Array,
    reach: float,
) -> Array:
    if model is not None:
        values = model_values(inputs, model, False)
    else:
        values = np.zeros(inputs.shape[1])
        for k in range(len(inputs)):
            for i in range(len(values)):
                values[i] += linear[k] * inputs[k, i]
    for i in range(len(values)):
        value = min(max(values[i] + (linear[-1] if model is None else 0.0), limits[0]), limits[1])
        nearest = _nearest_level(levels, value) if reach and len(levels) else value
        values[i] = nearest if abs(nearest - value) <= reach else value
    return values


@kernel
def _nearest_level(levels: Array, value: float) -> Any:
    low, size = 0, len(levels)
    while size > 1:
        half = size // 2
        is_past = (levels[low + half - 1] + levels[low + half]) / 2 < value
        low, size = low + half * is_past, size - half
    return levels[low]


@kernel
def _nearest(levels: Array, values: Array) -> Array:
    result = np.empty(len(values))
    for i in range(len(values)):
        result[i] = _nearest_level(levels, values[i])
    return result


def fit_forecast(
    inputs: Array,
    gains: Array,
    paths: Array,
    dates: int,
    rng: np.random.Generator,
    with_linear_fits: bool = True,
) -> Forecast:
    """The forecast of `gains`, shape (rows,), from `inputs`, shape (k, rows).

    The first input is the date. The rows are sorted by their `paths`.
    """
    linear_fits, which = np.zeros((dates, len(inputs) + 1)), np.full(dates, -1)
    limits = np.tile([-np.inf, np.inf], (dates, 1))
    if not len(gains):
        return Forecast(linear_fits, [], which, limits, np.empty(0), 0.0)
    tolerance = _EXACT * np.abs(gains).max()
    by_date = _rows_by_date(inputs[0], dates)
    everywhere, inexact = with_linear_fits and _exact_linear_fit(inputs, gains, tolerance), []
    for t, rows in enumerate(by_date):
        exact = with_linear_fits and (
            everywhere or _exact_linear_fit(inputs[:, rows], gains[rows], tolerance)
        )
        if exact:
            linear_fits[t], limits[t] = exact
        else:
            inexact.append(t)
    models: list[Surface] = []
    if inexact:
        models, which[inexact] = _regression_models(inputs, gains, paths, inexact, by_date, rng)
        limits[inexact] = _floor_and_cap(gains)

    forecast = Forecast(linear_fits, models, which, limits, np.empty(0), 0.0)
    values, counts = np.unique(gains, return_counts=True)
    common = np.argsort(-counts)[:_MOST_LEVELS]
    levels = np.sort(values[common[counts[common] > 1]])
    if not len(levels):
        return forecast
    fitted = np.empty(len(gains))
    for t, rows in enumerate(by_date):
        fitted[rows] = forecast(t, np.ascontiguousarray(inputs[:, rows]))
    nearest = _nearest(levels, fitted)
    saved = (fitted - gains) ** 2 - (nearest - gains) ** 2
    reach = tuned_threshold(np.abs(nearest - fitted), saved)
    return replace(forecast, levels=levels, reach=max(reach, float(tolerance)))


def _rows_by_date(dates: Array, count: int) -> list[Array]:
    order = np.argsort(dates, kind="stable")
    return np.split(order, np.searchsorted(dates[order], np.arange(1, count)))


def _floor_and_cap(gains: Array) -> tuple[float, float]:
    """The floor and the cap of the gains: the extremes if they recur, and otherwise infinite."""
    low, high = gains.min(), gains.max()
    return (
        low if np.sum(gains == low) > 1 else -np.inf,
        high if np.sum(gains == high) > 1 else np.inf,
    )


def _exact_linear_fit(
    inputs: Array, gains: Array, tolerance: float
) -> tuple[Array, tuple[float, float]] | None:
    """A linear fit that gives every gain, perhaps once it is cut off at a floor or a cap."""
    if len(gains) < _FEWEST_EXACT:
        return None
    low, high = _floor_and_cap(gains)
    for limits in dict.fromkeys([(-np.inf, np.inf), (low, np.inf), (-np.inf, high), (low, high)]):
        inside = np.flatnonzero((gains > limits[0]) & (gains < limits[1]))
        inside = inside[:: 1 + len(inside) // (_LINEAR_ROWS + _ROWS_PER_INPUT * len(inputs))]
        if not len(inside):
            continue
        x, y = inputs[:, inside].T, gains[inside]
        centre, size = x.mean(axis=0), np.abs(x).max(axis=0) + 1e-300
        moving = np.ptp(x, axis=0) > 0
        slopes, _, rank, _ = np.linalg.lstsq((x - centre) * moving / size, y - y.mean(), 1e-10)
        slopes = slopes * moving / size
        linear = np.append(slopes, y.mean() - centre @ slopes)
        errors = np.clip(slopes @ inputs + linear[-1], *limits) - gains
        if len(y) >= rank + _SPARE_ROWS and np.abs(errors).max() <= tolerance:
            return linear, limits
    return None


def _regression_models(
    inputs: Array,
    gains: Array,
    paths: Array,
    dates: list[int],
    by_date: list[Array],
    rng: np.random.Generator,
) -> tuple[list[Surface], list[int]]:
    """The regression models for these `dates`, and the index of each date's model.

    One model serves all dates, with or without the date as an input, or each has its own, whichever
    is best on held-out paths. Pooling averages the noise of random rewards, so the others must beat
    it clearly.
    """
    undated = np.vstack([np.zeros(len(gains)), inputs[1:]])
    # Dates with an exact linear fit still lend their rows to dates that have few.
    scarce = any(len(by_date[t]) < _FEWEST for t in dates)
    pool = np.arange(len(gains)) if scarce else np.sort(np.concatenate([by_date[t] for t in dates]))
    pool = pool[rng.random(len(pool)) * len(pool) < _POOLED_ROWS]

    def fit(x: Array, rows: Array, regression: Regression) -> Surface:
        return regression.fit(np.ascontiguousarray(x[:, rows]), gains[rows])

    def pooled(x: Array, usable: Array) -> tuple[list[Surface], list[int]]:
        regression = Regression(_HINGES, _ITERATIONS, rng, Workers())
        return [fit(x, pool[usable[pool]], regression)], [0] * len(dates)

    def separate(usable: Array) -> tuple[list[Surface], list[int]]:
        models, which = pooled(inputs, usable) if scarce else ([], [0] * len(dates))
        regression = Regression(_HINGES, _ITERATIONS, rng, Workers())
        for i, t in reversed(list(enumerate(dates))):
            if len(by_date[t]) >= _FEWEST:
                which[i] = len(models)
                models.append(fit(inputs, by_date[t][usable[by_date[t]]], regression))
        return models, which

    methods = [lambda usable: pooled(undated, usable), lambda u: pooled(inputs, u), separate]
    held_out = paths % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1
    if min(held_out[pool].sum(), (~held_out[pool]).sum()) < _FEWEST:
        return pooled(inputs, np.ones(len(gains), bool))
    best, least = methods[0], None
    for method in methods:
        losses = np.zeros(paths[-1] + 1)
        models, which = method(~held_out)
        for t, index in zip(dates, which, strict=True):
            rows = by_date[t][held_out[by_date[t]]]
            errors = models[index](np.ascontiguousarray(inputs[:, rows])) - gains[rows]
            losses += np.bincount(paths[rows], errors**2, len(losses))
        if least is None or np.sum(least - losses) > _EVIDENCE * np.linalg.norm(least - losses):
            best, least = method, losses
    return best(np.ones(len(gains), bool))
