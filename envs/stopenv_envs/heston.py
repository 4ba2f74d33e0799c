"""An option under Heston's stochastic volatility."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtr

from stopenv import Problem
from stopenv.toolkit import Array, Checked, Horizon, NonNegative, Positive, Traits
from stopenv_envs.markets import Correlation, Kind, Rate, Years, payoff

_LONGEST_STEP = 0.05  # a share of the least of 1 / kappa, 1 / (2 vol_of_vol^2) and a year
_MOST_SUBSTEPS = 200  # for each date, which bounds the cost of extreme parameters
_TINY = 1e-12  # stands for a parameter of 0, which gives its limit
_CRITICAL_PSI = 1.5  # Andersen's switch from the quadratic scheme to the exponential one


@dataclass
class Heston(Checked, Problem):
    """A Bermudan put or call under Heston's stochastic volatility.

    The state is the price and its instantaneous variance. The reward is the option's payoff,
    discounted to date 0. An observation is `[date, reward, price, variance]`.

    Parameters
    ----------
    kind : {"put", "call"}, default "put"
        The kind of option.
    spot : float, default 10.0
        The price at date 0, above 0.
    strike : float, default 10.0
        The strike price, at least 0.
    rate : float, default 0.1
        The risk-free rate, continuously compounded per year, from -1 to 1.
    v0 : float, default 0.0625
        The variance at date 0, from 0 to 25.
    kappa : float, default 5.0
        The variance's rate of mean reversion per year, from 0 to 100.
    theta : float, default 0.16
        The long-run mean of the variance, from 0 to 25.
    vol_of_vol : float, default 0.9
        The volatility of the variance, from 0 to 5.
    rho : float, default 0.1
        The correlation between the shocks of the price and of the variance, from -1 to 1.
    maturity : float, default 0.25
        The time to the last exercise date in years, from 0 to 100.
    horizon : int, default 50
        The last date, from 0 to 20,000. The exercise dates are evenly spaced from 0 to `maturity`,
        and include both.

    Notes
    -----
    The simulation uses Andersen's quadratic-exponential scheme. It takes up to 200 steps between
    two dates, and more of them the larger `kappa` or `vol_of_vol` is. A `maturity`, `kappa` or
    `vol_of_vol` of 0 gives the model's limit.

    For spots of 9, 10 and 11, QuantLib's finite differences on a 400 x 800 x 200 grid give 1.10664,
    0.51942 and 0.21338. Its test suite gives 1.10763, 0.520038 and 0.213681 for continuous
    exercise.

    References
    ----------
    - Heston, for the model, and Andersen, for the scheme.
    - QuantLib, for the known values.
    """

    kind: Kind = "put"
    spot: Positive = 10.0
    strike: NonNegative = 10.0
    rate: Rate = 0.1
    v0: Annotated[float, Field(ge=0, le=25)] = 0.0625
    kappa: Annotated[float, Field(ge=0, le=100)] = 5.0
    theta: Annotated[float, Field(ge=0, le=25)] = 0.16
    vol_of_vol: Annotated[float, Field(ge=0, le=5)] = 0.9
    rho: Correlation = 0.1
    maturity: Years = 0.25
    horizon: Horizon = 50

    coordinate_names = ("price", "variance")
    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._years = self.maturity / max(self.horizon, 1)
        wanted = math.ceil(self._years * max(self.kappa, 2 * self.vol_of_vol**2, 1) / _LONGEST_STEP)
        self._substeps = min(max(wanted, 1), _MOST_SUBSTEPS)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.tile([self.spot, self.v0], (n, 1))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        step, n = self._years / self._substeps, len(state)
        own, variance, total, shared = rng.standard_normal(n), state[:, 1], np.zeros(n), np.zeros(n)
        kappa, sigma = max(self.kappa, _TINY), max(self.vol_of_vol, _TINY)
        fade = -math.expm1(-kappa * step)
        for _ in range(self._substeps if step else 0):
            mean = np.maximum(variance + (self.theta - variance) * fade, _TINY**2)
            s_squared = sigma**2 * fade / kappa * (mean - self.theta * fade / 2)
            surprise = _surprise(mean, s_squared / mean**2, rng.standard_normal(n))
            total += (
                self.theta * step + (variance - self.theta) * fade / kappa + surprise * step / 2
            )
            # The variance's own equation gives the integral of its volatility against its shock.
            # Only the surprise enters: an error in the drift would be divided by `sigma`.
            shared += surprise * (1 + kappa * step / 2) / sigma
            variance = np.maximum(mean + surprise, 0)
        total = np.maximum(total, 0)
        move = self.rho * shared + np.sqrt((1 - self.rho**2) * total) * own
        state[:, 0] *= np.exp(self.rate * self._years - total / 2 + move)
        state[:, 1] = variance
        return state

    def reward(self, t: int, state: Array) -> Array:
        return payoff(self.kind, state[:, 0], self.strike, math.exp(-self.rate * self._years * t))

    def features(self, t: int, seen: Array) -> Array:
        return seen


def _surprise(mean: Array, psi: Array, shock: Array) -> Array:
    """The next variance less its `mean`, where `psi` is its own variance over the mean's square."""
    inverse = 2 / np.clip(psi, 1e-100, _CRITICAL_PSI)
    b_squared = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    result = mean / (1 + b_squared) * (2 * np.sqrt(b_squared) * shock + shock**2 - 1)
    if (low := psi > _CRITICAL_PSI).any():
        moving = 2 / (psi[low] + 1)
        result[low] = mean[low] * (np.log(moving / ndtr(-shock[low])).clip(0) / moving - 1)
    return result
