"""The scorer: a policy's play on a batch of paths, and what it earned there."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stopenv.core import dual
from stopenv.core.graph import CLOSED, CONTINUE, END, FREE, STOP, DecisionGraph
from stopenv.core.policy import Policy
from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

# A policy's actions, given the date, some paths, their modes, and the open rows of the rewards.
Step = Callable[[int, Array, Array, Array | None], Array]


class Played(NamedTuple):
    """What a policy did on n paths. A *use* is any action but the default, such as a stop."""

    dates: Array  # Shape (most uses, n). A use that was not made has the date `horizon + 1`.
    rewards: Array  # Shape (n,), in the money of date 0 and times any likelihood ratios.
    modes: Array | None = None  # Shape (dates, n). It is None for real episodes of an env.
    lengths: Array | None = None  # Shape (n,). The lengths of a renewal's cycles, also weighted.

    @classmethod
    def stopped_at(cls, graph: DecisionGraph, dates: Array, rewards: Array) -> "Played":
        """Rebuild the play, with its modes, from the `dates` of its stops."""
        modes = np.full((graph.horizon + 1, len(rewards)), END, np.int32)
        modes[0] = 0
        stops = np.zeros((graph.horizon + 2, len(rewards)), np.int8)
        np.put_along_axis(stops, dates.astype(int), STOP, axis=0)
        for t in range(graph.horizon):
            np.copyto(
                modes[t + 1], graph.edges(t).targets[stops[t], modes[t]], where=modes[t] != END
            )
        return cls(dates, rewards, modes)

    def values(self, increments: Array) -> Array:
        """`Z_tau - M_tau`, for martingale `increments` of shape (dates, modes, n)."""
        if self.modes is None:
            return self.rewards
        return self.rewards - dual.control(self.modes, increments)

    def plain(self, weights: Array | None) -> Array:
        """The rewards, with the likelihood ratios `weights` as their only control variate.

        Importance sampling would otherwise turn a constant in the rewards into noise. Each half of
        the paths takes that constant from the other half, which leaves no bias.
        """
        if weights is None or self.modes is None or len(self.rewards) < 2:
            return self.rewards
        ratios, halves = self._ratios(weights), np.arange(len(self.rewards)) % 2
        levels = np.bincount(halves, self.rewards) / (np.bincount(halves, ratios.sum(0)) + 1e-300)
        return self.rewards + levels[1 - halves] * np.sum(1 - ratios, axis=0)

    def variance(self, weights: Array | None) -> float:
        """The variance of the reward of one episode of one stop, without importance sampling.

        With a rare event it far exceeds that of the weighted paths.
        """
        if weights is None or self.modes is None:
            return float(self.rewards.var())
        ratios = self._ratios(weights)[0]
        level = self.rewards.sum() / ratios.sum()
        return float(np.mean((self.rewards - level * ratios) ** 2 / ratios))

    def _ratios(self, weights: Array) -> Array:
        """The likelihood ratio at each use, or at the horizon for one that was not made."""
        return weights[self.dates.clip(max=len(weights) - 1), np.arange(len(self.rewards))]

    def counts(self, graph: DecisionGraph, paths: Array) -> Array:
        """How many of these `paths` make a use at each date, shape (dates,)."""
        return np.bincount(self.dates[:, paths].ravel(), minlength=graph.horizon + 2)[:-1]

    def mean_dates(self, graph: DecisionGraph) -> Array:
        """The mean date of each path's uses, or the horizon if it has none, shape (n,)."""
        used = self.dates <= graph.horizon
        total, uses = np.sum(self.dates * used, axis=0), used.sum(axis=0)
        return np.where(uses, total / np.maximum(uses, 1), graph.horizon)

    def decisions(self, graph: DecisionGraph) -> int:
        """How many times the agent was asked."""
        return int(np.minimum(self.dates[-1].astype(int) + 1, graph.decisions).sum())


class _Player:
    """One policy's progress on `n` paths. At each date it decides, and is then paid.

    `paths` lists those that are still running. The argument `at` gives their rows in that date's
    batch of states.
    """

    def __init__(self, process: Process, n: int, step: Step) -> None:
        self._process, self._step, graph = process, step, process.graph
        self.paths, self._uses = np.arange(n), np.zeros(n, int)
        self._modes = np.full(n, graph.start)
        self._history = np.full((graph.horizon + 1, n), END, np.int32)
        dates = np.full((graph.most_uses, n), graph.horizon + 1)
        self.played = Played(dates, np.zeros(n), self._history)

    def decide(self, t: int, at: Array, ended: Array | None, is_open: Array | None) -> Array:
        """Choose the actions, and return the rows of the batch in which they pay a reward."""
        paths, modes = self.paths, self._modes
        self._history[t, paths] = modes
        self._actions = np.full(len(paths), self._process.graph.forced)
        asked = slice(None) if ended is None else ~ended[at]
        if len(own := paths[asked]):
            opened = None if is_open is None else is_open[:, at[asked]]
            self._actions[asked] = self._step(t, own, modes[asked], opened)
        self._rows = self._process.graph.edges(t).rows[self._actions, modes]
        return at[self._rows != FREE]

    def collect(
        self, t: int, at: Array, state: State, rewards: Array, scales: Array | None
    ) -> None:
        """Take the chosen actions, given the batch's `rewards`, shape (rows, size of the batch)."""
        paths, actions, rows = self.paths, self._actions, self._rows
        modes = self._process.graph.edges(t).targets[actions, self._modes]
        paid = np.where(rows == FREE, 0.0, rewards[rows, at])
        if (overrun := modes == CLOSED).any():
            paid[overrun], actions[overrun] = self._process.overrun(state, at[overrun]), STOP
        self.played.rewards[paths] += paid if scales is None else paid * scales[at]
        users = paths[actions != CONTINUE]
        self.played.dates[self._uses[users], users] = t
        self._uses[users] += 1
        self.paths, self._modes = paths[modes >= 0], modes[modes >= 0]

    def hand_over(self, t: int, earned: Callable[[Array, Array], Array]) -> None:
        """Pay what the paths earn from date `t` on. A single stop is recorded as made at `t`."""
        self._history[t, self.paths] = self._modes
        self.played.rewards[self.paths] += earned(self.paths, self._modes)
        if self._process.graph.is_one_stop:
            self.played.dates[0, self.paths] = t

    def go_on(self, running: Array) -> None:
        """Pay the `running` rewards, one for each of the `paths`, in the money of date 0."""
        self.played.rewards[self.paths] += running


def play(
    process: Process,
    path: list[State],
    rewards: Sequence[Array],
    running: Array | None,
    scales: Array | None,
    step: Step,
    beyond: Callable[[Array, Array], Array] | None = None,
) -> Played:
    """Follow a policy along `path`. Each date's `rewards` have shape (rows, n).

    `scales`, shape (dates, n), turn those into the money of date 0, and weight them. Any `running`
    rewards, shape (horizon, n), are scaled already. If scores go on past the horizon, `beyond`
    takes the paths that reach it and their modes, and gives what they earn from there on.
    """
    player = _Player(process, rewards[0].shape[1], step)
    for t, state in enumerate(path):
        if beyond and scales is not None and t == process.horizon:
            player.hand_over(t, lambda paths, modes: scales[-1, paths] * beyond(paths, modes))
            break
        player.decide(t, player.paths, process.has_ended(t, state), _open(rewards[t]))
        player.collect(t, player.paths, state, rewards[t], None if scales is None else scales[t])
        if not len(player.paths):
            break
        if running is not None:
            player.go_on(running[t, player.paths])
    return player.played


def play_episodes(
    process: Process, n: int, rng: np.random.Generator, policies: Sequence[Policy]
) -> list[Played]:
    """Follow all the `policies` on the same `n` fresh episodes, with no importance sampling.

    An episode is advanced only while some policy runs on it, and its true rewards are found only
    where one of them is paid.
    """
    graph, state = process.graph, process.initial(n, rng)
    running, scales = np.arange(n), np.ones(n)  # These cover the episodes in `state`.

    def step(policy: Policy, t: int, paths: Array, modes: Array, is_open: Array | None) -> Array:
        at = np.searchsorted(running, paths)
        shown = graph.shown(t, observations[at], modes, known, at)
        return policy.step(t, paths, shown, None, is_open)

    players = [_Player(process, n, partial(step, policy)) for policy in policies]
    for t in range(graph.horizon + 1):
        observations, ended = process.raw_observation(t, state), process.has_ended(t, state)
        known = graph.known_rewards(t, state)[1]
        places = {each: np.searchsorted(running, each.paths) for each in players if len(each.paths)}
        paying = _union(each.decide(t, at, ended, _open(known)) for each, at in places.items())
        rewards = np.full(known.shape, np.nan)
        # One call serves all the policies, since a random reward must be the same for them all.
        if len(paying):
            rewards[:, paying] = graph.rewards(t, states.take(state, paying))
        for each, at in places.items():
            each.collect(t, at, state, rewards, scales)
        if not len(kept := np.searchsorted(running, _union(each.paths for each in players))):
            break
        state, running, scales = states.take(state, kept), running[kept], scales[kept]
        if graph.carries:
            carry = graph.carry(t, state)
            for each in players:
                each.go_on((scales * carry.running)[np.searchsorted(running, each.paths)])
            scales *= carry.discounts
        state = process.consume(t, state, rng)
    return [each.played for each in players]


def _open(rewards: Array) -> Array | None:
    """Which of one date's `rewards` are open, or None if all are."""
    return np.isfinite(rewards) if rewards.min() == -np.inf else None


def _union(parts: Iterable[Array]) -> Array:
    return np.unique(np.concatenate(list(parts)))
