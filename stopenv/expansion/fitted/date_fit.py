"""Fitting the continuation value of one date, with the kind of model that suits its targets."""

from dataclasses import replace

import numpy as np

from stopenv.expansion.fitted.continuation import Fit, Regimes, ScaledFit
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.shocks import has_shocks, linear_fit_of, with_linear_fit
from stopenv.regression.surface import Surface, Surfaces
from stopenv.runtime.states import Array
from stopenv.sampling.importance.plan import SamplingPlan

# A linear fit in double precision is used only if it leaves residuals this many times smaller than
# subtracting the reward does.
_AS_GOOD = 3.0
_BEYOND = 0.1  # how far a fit on the log scale may pass its targets
# The fewest rows after a rare event that get their own fit, and its hinges.
_FEWEST_SHOCKS, _SHOCK_HINGES = 4, 4
_EXACT = 1e-9  # the relative error within which an input counts as the continuation value
# The scale of that input, as a multiple of its size, so that it never counts as out of range.
_REACH = 1e12


def exact_input(inputs: Array, values: Array) -> ScaledFit | None:
    """A fit that returns the last input, if that equals the continuation value on every row.

    An env with an exact belief state shows its continuation value in this way. A regression on it
    would err in states that training had not met.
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
    """Fit one date. Rows whose reward shows a rare event get a small fit of their own.

    In a single fit those rows either swamp the usual ones, or get so little weight that their value
    is extrapolated. An error there is multiplied by the size of the event at every earlier date.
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
    """Fit `values`, on a scale that suits any rare events. See `Regression.fit` for `usual`."""
    if sampling.unit:
        scaled = np.arcsinh((values - sampling.level) / sampling.unit)
        model = regression.fit(inputs, scaled, usual)
        # On a log scale, extrapolation errs by a factor, which would compound from date to date.
        ends = model.output[2:].clip(np.min(scaled) - _BEYOND, np.max(scaled) + _BEYOND)
        model = replace(model, output=np.concatenate([model.output[:2], ends]))
        return ScaledFit(model, level=float(sampling.level), unit=float(sampling.unit))
    if not sampling.tail_proposals:
        return regression.fit(inputs, values, usual)
    gains = np.std(values - inputs[0])
    if isinstance(regression, SharedRegression) and has_shocks(np.vstack([values, inputs[:1]])):
        slopes = linear_fit_of(inputs, values)
        rest = values - slopes @ inputs
        # What the linear fit leaves must be of a usual size, or it would swamp the usual rows.
        is_enough = not sampling.is_shock(rest.std(axis=1)).any()
        if is_enough and (len(values) > 1 or gains > _AS_GOOD * rest.std()):
            return with_linear_fit(regression.fit(inputs, rest), slopes, values)
    return regression.fit(inputs, values, usual)
