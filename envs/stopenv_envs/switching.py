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
_YEAR, _WINTER = 365, 306  # the days in a year, and the day on which the second factor peaks


@dataclass
class Storage(Checked, Switching):
    """A gas store that buys a unit, sells a unit or waits on each day.

    This is Boogert and de Jong's store, as the METTIS code states it. It is a `Switching` whose
    mode is the inventory, and whose actions are `wait`, `buy` and `sell`. Date 0 is 1 April. Trades
    have no cost beyond the price, and the store is empty at both ends.

    The log price is that of a monthly forward curve plus a short-term factor that reverts to 0. A
    second factor, a random walk, widens the spread of winter over summer. The state is the factors.
    An observation is `[date, mode, *factors]`, then each action's reward, then 1 for each action
    that is open and 0 for the others.

    Parameters
    ----------
    factors : {1, 2}, default 1
        The number of factors in the price.
    capacity : int, default 100
        The most units in store, from 1 to 2,000.
    horizon : int, default 364
        The last day, from 0 to 20,000. The forward curve repeats every 365 days.
    persistence : float, default 0.88
        The daily autoregressive coefficient of the short-term factor, from -1 to 1.
    volatility : float, default 1.0
        The annual volatility of the short-term factor, from 0 to 5.
    seasonal_volatility : float, default 0.2
        The annual volatility of the second factor, from 0 to 5.

    Notes
    -----
    With one factor, backward induction on a grid gives 656.153. With two, METTIS reports a lower
    bound of 685.13 ± 0.54 and an upper bound of 685.39.

    References
    ----------
    - Boogert and de Jong, for the problem.
    - The METTIS code, for this form of it and the value with two factors.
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
    """A copper mine that runs, idles or is abandoned in each quarter.

    This is Brennan and Schwartz's mine, in Hinz and Yee's form. It is a `Switching` whose actions
    are `idle`, `run` and `abandon`. Mode `2 k` is a closed mine that has run for `k` quarters, and
    mode `2 k + 1` is an open one. The episode ends when the reserves are spent.

    A quarter of running earns `1.25 * price - 0.625`, and a quarter of idling costs 0.125. All
    costs grow by 8% a year. The price follows a geometric Brownian motion, and the state is its
    logarithm. An observation is `[date, mode, log price]`, then each action's reward, then 1 for
    each action that is open and 0 for the others.

    Parameters
    ----------
    is_open : bool, default True
        Whether the mine is open at date 0.
    spot : float, default 0.5
        The price of copper at date 0, above 0.
    reserves : int, default 60
        The number of quarters for which the mine can run, from 1 to 2,000.
    horizon : int, default 120
        The last date, in quarters, from 0 to 20,000.
    drift : float, default 0.09
        The price's expected rate of growth per year, from -1 to 1.
    variance : float, default 0.08
        The variance of the log price per year, from 0 to 1.
    rate : float, default 0.12
        The discount rate, continuously compounded per year, from -1 to 1.
    switching_cost : float, default 0.2
        The cost of opening or closing the mine at date 0, at least 0.

    Notes
    -----
    Backward induction on a grid gives 7.8979 if the mine starts open, and 8.0710 if it starts
    closed.

    References
    ----------
    Brennan and Schwartz, for the problem, and Hinz and Yee, for this form of it.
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
    """A plant that is started and shut down as its margin, a function of many factors, changes.

    It is a `Switching` with the modes `idle` and `running` and the actions `idle` and `run`, and it
    starts idle. Each date of running earns `10 exp(y) - running_cost`, where `y` is the sum of the
    state's coordinates over the square root of their number. The problem gives no features, so a
    method must find that sum by itself.

    The coordinates are independent autoregressions that start at 0. An observation is
    `[date, mode, *coordinates]`, then each action's reward, then 1 for each action that is open and
    0 for the others.

    Parameters
    ----------
    coordinates : int, default 20
        The number of coordinates, from 1 to 2,000.
    horizon : int, default 49
        The last date, from 0 to 20,000.
    persistence : float, default 0.9
        The autoregressive coefficient of each coordinate, from -1 to 1.
    volatility : float, default 0.2
        The standard deviation of each coordinate's shock at each date, from 0 to 5.
    running_cost : float, default 11.0
        The cost of each date of running, at least 0.
    start_cost : float, default 3.0
        The cost of starting the plant, at least 0.
    shutdown_cost : float, default 1.0
        The cost of shutting it down, at least 0.

    Notes
    -----
    Backward induction on a grid in `y` gives 82.553.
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
