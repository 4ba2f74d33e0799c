"""Independent offers, with no going back to one that was refused."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stopenv import Problem
from stopenv.toolkit import Array, Checked, Dates


@dataclass
class Offers(Checked, Problem):
    """Accept one of `draws` independent offers. The state is today's offer."""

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
