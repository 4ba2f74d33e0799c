"""Problems made from episodes, which pay as they go and may end by themselves."""

from abc import abstractmethod
from typing import Any

import numpy as np

from stopenv.core.process import UpperKind
from stopenv.problems.problem import Problem
from stopenv.runtime.states import Array, State

PAID, ENDED = -2, -1  # the last two columns of what is observed


class EpisodicProblem(Problem):
    """What is observed ends with two columns: the rewards paid so far, and whether it has ended.

    An episode that has ended keeps its total to the horizon. There may be several ways to stop;
    `reward` is the best of them, and only the upper bound counts on finding it.
    """

    reward_is_seen = False
    upper_kind: UpperKind
    upper_only_for: str | None = None  # the policies that the bound covers, if not all
    notes: list[str]  # what a reader of the results should know
    reward_is_settled: bool  # whether checks found that what is seen settles the reward
    is_portable = False  # whether its episodes come out the same in any order and process
    entries_held: int = 0  # the numbers that a state holds inside objects, for planning memory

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
        """The state of one episode that stands where `env` does. None means its own env."""

    @abstractmethod
    def late_warnings(self) -> list[str]:
        """What a run warns of, once it has ended."""

    def examples(self, n: int, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """What `n` episodes show and pay, if whole paths do not give their payoffs.

        The shapes are (dates, n, observed) and (dates, n, ways), with NaN for what is unknown.
        """
        return None

    def reward(self, t: int, state: State) -> Array:
        return self.payoffs(t, state).max(axis=1)
