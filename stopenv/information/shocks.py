"""What a stop pays after a rare event, which is learned from importance-sampled episodes."""

from dataclasses import replace

import numpy as np

from stopenv.information.forecast import Forecast, fit_forecast
from stopenv.regression.surface import Surface
from stopenv.runtime.states import Array

_EXPLAINED = 0.9  # the share of the shocks' mean square that the linear fits must explain


def forecast_with_shocks(
    usual: tuple[Array, Array, Array],
    shocked: tuple[Array, Array],
    dates: int,
    rng: np.random.Generator,
) -> Forecast | None:
    """A forecast of the `usual` rows, plus a linear fit at each date for the `shocked` ones.

    The linear fit is in the inputs that only a shock moves, such as a flag. The result is None if
    those do not explain the shocks. Rows are as `fit_forecast` takes them.
    """
    (inputs, gains), at_rest = shocked, usual[0][:, :1]
    moves = (inputs - at_rest) * (np.ptp(usual[0], axis=1, keepdims=True) == 0)
    if not moves.any():
        return None
    base = fit_forecast(*usual, dates, rng, with_linear_fits=False)
    slopes, left, whole = {}, 0.0, 0.0
    for t in np.unique(inputs[0]).astype(int).tolist():
        rows = inputs[0] == t
        shocks = gains[rows] - base(t, np.ascontiguousarray(inputs[:, rows]))
        slopes[t] = np.linalg.lstsq(moves[:, rows].T, shocks, rcond=1e-9)[0]
        slopes[t] *= moves[:, rows].any(axis=1)  # rounding must not give the others a slope
        left += np.sum((shocks - slopes[t] @ moves[:, rows]) ** 2)
        whole += np.sum(shocks**2)
    if left > (1 - _EXPLAINED) * whole:
        return None
    reach = 2 * float(np.abs(gains - np.median(usual[1])).max())
    models = [
        _with_slopes(
            base.models[which], slopes[min(slopes, key=lambda s: abs(s - t))], at_rest, reach
        )
        for t, which in enumerate(base.which)
    ]
    limits = np.tile([-np.inf, np.inf], (dates, 1))
    return replace(base, models=models, which=np.arange(dates), limits=limits)


def _with_slopes(model: Surface, slopes: Array, at_rest: Array, reach: float) -> Surface:
    """`model` plus these `slopes` on the distance from `at_rest`, with limits wider by `reach`."""
    moved, (level, deviation, least, greatest) = np.flatnonzero(slopes), model.output
    centre, inverse_scale = model.centre.copy(), model.inverse_scale.copy()
    weights, deviation = model.weights.copy(), deviation or 1.0
    centre[moved], inverse_scale[moved], weights[:, moved] = at_rest[moved, 0], 1.0, 0.0
    weights[0, moved] = slopes[moved] / deviation
    output = np.array([level, deviation, least - reach, greatest + reach])
    return replace(
        model, centre=centre, inverse_scale=inverse_scale, weights=weights, output=output
    )
