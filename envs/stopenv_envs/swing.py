"""A swing contract on a price that reverts to its mean."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import MultipleStopping, Problem
from stopenv.toolkit import Array, Checked, Horizon, NonNegative, Positive, Traits
from stopenv_envs.markets import Volatility, payoff


@dataclass
class Swing(Checked, MultipleStopping):
    """A swing option: several rights to buy a good whose price reverts to its mean.

    The price follows `log S' = persistence * log S + volatility * z`, where `z` is standard normal.
    Using a right pays `max(S - strike, 0)`, with no discount. The problem is a `MultipleStopping`
    whose state is the log price. An observation is
    `[date, reward, log price, rights left, dates to wait]`.

    Parameters
    ----------
    rights : int, default 5
        The number of rights, at least 1. At most one is used on a date.
    refraction : int, default 1
        The least number of dates between uses, at least 1.
    at_least : int, default 0
        The number of rights that must be used, from 0 to `rights`.
    horizon : int, default 100
        The last date, from 0 to 20,000.
    spot : float, default 1.0
        The price at date 0, above 0.
    strike : float, default 0.0
        The strike price, at least 0.
    persistence : float, default 0.1
        The autoregressive coefficient of the log price, from -1 to 1.
    volatility : float, default 0.5
        The standard deviation of the log price's shock at each date, from 0 to 5.

    Notes
    -----
    By backward induction on a grid, 1, 2 and 5 rights are worth 3.2596, 6.0947 and 13.4267. With a
    horizon of 1,000, 100 rights are worth 245.66.
    """

    rights: int = 5
    refraction: int = 1
    at_least: int = 0
    horizon: Horizon = 100
    spot: Positive = 1.0
    strike: NonNegative = 0.0
    persistence: Annotated[float, Field(ge=-1, le=1)] = 0.1
    volatility: Volatility = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        price = _Price(self.horizon, self.spot, self.strike, self.persistence, self.volatility)
        MultipleStopping.__init__(self, price, self.rights, self.refraction, self.at_least)


@dataclass
class _Price(Problem):
    """The state is the logarithm of the price."""

    horizon: int
    spot: float
    strike: float
    persistence: float
    volatility: float

    coordinate_names = ("log price",)
    traits = Traits(name="Swing")

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.full((n, 1), np.log(self.spot))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        state *= self.persistence
        state += self.volatility * rng.standard_normal(state.shape)
        return state

    def reward(self, t: int, state: Array) -> Array:
        return payoff("call", np.exp(state[:, 0]), self.strike, 1.0)
