"""An option under rough volatility (Bayer, Friz and Gatheral 2016)."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Problem, StopEnvError
from stopenv.toolkit import Array, Checked, NonNegative, Positive, Traits
from stopenv_envs.markets import Correlation, Kind, Rate, Volatility, Years, payoff

_MOST_STEPS = 2_000  # the state grows with the steps, and the kernel's matrix with their square
_FORECASTS = 7  # the number of lags whose forecast volatilities are features


@dataclass
class RoughBergomi(Checked, Problem):
    """A Bermudan put or call in the rough Bergomi model of volatility.

    The variance is `xi * exp(eta * Y - eta^2 Var(Y) / 2)` for a Volterra process `Y`, which is
    simulated by the hybrid scheme. The reward is the option's payoff, discounted to date 0.

    The decision maker sees the driving noise. The state is the price, and then `Y` at every step of
    the simulation: its past values, and its forecasts for the later steps. That conditions inner
    samples on the whole history. An observation is `[date, reward, price, *forecasts]`.

    Parameters
    ----------
    kind : {"put", "call"}, default "put"
        The kind of option.
    spot : float, default 100.0
        The price at date 0, above 0.
    strike : float, default 110.0
        The strike price, at least 0.
    rate : float, default 0.05
        The risk-free rate, continuously compounded per year, from -1 to 1.
    hurst : float, default 0.07
        The Hurst exponent of `Y`, above 0 and at most 0.5.
    eta : float, default 1.9
        The volatility of the variance, from 0 to 5.
    rho : float, default -0.9
        The correlation between the shocks of the price and of the variance, from -1 to 1.
    xi : float, default 0.09
        The flat forward variance, from 0 to 25.
    maturity : float, default 1.0
        The time to the last exercise date in years, from 0 to 100.
    horizon : int, default 12
        The last date, from 0 to 2,000. The exercise dates are evenly spaced from 0 to `maturity`,
        and include both.
    substeps : int, default 10
        The number of simulation steps between two dates, at least 1. `horizon * substeps` may be at
        most 2,000.

    Notes
    -----
    For the defaults, a small run of Pelizzari's signature code gave 13.18 to 13.76.

    References
    ----------
    - Bayer, Friz and Gatheral (2016), for the model.
    - Pelizzari's signature code, for the known value.
    """

    kind: Kind = "put"
    spot: Positive = 100.0
    strike: NonNegative = 110.0
    rate: Rate = 0.05
    hurst: Annotated[float, Field(gt=0, le=0.5)] = 0.07
    eta: Volatility = 1.9
    rho: Correlation = -0.9
    xi: Annotated[float, Field(ge=0, le=25)] = 0.09
    maturity: Years = 1.0
    horizon: Annotated[int, Field(ge=0, le=_MOST_STEPS)] = 12
    substeps: Annotated[int, Field(ge=1, le=_MOST_STEPS)] = 10

    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        steps = max(self.horizon, 1) * self.substeps
        if steps > _MOST_STEPS:
            raise StopEnvError(
                f"RoughBergomi: horizon * substeps may be at most {_MOST_STEPS:,}; got {steps:,}. "
                "Lower one of them."
            )
        self._step = self.maturity / steps
        self.coordinate_names = ["price", *(f"forecast[{i}]" for i in range(steps + 1))]
        # Y at step i takes from each earlier shock the mean of the kernel over that shock's step.
        power, scale = self.hurst + 0.5, math.sqrt(2 * self.hurst) * self._step**self.hurst
        lags = (np.arange(steps + 1)[:, None] - np.arange(steps)).clip(0)
        self._impact = scale * (lags**power - (lags - 1).clip(0) ** power) / power
        # The kernel is singular on the latest step, which leaves this much for a shock of its own.
        self._local = math.sqrt(max(self._step ** (2 * self.hurst) - self._impact[1, 0] ** 2, 0))
        self._variance = np.sum(self._impact**2, axis=1) + self._local**2 * (
            np.arange(steps + 1) > 0
        )
        self._lags = np.geomspace(1, steps + 1, _FORECASTS).round().astype(int) - 1

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        state = np.zeros((n, 1 + len(self._variance)), order="F")
        state[:, 0] = self.spot
        return state

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        first, count, forecasts = t * self.substeps, self.substeps, state.T[1:]
        draws = rng.standard_normal((len(state), 2 * count + 1)).T
        own, shocks, local = draws[0], draws[1 : count + 1], draws[count + 1 :]
        forecasts[first + 1 :] += self._impact[first + 1 :, first : first + count] @ shocks
        forecasts[first + 1 : first + count + 1] += self._local * local
        deviations = self._deviations(forecasts, slice(first, first + count)) * math.sqrt(
            self._step
        )
        variance = np.sum(deviations**2, axis=0)
        move = (
            self.rho * np.sum(deviations * shocks, axis=0)
            + np.sqrt((1 - self.rho**2) * variance) * own
        )
        state[:, 0] *= np.exp(self.rate * self._step * count - variance / 2 + move)
        return state

    def reward(self, t: int, state: Array) -> Array:
        discount = math.exp(-self.rate * self._step * self.substeps * t)
        return payoff(self.kind, state[:, 0], self.strike, discount)

    def features(self, t: int, seen: Array) -> Array:
        """The price, and the volatility that the forecasts imply at lags up to the maturity."""
        last = len(self._variance) - 1
        deviations = self._deviations(seen.T[1:], np.minimum(t * self.substeps + self._lags, last))
        return np.vstack([seen[:, 0], deviations]).T

    def _deviations(self, forecasts: Array, steps: Array | slice) -> Array:
        exponent = self.eta * forecasts[steps] - self.eta**2 * self._variance[steps, None] / 2
        return math.sqrt(self.xi) * np.exp(exponent / 2)
