"""Stopping a fractional Brownian motion, whose future depends on its whole past."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Problem
from stopenv.toolkit import Array, Checked, Traits, kernel

_FORECASTS = 9  # the number of lags whose forecasts are features


@dataclass
class FractionalBrownian(Checked, Problem):
    """Stop a fractional Brownian motion on [0, 1], and earn its value.

    The future of the motion `W` depends on its whole past. So column `s` of the state is
    `E[W_s | F_t]`, which is the history up to today and the forecast after it. That conditions
    inner samples on the whole history. An observation is `[date, reward, *state]`, with
    `horizon + 1` columns of state.

    Parameters
    ----------
    hurst : float, default 0.1
        The Hurst exponent, above 0 and at most 1. A value of 0.5 gives a Brownian motion.
    horizon : int, default 100
        The number of equal steps that divide [0, 1], from 0 to 2,000.

    Notes
    -----
    Becker, Cheridito and Jentzen give 1.048 to 1.049 for the defaults, and values at four other
    exponents. The value is exactly 0 for `hurst=0.5`, and 0.39495 for `hurst=1`.

    References
    ----------
    Becker, Cheridito and Jentzen, "Deep optimal stopping" (2019), Table 4.
    """

    hurst: Annotated[float, Field(gt=0, le=1)] = 0.1
    horizon: Annotated[int, Field(ge=0, le=2_000)] = 100

    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        steps, power = self.horizon, 2 * self.hurst
        self.coordinate_names = [f"forecast for date {t}" for t in range(steps + 1)]
        lags = np.abs(np.arange(steps)[:, None] - np.arange(steps))
        covariance = ((lags + 1) ** power - 2 * lags**power + np.abs(lags - 1) ** power) / 2
        if self.hurst > 1 - 1e-6:  # a straight line: the first step says everything
            factor = np.outer(np.ones(steps), np.arange(steps) == 0)
        else:
            factor = np.linalg.cholesky(covariance)
        # Row t: how the shock between dates t and t + 1 moves each later forecast.
        self._impact = np.cumsum(factor, axis=0).T / max(steps, 1) ** self.hurst
        self._lags = np.geomspace(1, max(steps, 1), _FORECASTS).round().astype(int)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, self.horizon + 1), order="F")

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        rows = np.ascontiguousarray(state.T)
        _add_outer(rows[t + 1 :], self._impact[t, t:].copy(), rng.standard_normal(len(state)))
        return rows.T

    def reward(self, t: int, state: Array) -> Array:
        return state[:, t]

    def features(self, t: int, seen: Array) -> Array:
        """The forecast gain at lags from tomorrow to the horizon."""
        return (seen.T[np.minimum(t + self._lags, self.horizon)] - seen[:, t]).T


@kernel
def _add_outer(rows: Array, impact: Array, shocks: Array) -> None:
    for s in range(len(rows)):
        weight = impact[s]
        for i in range(len(shocks)):
            rows[s, i] += weight * shocks[i]
