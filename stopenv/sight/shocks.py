"""What a stop pays after a rare event, which plain episodes meet too seldom to learn."""

from dataclasses import replace

import numpy as np

from stopenv.regression.surface import Surface
from stopenv.runtime.states import Array
from stopenv.sight.forecast import Forecast, fit_forecast

_EXPLAINED = 0.9  # of the shocks' mean square


def forecast_with_shocks(
    usual: tuple[Array, Array, Array],
    shocked: tuple[Array, Array],
    dates: int,
    rng: np.random.Generator,
) -> Forecast | None:
    """A forecast of the `usual` rows, plus a plane for each date that gives the `shocked` ones.

    The plane is in the inputs that only a shock moves, such as a flag; None if those do not explain
    it. Rows are as `fit_forecast` takes them.
    """
    (inputs, gains), at_rest = shocked, usual[0][:, :1]
    moves = (inputs - at_rest) * (np.ptp(usual[0], axis=1, keepdims=True) == 0)
    if not moves.any():
        return None
    base = fit_forecast(*usual, dates, rng, with_planes=False)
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
    surfaces = [
        _tilted(base.surfaces[which], slopes[min(slopes, key=lambda s: abs(s - t))], at_rest, reach)
        for t, which in enumerate(base.which)
    ]
    limits = np.tile([-np.inf, np.inf], (dates, 1))
    return replace(base, surfaces=surfaces, which=np.arange(dates), limits=limits)


def _tilted(surface: Surface, slopes: Array, at_rest: Array, reach: float) -> Surface:
    """It is unchanged where the inputs with a slope are at rest. Its limits widen by `reach`."""
    moved, (level, spread, least, greatest) = np.flatnonzero(slopes), surface.output
    centre, inverse_scale = surface.centre.copy(), surface.inverse_scale.copy()
    weights, spread = surface.weights.copy(), spread or 1.0
    centre[moved], inverse_scale[moved], weights[:, moved] = at_rest[moved, 0], 1.0, 0.0
    weights[0, moved] = slopes[moved] / spread
    output = np.array([level, spread, least - reach, greatest + reach])
    return replace(
        surface, centre=centre, inverse_scale=inverse_scale, weights=weights, output=output
    )
