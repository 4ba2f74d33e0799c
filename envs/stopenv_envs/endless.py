"""Decisions that go on for ever: a search for a job, and two machines that are replaced."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Renewal, RunningProblem
from stopenv.toolkit import Array, Checked, NonNegative, Positive, Traits

Discount = Annotated[float, Field(ge=0, le=0.9999)]

_WAGES, _WAGE_SHAPES = np.linspace(10, 60, 51), (200, 100)  # the shapes of their beta-binomial law
_MILEAGE_CHANCES, _LAST_MILEAGE = (0.2, 0.3, 0.15, 0.35), 89  # the chances of 0 to 3 more units


@dataclass
class JobSearch(Checked, RunningProblem):
    """McCall's job search: accept today's wage for ever, or draw a benefit and another offer.

    The problem has no horizon. Offers are independent, and are whole wages from 10 to 60 with the
    beta-binomial weights of QuantEcon's lecture. The state is today's offer, and accepting it pays
    `wage / (1 - discount)`. An observation is `[date, reward of accepting, wage]`.

    Parameters
    ----------
    benefit : float, default 25.0
        The payment on each date on which the offer is refused, at least 0.
    discount : float, default 0.99
        The discount factor for each date, from 0 to 0.9999.

    Notes
    -----
    Value iteration gives 4754.19, and a reservation wage of 47.3165.

    References
    ----------
    McCall, for the model, and QuantEcon's lecture on it, for the wages.
    """

    benefit: NonNegative = 25.0
    discount: Discount = 0.99
    horizon = None
    coordinate_names = ("wage",)

    def __post_init__(self) -> None:
        from scipy.stats import betabinom

        super().__post_init__()
        self._chances = betabinom(len(_WAGES) - 1, *_WAGE_SHAPES).pmf(np.arange(len(_WAGES)))

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return rng.choice(_WAGES, n, p=self._chances)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return self.initial(len(state), rng)

    def running_reward(self, t: int, state: Array) -> float:
        return self.benefit

    def stopping_reward(self, t: int, state: Array) -> Array:
        return state / (1 - self.discount)


@dataclass
class BusEngines(Checked, Renewal):
    """Rust's bus engines: upkeep grows with the mileage, and a new engine has a random cost.

    The problem is a `Renewal` with no horizon, and a stop replaces the engine. At each date the
    mileage grows by 0 to 3 units, up to 89. A new engine costs `cost` less a standard logistic
    draw, which is seen beforehand. The state is the mileage and that draw. An observation is
    `[age, reward of replacing, mileage, draw]`.

    Parameters
    ----------
    cost : float, default 10.0
        The mean cost of a new engine, at least 0.
    upkeep : float, default 0.002
        The cost of each unit of mileage at each date, at least 0.
    discount : float, default 0.9999
        The discount factor for each date, from 0 to 0.9999.

    Notes
    -----
    Value iteration gives -1722.648.

    References
    ----------
    Rust, for the model, and the tests of ruspy, for its parameters.
    """

    cost: NonNegative = 10.0
    upkeep: NonNegative = 0.002
    discount: Discount = 0.9999

    def __post_init__(self) -> None:
        super().__post_init__()
        Renewal.__init__(self, _Engine(self.cost, self.upkeep, self.discount))


@dataclass
class _Engine(RunningProblem):
    cost: float
    upkeep: float
    discount: float
    horizon = None
    coordinate_names = ("mileage", "draw")
    traits = Traits(name="BusEngines", column_major=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, 2))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        driven = np.searchsorted(np.cumsum(_MILEAGE_CHANCES[:-1]), rng.random(len(state)))
        state[:, 0] = np.minimum(state[:, 0] + driven, _LAST_MILEAGE)
        state[:, 1] = rng.logistic(size=len(state))
        return state

    def running_reward(self, t: int, state: Array) -> Array:
        return -self.upkeep * state[:, 0]

    def stopping_reward(self, t: int, state: Array) -> Array:
        return state[:, 1] - self.cost

    def features(self, t: int, seen: Array) -> Array:
        return seen[:, :1]


@dataclass
class GammaWear(Checked, Renewal):
    """A part that wears by gamma steps, and is replaced either in time or when it fails.

    The problem is a `Renewal` with no horizon and no discount, so its value is the long-run reward
    for each date. The state is the wear, which starts at 0. The part fails at a wear of 1, and a
    replacement before that costs 1. An observation is `[age, reward of replacing, wear]`.

    The mean of the measure `failed` is the probability that a cycle ends in a failure.

    Parameters
    ----------
    shape : float, default 2.0
        The shape of the gamma law of one date's wear, from 0.01 to 1,000.
    scale : float, default 0.04
        The scale of that law, from 0.0001 to 1,000.
    failure_cost : float, default 10.0
        The whole cost of a failure, including the replacement, above 0.

    Notes
    -----
    A solution on a grid gives a cost of 0.105746 for each date, and replaces the part from a wear
    of 0.742.
    """

    shape: Annotated[float, Field(ge=0.01, le=1e3)] = 2.0
    scale: Annotated[float, Field(ge=1e-4, le=1e3)] = 0.04
    failure_cost: Positive = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        Renewal.__init__(self, _Part(self.shape, self.scale, self.failure_cost))


@dataclass
class _Part(RunningProblem):
    shape: float
    scale: float
    failure_cost: float
    horizon = None
    coordinate_names = ("wear",)
    traits = Traits(name="GammaWear")

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros(n)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return state + rng.gamma(self.shape, self.scale, len(state))

    def ends(self, t: int, state: Array) -> Array:
        return state >= 1

    failed = ends

    def stopping_reward(self, t: int, state: Array) -> Array:
        return np.where(state >= 1, -self.failure_cost, -1.0)
