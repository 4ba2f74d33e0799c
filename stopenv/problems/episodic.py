"""Problems made from episodes, which pay as they go and may end by themselves."""

from abc import abstractmethod
from typing import Any

import numpy as np

from stopenv.core.process import UpperKind
from stopenv.problems.problem import Problem
from stopenv.runtime.states import Array, State

PAID, ENDED = -2, -1  # These are the last two observed columns.


class EpisodicProblem(Problem):
    """The base class of the problems that are made from a user's env.

    The last two observed columns are the rewards paid so far, and whether the episode has ended.
    One that has ended keeps its total to the horizon. There may be several ways to stop. `reward`
    is that of the best, which the upper bound assumes and an agent may miss.
    """

    reward_is_seen = False
    upper_kind: UpperKind
    upper_only_for: str | None = None  # The policies that the bound covers, if not all.
    notes: list[str]  # The notes to print with the results.
    reward_is_settled: bool  # Whether checks found that observations determine the reward.
    is_portable = False  # Whether its episodes are the same in any order and any worker process.
    entries_held: int = 0  # The numbers that a state holds inside objects, for planning memory.

    @abstractmethod
    def payoffs(self, t: int, state: State) -> Array:
        """The whole reward for each way to stop, shape (n, ways)."""

    @abstractmethod
    def costs(self) -> tuple[float, float]:
        """The processor seconds to advance one state, and to find its payoffs, from counts."""

    @abstractmethod
    def timed_costs(self) -> tuple[float, float]:
        """The two `costs`, from timings in place of counts."""

    @abstractmethod
    def env_spec(self) -> dict[str, Any]:
        """Plain data that tells a controller how to act in the env itself."""

    @abstractmethod
    def state_of(self, env: Any, seen: Array) -> State:
        """A batch of one state, which is where `env` stands. None stands for the problem's env."""

    @abstractmethod
    def late_warnings(self) -> list[str]:
        """The warnings to give once a run has ended."""

    def examples(self, n: int, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """As `Adapter.examples`, which gives the data from which a hidden reward is learned."""
        return None

    def reward(self, t: int, state: State) -> Array:
        return self.payoffs(t, state).max(axis=1)
