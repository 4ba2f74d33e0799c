"""The instance that shows the paper's error bound to be tight (its EC.3.2)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import FiniteProblem
from stopenv.toolkit import Array, Checked


@dataclass
class HardInstance(Checked, FiniteProblem):
    """Take `1 - p` now, or 1 with probability `1 - p` tomorrow, where `p = 1 / (k + 1)`."""

    k: Annotated[int, Field(ge=1, le=10**9)] = 4
    horizon = 1

    def starts(self) -> tuple[Array, Array]:
        return np.ones(1), np.array([self.k / (self.k + 1)])

    def transitions(self, t: int, state: Array) -> list[tuple[Array, Array]]:
        return [(state, np.ones_like(state)), (1 - state, np.zeros_like(state))]

    def reward(self, t: int, state: Array) -> Array:
        return state
