"""A process whose states also carry a summary of the history, which is all that agents see."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from stopenv.core.graph import Carry
from stopenv.core.prices import Prices
from stopenv.information.summary import Summary
from stopenv.problems.simulator import Simulator
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

# A reward within this many standard deviations of its estimate gives nothing away if it is shown.
_NEAR = 0.05


class Informed(NamedTuple):
    """A batch of states of the wrapped process, with what agents know about them."""

    inner: State
    seen: Array  # what today shows, with the reward first if that is not hidden
    memory: Array


class PartlyObserved(Simulator):
    """A process seen through a `Summary`. With `remembering`, observations show the memory too.

    With `exact`, an observation holds the true reward whenever that is near its estimate. This is
    for problems whose observations determine the reward, and it is never used for scoring. With
    `blind`, which planners need, every reward is replaced by its estimate.
    """

    information: Summary

    def __init__(
        self,
        plain: Simulator,
        summary: Summary,
        remembering: bool = True,
        exact: bool = False,
        blind: bool = False,
    ) -> None:
        super().__init__(plain.stated)
        self._plain, self.information, self.view = plain, summary, summary
        self.upper_kind, self.upper_only_for = plain.upper_kind, plain.upper_only_for
        self.workload, self.ways, self.restricts = plain.workload, plain.ways, plain.restricts
        self.rights, self.carries, self.can_end = plain.rights, plain.carries, plain.can_end
        self.prices, self.is_discounted = plain.prices, plain.is_discounted
        self.reward_name = "expected " * summary.estimates_reward + plain.reward_name
        self.column_major = False
        self.lists_transitions = plain.lists_transitions and plain.hides_nothing
        self.shows_continuation = remembering and summary.memory.shows_continuation
        self.shows_earnings = bool(summary.env_spec)
        self._remembering, self._exact = remembering, exact
        # Where an env cannot be copied, only real episodes know the true rewards.
        self._blind = blind or plain.upper_kind is None

    @property
    def plain(self) -> Simulator:
        return self._plain

    def priced(self, prices: Prices) -> Self:
        twin = super().priced(prices)
        twin._plain = self._plain.priced(prices)
        return twin

    @cached_property
    def specimen(self) -> Informed:
        """The specimen of `plain`, since drawing a new one would take episodes of a live env."""
        return self.lifted(0, self.plain.specimen, None)

    def inner(self, state: Informed) -> State:
        return state.inner

    def lifted(self, t: int, state: State, before: Informed | None) -> Informed:
        seen = self.finite("state (or observe)", t, self.plain.seen(t, state).copy())
        if not self.information.estimates_reward:
            seen = np.column_stack([self.plain.reward(t, state), seen])
        memory = self.information.memory.update(t, seen, before and before.memory)
        return Informed(state, seen, memory)

    def initial(self, n: int, rng: np.random.Generator) -> Informed:
        return self.lifted(0, self.plain.initial(n, rng), None)

    def consume(self, t: int, state: Informed, rng: np.random.Generator) -> Informed:
        self.count(len(state.seen))
        return self.lifted(t + 1, self.plain.consume(t, state.inner, rng), state)

    def outcomes(self, t: int, state: Informed | None) -> tuple[Array, Informed]:
        chances, options = self.plain.outcomes(t, state and state.inner)
        return chances, self.lifted(t, options, state and states.tile(state, len(chances)))

    def reward(self, t: int, state: Informed) -> Array:
        return self.payoffs(t, state).max(axis=1)

    def payoffs(self, t: int, state: Informed) -> Array:
        if self._blind:
            return self.expected_payoffs(t, state).T
        return self.plain.payoffs(t, state.inner)

    def expected_payoffs(self, t: int, state: Informed) -> Array:
        summary = self.information
        return summary.estimates(t, state.seen, summary.memory.shown(state.memory))

    def earned(self, t: int, state: Informed) -> Array:
        ways = self.expected_payoffs(t, state).argmax(axis=0)
        return self.payoffs(t, state)[np.arange(len(ways)), ways]

    def shown(self, t: int, state: Informed) -> Array:
        estimate = self.expected_payoffs(t, state).max(axis=0)
        if self.workload.episodes and (ended := self.must_stop(t, state)) is not None:
            # No agent is asked there, and a learner must know what the end of a log's episode pays.
            return np.where(ended, self.reward(t, state), estimate)
        if not self._exact:
            return estimate
        reward = self.reward(t, state)
        is_near = np.abs(reward - estimate) <= _NEAR * self.information.deviation
        return np.where(is_near, reward, estimate)

    def seen(self, t: int, state: Informed) -> Array:
        seen = state.seen if self.information.estimates_reward else state.seen[:, 1:]
        if not self._remembering:
            return seen
        return np.concatenate([seen, self.information.memory.shown(state.memory)], axis=1)

    def raw_observation(self, t: int, state: Informed) -> Array:
        """Where the reward is not seen, its column holds 0."""
        return np.pad(state.seen, ((0, 0), (self.information.columns.start, 0)))

    def ended(self, seen: Array) -> Array | None:
        # Several rights may still be used after an episode has ended.
        return None if self.rights.several else self.information.ended(seen)

    def has_ended(self, t: int, state: Informed) -> Array | None:
        ended = self.ended(state.seen)
        return self.plain.has_ended(t, state.inner) if ended is None else ended

    @cached_property
    def observation_size(self) -> int:
        return 2 + self.information.width + self._remembering * self.information.memory.size

    @property
    def shape(self) -> tuple[int | None, int]:
        return self.last_date, 2 + self.information.width + self.graph.columns

    @property
    def coordinates(self) -> int:
        return self.information.coordinates

    def column_names(self) -> list[str]:
        summary = self.information
        own = [*super().column_names(), *(["paid", "ended"] if summary.env_spec else [])]
        signals = own if summary.estimates_reward else ["reward", *own]
        return own + summary.memory.names(signals) * self._remembering

    def to_read(self, state: Informed) -> Informed:
        return state

    # The remaining members only delegate to the wrapped process.

    @property
    def regular_draws(self) -> float:
        return self.plain.regular_draws

    def allowed(self, t: int, state: Informed) -> Array:
        return self.plain.allowed(t, state.inner)

    def carry(self, t: int, state: Informed) -> Carry:
        return self.plain.carry(t, state.inner)

    def must_stop(self, t: int, state: Informed) -> Array | None:
        return self.plain.must_stop(t, state.inner)

    def running(self, observations: Array, allowed: Array) -> Array:
        return super().running(observations, allowed) & self.plain.running(observations, allowed)

    def overrun(self, state: Informed, paths: Array) -> Array:
        return self.plain.overrun(state.inner, paths)

    def require_look_ahead(self, what: str) -> None:
        self.plain.require_look_ahead(what)
