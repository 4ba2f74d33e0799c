"""The scorer: a policy's play on a batch of paths, and what it earned there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stopenv.core import dual
from stopenv.core.graph import CLOSED, CONTINUE, END, FREE, STOP, DecisionGraph
from stopenv.core.process import Process
from stopenv.runtime.states import Array, State

# `Policy.step` on some paths, given their modes and which rows of the rewards are open on them.
Step = Callable[[int, Array, Array, Array | None], Array]


class Played(NamedTuple):
    """A *use* is any action but the default, such as a stop."""

    dates: Array  # of each use, (most uses, n); past the horizon for one that was not made
    rewards: Array  # (n,), in the money of date 0 and times any likelihood ratios
    modes: Array | None = None  # (dates, n); None for real episodes, which follow no drawn path

    @classmethod
    def stopped_at(cls, graph: DecisionGraph, dates: Array, rewards: Array) -> "Played":
        """The play on drawn paths whose uses were all stops."""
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
        """The rewards, less the noise that likelihood ratios `weights` would give their level.

        Each half of the paths takes that level from the other half, which leaves no bias.
        """
        if weights is None or self.modes is None or len(self.rewards) < 2:
            return self.rewards
        used, ratios = self.dates < len(weights), self._ratios(weights)
        halves = np.arange(len(self.rewards)) % 2
        levels = np.bincount(halves, self.rewards) / (
            np.bincount(halves, (ratios * used).sum(0)) + 1e-300
        )
        return self.rewards + levels[1 - halves] * np.sum(1 - ratios, axis=0)

    def variance(self, weights: Array | None) -> float:
        """The variance of the reward of one real episode, which has one stop.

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


def play(
    process: Process, path: list[State], rewards: Array, scales: Array | None, step: Step
) -> Played:
    """Follow a policy along `path`, whose `rewards` have shape (dates, rows, n).

    `scales`, shape (dates, n), turn a reward into the money of date 0, and weight it.
    """
    graph, n = process.graph, rewards.shape[2]
    dates, uses = np.full((graph.most_uses, n), graph.horizon + 1), np.zeros(n, int)
    earned, history = np.zeros(n), np.full((len(path), n), END, np.int32)
    paths, modes, least = np.arange(n), np.zeros(n, int), rewards.min(axis=(1, 2))
    for t, state in enumerate(path):
        history[t, paths], edges = modes, graph.edges(t)
        ended, actions = process.has_ended(t, state), np.full(len(paths), STOP)
        asked = slice(None) if ended is None else ~ended[paths]
        if len(own := paths[asked]):
            is_open = np.isfinite(rewards[t][:, own]) if least[t] == -np.inf else None
            actions[asked] = step(t, own, modes[asked], is_open)
        rows, modes = edges.rows[actions, modes], edges.targets[actions, modes]
        paid = np.where(rows == FREE, 0.0, rewards[t, rows, paths])
        if (overrun := modes == CLOSED).any():
            paid[overrun], actions[overrun] = process.overrun(state, paths[overrun]), STOP
        earned[paths] += paid if scales is None else paid * scales[t, paths]
        users = paths[actions != CONTINUE]
        dates[uses[users], users] = t
        uses[users] += 1
        paths, modes = paths[modes >= 0], modes[modes >= 0]
        if not len(paths):
            break
    return Played(dates, earned, history)
