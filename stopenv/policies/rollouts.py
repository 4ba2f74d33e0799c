"""Whole paths to learn from, with all that a decision on them pays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.core.graph import Carry, DecisionGraph
from stopenv.core.process import REWARD
from stopenv.problems.simulator import Simulator
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State


@dataclass(frozen=True)
class Rollouts:
    """Paths on which no action is taken. Amounts are in the money of their own date."""

    graph: DecisionGraph
    observations: Array  # (dates, n, size)
    allowed: Array  # (dates, n): where a stop may be taken
    ended: Array  # (dates, n): where the episode ends by itself, or has ended
    running: Array  # (dates, n): what going on to the next date pays
    discounts: Array  # (dates, n): what a unit at the next date is worth
    rewards: list[Array]  # of a switching problem: each date's table for its graph, (rows, n)

    def carried(self, t: int, later: Array) -> Array:
        """What going on at date `t` is worth, if the next date is worth `later`, (..., n)."""
        return Carry(self.running[t], self.discounts[t]).of(later)

    def actions(self, t: int, continuation: Array) -> Array:
        """A switching problem's best action in each mode, given their `continuation` values."""
        from stopenv.core import bellman

        modes, later = bellman.every_mode(self.graph.modes), self._checked(continuation)
        return bellman.decide(*self.graph.edges(t), self.rewards[t], later, modes, 0.0)[0]

    def earned(self, t: int, continuation: Array, later: Array) -> Array:
        """What each mode earns by those actions, if going on in each truly earns `later`.

        All three have shape (modes, n). A mode from which no schedule is feasible earns 0.
        """
        from stopenv.core import bellman

        (targets, rows, _), modes = self.graph.edges(t), bellman.every_mode(self.graph.modes)
        actions, later = self.actions(t, continuation), self._checked(later)
        earned = bellman.follow(targets, rows, self.rewards[t], later, modes, actions)
        return np.where(earned == -np.inf, 0.0, earned)

    def _checked(self, values: Array) -> Array:
        """Kernels check no index."""
        return np.array(
            np.broadcast_to(values, (self.graph.modes, self.allowed.shape[1])), float, order="C"
        )

    def totals(self) -> Array:
        """All that an episode earns if it stops at each date, in the money of date 0."""
        totals, past = np.empty(self.allowed.shape), Carry.none(self.allowed.shape[1])
        for t, observations in enumerate(self.observations):
            totals[t] = past.of(observations[:, REWARD])
            past = past.then(Carry(self.running[t], self.discounts[t]))
        return totals


class Part(NamedTuple):
    """Some of the `Rollouts`, as a worker sends them."""

    observations: Array
    allowed: Array
    ended: Array
    carry: Array | None  # (2, dates, n)
    rewards: list[Array]


def sampled(process: Simulator, seed: Seed, starts: State | None, rows: slice) -> Part:
    graph, n, rng = process.graph, rows.stop - rows.start, seed.rng(rows.start)
    allowed, ended = np.empty((2, process.horizon + 1, n), bool)
    carry = np.zeros((2, process.horizon + 1, n)) if graph.carries else None
    start = None if starts is None else process.lifted(0, states.take(starts, rows), None)
    observations = np.empty((*allowed.shape, process.observation_size + graph.columns))
    rewards, modes = [], np.full(n, graph.start)
    for t, state in process.walk(0, process.initial(n, rng) if start is None else start, rng):
        table = graph.table_to_show(t, state)
        observations[t] = graph.shown(t, process.observation(t, state), modes, table)
        last = process.must_stop(t, state)
        ended[t] = False if last is None else last
        allowed[t] = process.allowed(t, state) & ~ended[t]
        rewards += [] if table is None else [table]
        if carry is not None and t < process.horizon:
            carry[:, t] = graph.carry(t, state)
    return Part(observations, allowed, ended, carry, rewards)
