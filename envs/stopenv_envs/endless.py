"""Decisions that go on for ever: a search for a job, and two machines that are replaced."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Renewal, RunningProblem
from stopenv.toolkit import Array, Checked, NonNegative, Positive, Traits

Discount = Annotated[float, Field(ge=0, le=0.9999)]

_WAGES, _WAGE_SHAPES = np.linspace(10, 60, 51), (200, 100)  # of the beta-binomial law
_MILEAGE_CHANCES, _LAST_MILEAGE = (0.2, 0.3, 0.15, 0.35), 89


@dataclass
class JobSearch(Checked, RunningProblem):
    """McCall's job search: take today's wage for ever, or draw a `benefit` and another offer.

    Wages run from 10 to 60, with the beta-binomial weights of QuantEcon's lecture.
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

    A replacement pays `-cost` plus a standard logistic draw, which is seen beforehand.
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
    """A part whose wear grows by gamma steps. It is replaced for 1, or fails at a wear of 1.

    A failure costs `failure_cost` in all. The measure `failed` is its chance in a cycle.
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
