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
    """Several rights to buy at `strike` a good whose price `S` reverts to its mean.

    `log S' = persistence * log S + volatility * z`, and a use pays `max(S - strike, 0)`.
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
