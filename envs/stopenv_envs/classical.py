"""The secretary problem and its relatives. Each pays the result expected, given what is known."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import FiniteProblem, Problem
from stopenv.toolkit import Array, Checked, Dates, Traits, largest


@dataclass
class Secretary(Checked, FiniteProblem):
    """Hire the best of `candidates`, knowing only their relative ranks.

    The state is whether today's candidate is the best so far.
    """

    candidates: Dates = 100

    coordinate_names = ("best so far",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.horizon = self.candidates - 1

    def starts(self) -> tuple[Array, Array]:
        return np.ones(1), np.ones(1)

    def transitions(self, t: int, state: Array) -> list[tuple[float, Array]]:
        return [(1 / (t + 2), np.ones_like(state)), (1 - 1 / (t + 2), np.zeros_like(state))]

    def reward(self, t: int, state: Array) -> Array:
        return state * (t + 1) / self.candidates


@dataclass
class BestChoice(Checked, Problem):
    """Pick the largest of `draws` uniform numbers, seeing their values.

    The state is today's number and the largest so far.
    """

    draws: Dates = 10

    coordinate_names = ("number", "largest so far")
    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.horizon = self.draws - 1

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return self.advance(-1, np.zeros((n, 2), order="F"), rng)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        state[:, 0] = rng.random(len(state))
        np.maximum(state[:, 0], state[:, 1], out=state[:, 1])
        return state

    def reward(self, t: int, state: Array) -> Array:
        return (state[:, 0] == state[:, 1]) * state[:, 1] ** (self.horizon - t)

    def features(self, t: int, seen: Array) -> Array:
        return np.array([seen[:, 1], seen[:, 1] ** (self.horizon - t)]).T


@dataclass
class Robbins(Checked, Problem):
    """Robbins' problem: pick one of `draws` uniform numbers, for the least expected rank.

    The reward is minus the rank. The state is every number so far, with 1 for those to come.
    """

    draws: Annotated[int, Field(ge=1, le=2_000)] = 4

    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.horizon = self.draws - 1

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return self.advance(-1, np.ones((n, self.draws), order="F"), rng)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        state[:, t + 1] = rng.random(len(state))
        return state

    def reward(self, t: int, state: Array) -> Array:
        today = state[:, t]
        return -1 - (state[:, :t] < today[:, None]).sum(axis=1) - (self.horizon - t) * today

    def features(self, t: int, seen: Array) -> Array:
        """Only the smallest numbers can outrank one worth taking."""
        return largest(-seen, 6)
