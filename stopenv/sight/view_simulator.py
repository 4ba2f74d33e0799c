"""The simulator of a problem whose reward is not shown. Agents get it through a view."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopenv.problems.simulator import Simulator
from stopenv.runtime.states import Array, State
from stopenv.sight.view import View

_NEAR = 0.05  # of the rewards' spread


class Viewed(NamedTuple):
    inner: State
    seen: Array
    memory: Array


class ViewingSimulator(Simulator):
    """Its states carry the memory. With `remembering`, its observations show it too.

    With `exact`, where checks found that what is seen settles the reward, an observation holds the
    reward itself if that is near its estimate. No score is ever made from such observations.
    With `blind`, as for a planner, every reward is its estimate.
    """

    view: View

    def __init__(
        self,
        plain: Simulator,
        view: View,
        remembering: bool = True,
        exact: bool = False,
        blind: bool = False,
    ) -> None:
        super().__init__(plain.stated)
        self._plain, self.view, self.remembering = plain, view, remembering
        self._blind = blind
        self.column_major = self.lists_transitions = False
        self._exact = exact and self.episodic is not None and self.episodic.reward_is_settled

    @property
    def plain(self) -> Simulator:
        return self._plain

    @cached_property
    def observation_size(self) -> int:
        return 2 + self.view.width + self.remembering * len(self.view.memory.picked)

    @property
    def shape(self) -> tuple[int, int]:
        return self.horizon, 2 + self.view.width + self.rights.columns

    @property
    def coordinates(self) -> int:
        return self.view.coordinates

    def column_names(self) -> list[str]:
        own = [*super().column_names(), *(["paid", "ended"] if self.view.dialect else [])]
        signals = own if self.view.forecasts else ["reward", *own]
        return own + self.view.memory.names(signals) * self.remembering

    def initial(self, n: int, rng: np.random.Generator) -> Viewed:
        return self.lifted(0, self.plain.initial(n, rng), None)

    def consume(self, t: int, state: Viewed, rng: np.random.Generator) -> Viewed:
        self.count(len(state.seen))
        return self.lifted(t + 1, self.plain.consume(t, state.inner, rng), state)

    def inner(self, state: Viewed) -> State:
        return state.inner

    def reward(self, t: int, state: Viewed) -> Array:
        return self.payoffs(t, state).max(axis=1)

    def payoffs(self, t: int, state: Viewed) -> Array:
        if self._blind or self.upper_kind is None:  # then only real episodes know them
            return self._estimates(t, state).T
        return self.plain.payoffs(t, state.inner)

    def earned(self, t: int, state: Viewed) -> Array:
        ways = self._estimates(t, state).argmax(axis=0)
        return self.payoffs(t, state)[np.arange(len(ways)), ways]

    def shown(self, t: int, state: Viewed) -> Array:
        estimate = self._estimates(t, state).max(axis=0)
        if not self._exact:
            return estimate
        reward = self.reward(t, state)
        return np.where(np.abs(reward - estimate) <= _NEAR * self.view.spread, reward, estimate)

    def seen(self, t: int, state: Viewed) -> Array:
        seen = state.seen if self.view.forecasts else state.seen[:, 1:]
        if not self.remembering:
            return seen
        return np.concatenate([seen, self.view.memory.shown(state.memory)], axis=1)

    def ended(self, seen: Array) -> Array | None:
        over = self.view.dialect and not self.rights.several  # other rights outlive the end
        return self.view.ended(seen) if over else None

    def _estimates(self, t: int, state: Viewed) -> Array:
        return self.view.estimates(t, state.seen, self.view.memory.shown(state.memory))

    def lifted(self, t: int, state: State, before: Viewed | None) -> Viewed:
        seen = self.finite("state (or observe)", t, self.plain.seen(t, state).copy())
        if not self.view.forecasts:
            seen = np.column_stack([self.plain.reward(t, state), seen])
        return Viewed(state, seen, self.view.memory.update(t, seen, before and before.memory))
