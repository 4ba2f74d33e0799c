"""What the harness may ask of any kind of problem, with the answers for the plainest kind.

Nothing here calls the user's code directly. `Simulator` does that, and its subclasses for running
rewards, switching, logs and envs override the defaults that do not suit them.
"""

from typing import Any

import numpy as np

from stopenv.core.graph import Carry
from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.problems.problem import Problem
from stopenv.problems.rights import Rights
from stopenv.runtime import states
from stopenv.runtime.states import Array, State


class Adapter(Process):
    """The defaults are for a simulator with one way to stop and no running reward."""

    problem: Problem
    rights: Rights
    view: Any = None  # The `Summary` that is its information state, if it has one.
    ways = 1  # The number of ways to stop. An env has one for each stopping action.
    reward_name = "reward"  # What charts call the reward's column.
    reward_is_settled = False  # Whether checks found that observations determine a hidden reward.
    is_examined = False  # Whether the problem was checked as it was made, and needs no more.
    carries = False  # Whether continuing has a running reward or a discount.
    is_discounted = False  # Whether any discount differs from 1.
    can_end = False  # Whether an episode may end by itself, whatever rights it has left.
    stops_take_a_step = False  # Whether a renewal counts the stop itself as a date.
    # An observation ends with so many columns that a policy may do without. A log shows an
    # episode's age there, which a policy from an older file does not know.
    optional_columns = 0

    # Rewards

    def payoffs(self, t: int, state: State) -> Array:
        """What each way to stop truly pays, shape (n, ways)."""
        return self.reward(t, state)[:, None]

    def expected_payoffs(self, t: int, state: State) -> Array:
        """What agents expect each way to stop to pay, shape (ways, n)."""
        return self.payoffs(t, state).T

    def earned(self, t: int, state: State) -> Array:
        """What the way to stop that looks best truly pays, shape (n,)."""
        return self.reward(t, state)

    def carry(self, t: int, state: State) -> Carry:
        """The running reward and the discount. A subclass that overrides this sets `carries`."""
        return Carry.none(states.count(state))

    def discount_until(self, t: int) -> float:
        """What a unit at date `t` is worth at date 0. It raises if that depends on the path."""
        return 1.0

    def durations(self, t: int, state: State) -> Array:
        """The time from date `t` to the next, by which a renewal's rate is measured, shape (n,)."""
        return np.ones(states.count(state))

    # Hidden rewards

    def examples(self, n: int, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """Observations and payoffs of `n` episodes, to learn a hidden reward from.

        The shapes are (dates, n, observed) and (dates, n, ways), with NaN for what is unknown. It
        is None if ordinary paths give the payoffs.
        """
        return None

    def exact_memory(self) -> Any:
        """A memory that is a sufficient statistic of the past, or None if one must be learned."""
        return None

    # Logs and envs

    def must_stop(self, t: int, state: State) -> Array | None:
        """Which episodes are forced to stop now, as at a log's last row, or None if none can be."""
        return None

    def replaying(self, episodes: Array) -> State:
        """The states at date 0 of these episodes of a log."""
        return self.lifted(0, episodes, None)

    def folds(self) -> list[tuple[Problem, Array]]:
        """For a cross-validated log, each fold's problem and the episodes that it holds out."""
        return []

    def provenance(self) -> dict[str, Any]:
        """What a fitted agent keeps about the data that it learned from."""
        return {}

    def env_spec(self) -> dict[str, Any] | None:
        """Plain data that tells a controller how to act in the user's own env, if there is one."""
        return None

    def admit(self, agent: str, sketch: list[str], stops: list[Any] | None) -> None:
        """Refuse an agent that was fitted to other stopping actions, or to held-out episodes.

        `sketch` identifies the episodes that it learned from, and comes from its `provenance`.
        """
        if stops is not None and stops != (own := (self.env_spec() or {"stops": [1]})["stops"]):
            raise StopEnvError(
                f"{agent} was fitted to an env whose stopping actions are {stops}, but those of "
                f"{self.name} are {own}. Fit it again."
            )

    # Refusing what does not apply

    def require_look_ahead(self, what: str) -> None:
        """Refuse `what` unless inner samples have the law of the future given what was seen."""
        if not self.hides_nothing:
            raise StopEnvError(
                f"{what} looks ahead from the state, but a state of {self.name} "
                f"{'holds more than agents observe' if self.upper_kind else 'cannot be copied'}. "
                "Use a method that does not look ahead; `stopenv check` tells the cause."
            )

    def require_one_stop(self, what: str) -> None:
        """Refuse `what`, which names an agent or a feature, unless the problem has one stop."""
        if self.rights.several:
            raise StopEnvError(
                f"{what} is for one stop, but this problem has {self.rights}. Several stops work "
                "with `solve`, and with agents such as expansion, lsm and ppo."
            )

    def require_series(self, what: str) -> None:
        """Refuse `what` unless the paper's series applies."""
        self.require_one_stop(what)
        if not self.has_series:
            raise StopEnvError(
                f"{what} is for one stop by a last date, with no renewal and no `at_most`. For "
                f"{self.name}, call `solve` without `terms`, or use an agent such as lsm."
            )

    def for_several_stops(self, at_least: int) -> Problem:
        """The problem in a form that allows several stops. It raises if there is none."""
        return self.problem
