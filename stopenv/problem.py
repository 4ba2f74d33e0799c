"""The contract between a stopping problem and everything else."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from stopenv import states
from stopenv.states import Array, State


class Problem(ABC):
    """A stopping problem, written once for a whole batch of paths.

    Decisions fall on dates `t = 0..horizon`. A state is an array whose first axis is the path,
    or a tuple or dict of such arrays, and best holds only what the decision maker could know.
    The methods run on several threads at once, so they must not write to `self`.

    Set `reward_is_seen` to False where the reward depends on something that `observe` hides.
    Agents then get an estimate of it, made from what they have seen.
    """

    horizon: int
    reward_is_seen: bool = True

    @abstractmethod
    def initial(self, n: int, rng: np.random.Generator) -> State:
        """The states of `n` paths at date 0."""

    @abstractmethod
    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        """The states at date `t + 1`. `state` is a private copy, and may be overwritten."""

    @abstractmethod
    def reward(self, t: int, state: State) -> Any:
        """`Z_t`, shape (n,): the whole, already discounted, payoff of stopping at `t`."""

    def observe(self, t: int, state: State) -> Array:
        """What an agent sees besides the date and the reward, shape (n, d) at every date."""
        return states.flatten(state)

    def features(self, t: int, seen: Array) -> Array | None:
        """Inputs for regression, shape (n, k), made from the result of `observe`.

        A few smooth summaries that determine the value serve best. None asks for the generic
        ones: the coordinates and their order statistics.
        """
        return None
