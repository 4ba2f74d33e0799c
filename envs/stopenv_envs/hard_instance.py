"""The instance that shows the paper's error bound to be tight (its EC.3.2)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import FiniteProblem
from stopenv.toolkit import Array, Checked


@dataclass
class HardInstance(Checked, FiniteProblem):
    """The problem of two dates on which Chen and Goldberg's error bound is tight.

    With `p = 1 / (k + 1)`, stopping at date 0 pays `1 - p`. Date 1 pays 1 with probability `1 - p`,
    and otherwise 0. The state is the reward itself, and an observation is `[date, reward, state]`.
    The problem is finite, so the `exact` agent solves it.

    Parameters
    ----------
    k : int, default 4
        The number of terms of the series for which the bound is tight, from 1 to 10^9.

    Notes
    -----
    The optimal value is `1 - p`. The partial sum `E_j` of the series exceeds it by `p (1 - p)^j`.

    References
    ----------
    Chen and Goldberg, "Polynomial time algorithm for optimal stopping with fixed accuracy", arXiv
    1807.02227, section EC.3.2.
    """

    k: Annotated[int, Field(ge=1, le=10**9)] = 4
    horizon = 1

    def starts(self) -> tuple[Array, Array]:
        return np.ones(1), np.array([self.k / (self.k + 1)])

    def transitions(self, t: int, state: Array) -> list[tuple[Array, Array]]:
        return [(state, np.ones_like(state)), (1 - state, np.zeros_like(state))]

    def reward(self, t: int, state: Array) -> Array:
        return state
