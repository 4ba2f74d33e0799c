"""The contract between a stopping problem and everything else."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.runtime import states
from stopenv.runtime.states import Array, State


@dataclass(frozen=True)
class Traits:
    """What a problem may declare about its own code. Only speed and messages depend on it."""

    name: str | None = None  # in place of the class's
    # Ask for column-major states and draws, which make sums over a short second axis several times
    # faster. They break code such as `x.ravel()[i] = 0`, so a subclass does not inherit this.
    column_major: bool = False
    # The time to advance and value one state, if it is not what the state's width suggests.
    step_seconds: float | None = None
    one_at_a_time: bool = False  # it loops over paths, so they cannot depend on each other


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
    coordinate_names: Sequence[str] | None = None  # of the columns of `observe`
    traits: Traits = Traits()

    @abstractmethod
    def initial(self, n: int, rng: np.random.Generator) -> State:
        """The states of `n` paths at date 0."""

    @abstractmethod
    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        """The states at date `t + 1`. `state` is a private copy, and may be overwritten."""

    @abstractmethod
    def reward(self, t: int, state: State) -> Any:
        """`Z_t`, shape (n,): the whole, already discounted, payoff of stopping at `t`."""

    def may_stop(self, t: int, state: State) -> Any:
        """Which paths may stop at `t`: booleans, shape (n,). Not asked at the horizon."""
        return np.ones(states.count(state), bool)

    def observe(self, t: int, state: State) -> Array:
        """What an agent sees besides the date and the reward, shape (n, d) at every date."""
        return states.flatten(state)

    def features(self, t: int, seen: Array) -> Array | None:
        """Inputs for regression, shape (n, k), made from the result of `observe`.

        A few smooth summaries that determine the value serve best. None asks for the generic
        ones: the coordinates and their order statistics.
        """
        return None

    def starts(self) -> tuple[Any, State]:
        """The probabilities, shape (k,), and the batch of the k possible states at date 0.

        A problem that defines this and `transitions` can be solved exactly.
        """
        raise NotImplementedError

    def transitions(self, t: int, state: State) -> Sequence[tuple[Any, State]]:
        """Each outcome for a batch: its probability (a number, or one per path) and next states."""
        raise NotImplementedError
