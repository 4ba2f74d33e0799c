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

_LONGEST_STEP = 0.05  # in units of the time of mean reversion, 1 / kappa, or of a year
_MOST_SUBSTEPS = 200


@dataclass
class Heston(Checked, Problem):
    """A Bermudan option in Heston's model. The state is the price and the variance.

    Steps follow Andersen's quadratic-exponential scheme, several to a date if need be.
    """

    kind: Kind = "put"
    spot: Positive = 10.0
    strike: NonNegative = 10.0
    rate: Rate = 0.1
    v0: Annotated[float, Field(ge=0, le=25)] = 0.0625
    kappa: Annotated[float, Field(ge=1e-3, le=100)] = 5.0
    theta: Annotated[float, Field(ge=1e-6, le=25)] = 0.16
    vol_of_vol: Annotated[float, Field(ge=1e-3, le=5)] = 0.9
    rho: Correlation = 0.1
    maturity: Years = 0.25
    horizon: Horizon = 50

    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._years = self.maturity / max(self.horizon, 1)
        wanted = math.ceil(self._years * max(self.kappa, 1) / _LONGEST_STEP)
        self._substeps = min(wanted, _MOST_SUBSTEPS)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.tile([self.spot, self.v0], (n, 1))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        step, n = self._years / self._substeps, len(state)
        own, variance, total = rng.standard_normal(n), state[:, 1], np.zeros(n)
        for _ in range(self._substeps):
            following = self._next_variance(variance, step, rng.standard_normal(n))
            total += (variance + following) * (step / 2)
            variance = following
        # The variance's own equation gives the integral of its volatility against its shock.
        shared = variance - state[:, 1] - self.kappa * (self.theta * self._years - total)
        move = self.rho / self.vol_of_vol * shared + np.sqrt((1 - self.rho**2) * total) * own
        state[:, 0] *= np.exp(self.rate * self._years - total / 2 + move)
        state[:, 1] = variance
        return state

    def reward(self, t: int, state: Array) -> Array:
        return payoff(self.kind, state[:, 0], self.strike, math.exp(-self.rate * self._years * t))

    def features(self, t: int, seen: Array) -> Array:
        return seen

    def _next_variance(self, variance: Array, step: float, shock: Array) -> Array:
        decay = math.exp(-self.kappa * step)
        mean = self.theta * (1 - decay) + decay * variance
        spread = (
            self.vol_of_vol**2 * (1 - decay) / self.kappa * (mean - self.theta * (1 - decay) / 2)
        )
        psi = spread / mean**2
        inverse = 2 / np.minimum(psi, 1.5)
        b_squared = inverse - 1 + np.sqrt(inverse * (inverse - 1))
        result = mean / (1 + b_squared) * (np.sqrt(b_squared) + shock) ** 2
        if (low := psi > 1.5).any():
            moving = 2 / (psi[low] + 1)
            result[low] = mean[low] / moving * np.log(moving / ndtr(-shock[low])).clip(0)
        return result
