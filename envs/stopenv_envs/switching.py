"""Problems of optimal switching: a gas store, a mine and a plant."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from stopenv import END, Switching
from stopenv.toolkit import Array, Checked, Horizon, NonNegative, Positive
from stopenv_envs.markets import Rate, Volatility

Persistence = Annotated[float, Field(ge=-1, le=1)]
Size = Annotated[int, Field(ge=1, le=2_000)]

# The forward price and the days of each month, from April to March.
_FORWARDS = (26, 25, 23, 22, 21.5, 21, 20.8, 20.7, 22, 23, 24, 25.5)
_DAYS = (30, 31, 30, 31, 31, 30, 31, 30, 31, 31, 28, 31)
_CURVE = np.repeat(_FORWARDS, _DAYS)
_YEAR, _WINTER = 365, 306  # days; and the day on which the second factor counts most


@dataclass
class Storage(Checked, Switching):
    """A gas store that buys or sells a unit a day, and is empty at both ends (Boogert and de Jong).

    The mode is the inventory. The log price is that of the forward curve plus a factor that reverts
    to 0, and with two `factors`, plus a random walk that widens the spread of winter over summer.
    """

    factors: Literal[1, 2] = 1
    capacity: Size = 100
    horizon: Horizon = 364
    persistence: Persistence = 0.88
    volatility: Volatility = 1.0
    seasonal_volatility: Volatility = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        self.modes = self.capacity + 1
        self.coordinate_names = ("short-term factor", "seasonal factor")[: self.factors]

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, self.factors))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        steps = np.array([self.volatility, self.seasonal_volatility])[: self.factors] / _YEAR**0.5
        state[:, 0] *= self.persistence
        return state + steps * rng.standard_normal(state.shape)

    def price(self, t: int, state: Array) -> Array:
        """The spot price, whose mean is the forward price."""
        squared, exponent = self.persistence**2, state[:, 0]
        days = t if squared == 1 else (1 - squared**t) / (1 - squared)
        variance = self.volatility**2 * days / _YEAR
        if self.factors == 2:
            weight = 0.5 * np.cos(2 * np.pi * (t - _WINTER) / 365.25)
            exponent = exponent + weight * state[:, 1]
            variance += (weight * self.seasonal_volatility) ** 2 * t / _YEAR
        return np.asarray(_CURVE[t % _YEAR] * np.exp(exponent - variance / 2))

    def choices(self, t: int, mode: Array, state: Array) -> dict[str, tuple[Any, Any]]:
        price = self.price(t, state)
        return {"wait": (mode, 0.0), "buy": (mode + 1, -price), "sell": (mode - 1, price)}

    def final_reward(self, mode: Array, state: Array) -> Array:
        return np.where(mode == 0, 0.0, -np.inf)


@dataclass
class Mine(Checked, Switching):
    """Brennan and Schwartz's copper mine, in the form of Hinz and Yee, with a date to a quarter.

    Mode `2 k` is a closed mine that has run for `k` quarters, and mode `2 k + 1` an open one. It
    ends when its `reserves` are spent. The state is the logarithm of the price.
    """

    is_open: bool = True
    spot: Positive = 0.5
    reserves: Size = 60
    horizon: Horizon = 120
    drift: Rate = 0.09
    variance: Annotated[float, Field(ge=0, le=1)] = 0.08
    rate: Rate = 0.12
    switching_cost: NonNegative = 0.2

    coordinate_names = ("log price",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.modes, self.start = 2 * self.reserves, int(self.is_open)
        self.discount = np.exp(-self.rate / 4)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.full(n, np.log(self.spot))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        steps = self.variance**0.5 / 2 * rng.standard_normal(len(state))
        return state + (self.drift - self.variance / 2) / 4 + steps

    def choices(self, t: int, mode: Array, state: Array) -> dict[str, tuple[Any, Any]]:
        (used, is_open), costs = np.divmod(mode, 2), np.exp(0.02 * t)
        change = self.switching_cost * costs
        profit = 1.25 * np.exp(state) - 0.625 * costs
        running = np.where(used + 1 < self.reserves, 2 * used + 3, END)
        return {
            "idle": (2 * used, -0.125 * costs - change * is_open),
            "run": (running, profit - change * (1 - is_open)),
            "abandon": (END, 0.0),
        }


@dataclass
class Plant(Checked, Switching):
    """A plant whose margin follows the scaled sum of many coordinates, each reverting to 0.

    Running earns `10 exp(y) - running_cost`, where `y` is their sum over the root of their number.
    It gives no features, so a method must find that sum by itself.
    """

    coordinates: Size = 20
    horizon: Horizon = 49
    persistence: Persistence = 0.9
    volatility: Volatility = 0.2
    running_cost: NonNegative = 11.0
    start_cost: NonNegative = 3.0
    shutdown_cost: NonNegative = 1.0

    modes = ("idle", "running")

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, self.coordinates))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return self.persistence * state + self.volatility * rng.standard_normal(state.shape)

    def choices(self, t: int, mode: Array, state: Array) -> dict[str, tuple[Any, Any]]:
        margin = 10 * np.exp(state.sum(axis=1) / self.coordinates**0.5) - self.running_cost
        return {
            "idle": (0, -self.shutdown_cost * mode),
            "run": (1, margin - self.start_cost * (1 - mode)),
        }
