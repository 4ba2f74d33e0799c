"""Whole training paths, with all the rewards that decisions on them would earn."""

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
    """Whole training paths on which no action is taken, with their rewards and discounts.

    `Training.rollouts` returns these. Each amount is in the money of its own date. Below, `dates`
    is `horizon + 1` and `n` is the number of paths. The members that are not listed here are
    internal.

    Attributes
    ----------
    observations : ndarray, shape (dates, n, size)
        The observations, as `Training.sample` returns them.
    allowed : ndarray of bool, shape (dates, n)
        Where a stop is allowed, as `Training.sample_with_mask` returns it.
    ended : ndarray of bool, shape (dates, n)
        Where the episode ends by itself, or has already ended.
    running : ndarray, shape (dates, n)
        The reward for continuing to the next date. It is 0 if there are no running rewards.
    discounts : ndarray, shape (dates, n)
        What one unit at the next date is worth. It is 1 if there is no discount.

    Methods
    -------
    carried(t, later)
        The value of continuing, given the value at the next date.
    totals()
        The total reward of stopping at each date.
    actions(t, continuation)
        The best action in each mode of a switching problem.
    earned(t, continuation, later)
        What each mode earns by those actions.
    """

    graph: DecisionGraph
    observations: Array
    allowed: Array
    ended: Array
    running: Array
    discounts: Array
    rewards: list[Array]  # each date's table of rewards, shape (rows, n); only for switching

    def carried(self, t: int, later: Array) -> Array:
        """Return the value of continuing at a date, given the value at the next date.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`.
        later : ndarray, shape (..., n)
            Each path's value at date `t + 1`, in the money of that date.

        Returns
        -------
        ndarray, shape (..., n)
            `running[t] + discounts[t] * later`.
        """
        return Carry(self.running[t], self.discounts[t]).of(later)

    def actions(self, t: int, continuation: Array) -> Array:
        """Return the best action in each mode of a switching problem.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        continuation : ndarray, shape (modes, n)
            The estimated value of going on to the next date in each mode, in the money of date `t`.
            Any array that broadcasts to this shape will do.

        Returns
        -------
        ndarray of int, shape (modes, n)
            The number of the open action with the greatest sum of its reward and the continuation
            value of its next mode.
        """
        from stopenv.core import bellman

        modes, later = bellman.every_mode(self.graph.modes), self._checked(continuation)
        return bellman.decide(*self.graph.edges(t), self.rewards[t], later, modes, 0.0)[0]

    def earned(self, t: int, continuation: Array, later: Array) -> Array:
        """Return what each mode of a switching problem earns by its best actions.

        This is one step of Longstaff and Schwartz's backward induction: estimated values choose the
        actions, and realised values are carried back.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        continuation : ndarray, shape (modes, n)
            The estimated continuation values, as for `actions`.
        later : ndarray, shape (modes, n)
            What each path really earns by going on in each mode, in the money of date `t`.

        Returns
        -------
        ndarray, shape (modes, n)
            The chosen action's reward plus `later` of its next mode. A mode from which no schedule
            is feasible earns 0.
        """
        from stopenv.core import bellman

        (targets, rows, _), modes = self.graph.edges(t), bellman.every_mode(self.graph.modes)
        actions, later = self.actions(t, continuation), self._checked(later)
        earned = bellman.follow(targets, rows, self.rewards[t], later, modes, actions)
        return np.where(earned == -np.inf, 0.0, earned)

    def _checked(self, values: Array) -> Array:
        """Broadcast `values` to shape (modes, n), since the kernels do not check their indices."""
        return np.array(
            np.broadcast_to(values, (self.graph.modes, self.allowed.shape[1])), float, order="C"
        )

    def totals(self) -> Array:
        """Return the total reward of stopping at each date, which is the paper's `Z`.

        Returns
        -------
        ndarray, shape (dates, n)
            The running rewards so far plus the reward of the stop, in the money of date 0.
        """
        totals, past = np.empty(self.allowed.shape), Carry.none(self.allowed.shape[1])
        for t, observations in enumerate(self.observations):
            totals[t] = past.of(observations[:, REWARD])
            past = past.then(Carry(self.running[t], self.discounts[t]))
        return totals


class Part(NamedTuple):
    """One chunk of the `Rollouts`, as a worker returns it."""

    observations: Array
    allowed: Array
    ended: Array
    carry: Array | None  # the running rewards and the discounts, shape (2, dates, n)
    rewards: list[Array]


def sampled(process: Simulator, seed: Seed, starts: State | None, rows: slice) -> Part:
    """Simulate the chunk `rows` of a training sample, from `starts` if those are given."""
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
