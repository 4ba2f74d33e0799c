"""Independent offers, with no going back to one that was refused."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stopenv import Problem
from stopenv.toolkit import Array, Checked, Dates


@dataclass
class Offers(Checked, Problem):
    """Accept one of a series of independent offers, with no going back to an earlier one.

    The state is today's offer, and the reward is `offer * discount**t`. An observation is
    `[date, reward, offer]`.

    Parameters
    ----------
    draws : int, default 54
        The number of offers, from 1 to 20,001. The horizon is `draws - 1`.
    distribution : {"uniform", "exponential"}, default "uniform"
        The law of an offer: uniform on [0, 1], or exponential with mean 1.
    discount : float, default 1.0
        The discount factor for each date, above 0 and at most 1.

    Notes
    -----
    With `n` uniform offers, the optimal value follows `v_1 = 1/2` and
    `v_{n+1} = (1 + (discount v_n)^2) / 2`. Without a discount, that gives 0.861098 for 10 draws and
    0.966584 for 54. With exponential offers and no discount, it follows `v_1 = 1` and
    `v_{n+1} = v_n + exp(-v_n)`.
    """

    draws: Dates = 54
    distribution: Literal["uniform", "exponential"] = "uniform"
    discount: Annotated[float, Field(gt=0, le=1)] = 1.0

    coordinate_names = ("offer",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.horizon = self.draws - 1

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        uniform = self.distribution == "uniform"
        return rng.random((n, 1)) if uniform else rng.exponential(size=(n, 1))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return self.initial(len(state), rng)

    def reward(self, t: int, state: Array) -> Array:
        return state[:, 0] * self.discount**t
