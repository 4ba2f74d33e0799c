"""The secretary problem and its relatives. Each reward is an expectation, given what is known."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import FiniteProblem, Problem
from stopenv.toolkit import Array, Checked, Dates, Traits, largest


@dataclass
class Secretary(Checked, FiniteProblem):
    """The secretary problem: hire the best candidate, knowing only relative ranks.

    The state is 1 if today's candidate is the best so far, and 0 if not. The reward is the
    probability that today's candidate is the best of all. An observation is
    `[date, reward, best so far]`. The problem is finite, so the `exact` agent solves it.

    Parameters
    ----------
    candidates : int, default 100
        The number of candidates, from 1 to 20,001. The horizon is `candidates - 1`.

    Notes
    -----
    The exact values are 0.398690 for 10 candidates, 0.371043 for 100 and 0.368196 for 1,000.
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
    """The secretary problem with full information: pick the largest of some uniform numbers.

    The numbers are independent, uniform on [0, 1], and seen one at a time. The state is today's
    number and the largest so far. The reward is the probability that today's number is the largest
    of all. An observation is `[date, reward, number, largest so far]`.

    Parameters
    ----------
    draws : int, default 10
        How many numbers there are, from 1 to 20,001. The horizon is `draws - 1`.

    Notes
    -----
    The exact values are 0.75 for 2 draws, 0.639194 for 5 and 0.608699 for 10.

    References
    ----------
    Gilbert and Mosteller, for the problem and its exact values.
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
    """Robbins' problem: pick one of some uniform numbers, for the least expected rank.

    The numbers are independent, uniform on [0, 1], and seen one at a time. The smallest has rank 1,
    and the reward is minus the expected rank of today's number among all of them. The whole history
    matters, so the state holds every number so far, with 1 in place of each that is still to come.
    An observation is `[date, reward, *numbers]`.

    Parameters
    ----------
    draws : int, default 4
        How many numbers there are, from 1 to 2,000. The horizon is `draws - 1`.

    Notes
    -----
    The least expected rank is exactly 1.25 for 2 draws, 1.391552 for 3 and 1.493298 for 4. Its
    limit for many draws is an open problem, and lies between 1.908 and 2.329.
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
