"""Fresh paths, with the martingale along them and a policy's play on them: the one scorer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopenv.expansion.fitted import duality
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.policies.playing import CONTINUE
from stopenv.problems.rights import LEFT, Rights
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.plan import Tails
from stopenv.runtime.states import Array, State

# From the date, the paths under way and the rights that they hold, `CONTINUE` or a way to stop.
Ways = Callable[[int, Array, Array], Array]


@dataclass(frozen=True)
class Measured:
    martingale: Array  # M, (horizon + 1, modes, n); 0 where there is none
    maxima: Array | None  # max_t (Z_t - M_t), (n,); None where there is no upper bound
    typical: float  # the size of Z - M
    spread: float  # the deviation of Z, over dates and some usual paths


class Played(NamedTuple):
    dates: Array  # of each use, (levels, n); past the horizon for a right that lapsed
    rewards: Array
    on_the_paths: bool = True  # or else on real episodes, to which their martingale is no control

    def values(self, rights: Rights, martingale: Array) -> Array:
        """`Z_tau - M_tau`."""
        if not self.on_the_paths:
            return self.rewards
        return self.rewards - duality.control(rights, self.dates, martingale)

    def plain(self, weights: Array | None) -> Array:
        """The rewards, less the noise that likelihood ratios `weights` would give their level.

        Each half of the paths takes that level from the other half, which leaves no bias.
        """
        if weights is None or not self.on_the_paths or len(self.rewards) < 2:
            return self.rewards
        used = self.dates < len(weights)
        ratios = weights[self.dates.clip(max=len(weights) - 1), np.arange(len(self.rewards))]
        halves = np.arange(len(self.rewards)) % 2
        levels = np.bincount(halves, self.rewards) / (
            np.bincount(halves, (ratios * used).sum(0)) + 1e-300
        )
        return self.rewards + levels[1 - halves] * np.sum(1 - ratios, axis=0)

    def variance(self, weights: Array | None) -> float:
        """Of one real episode's reward, which with a rare event far exceeds that of weighted ones.

        Real episodes have one stop, so it is only meant for that.
        """
        ratios = np.ones(len(self.rewards))
        if weights is not None and self.on_the_paths:
            ratios = weights[self.dates[0].clip(max=len(weights) - 1), np.arange(len(ratios))]
        level = self.rewards.sum() / ratios.sum()
        return float(np.mean((self.rewards - level * ratios) ** 2 / ratios))

    def counts(self, rights: Rights, paths: Array) -> Array:
        """How many of these paths use a right at each date."""
        return np.bincount(self.dates[:, paths].ravel(), minlength=rights.horizon + 2)[:-1]

    def mean_dates(self, rights: Rights) -> Array:
        """Of each path's uses; the horizon if it has none."""
        used = self.dates <= rights.horizon
        total, uses = np.sum(self.dates * used, axis=0), used.sum(axis=0)
        return np.where(uses, total / np.maximum(uses, 1), rights.horizon)

    def decisions(self, rights: Rights) -> int:
        """How many times the agent was asked."""
        return int(np.minimum(self.dates[-1].astype(int) + 1, rights.decisions).sum())


@dataclass(frozen=True)
class Trial:
    simulator: Simulator
    size: int
    path: list[State]  # empty where only real episodes are played
    weights: Array | None  # (dates, n): likelihood ratios, where the paths lean to the tails
    usual: Array  # (n,): the paths that have the problem's own law

    @classmethod
    def drawn(cls, simulator: Simulator, n: int, tails: Tails, rng: np.random.Generator) -> "Trial":
        if tails.proposal:
            return cls(simulator, n, *tails.draw(simulator, n, rng)[:3])
        path = simulator.path(n, rng) if simulator.upper_kind else []
        return cls(simulator, n, path, None, np.ones(n, bool))

    @classmethod
    def replayed(cls, simulator: Simulator, episodes: Array, rng: np.random.Generator) -> "Trial":
        path = [state for _, state in simulator.walk(0, simulator.replaying(episodes), rng)]
        return cls(simulator, len(episodes), path, None, np.ones(len(episodes), bool))

    @cached_property
    def rewards(self) -> Array:
        return np.stack([self.simulator.available(*step) for step in enumerate(self.path)])

    def measure(
        self, martingale: Martingale | None, inner: int, rng: np.random.Generator
    ) -> Measured:
        rights = self.simulator.rights
        along = np.zeros((rights.horizon + 1, rights.modes, self.size))
        if self.simulator.upper_kind is None:
            return Measured(along, None, 0.0, 0.0)
        rewards = worthwhile = self.rewards
        if martingale:
            along = martingale.along(self.path, inner, rng, self.weights)
            worthwhile = duality.worth_stopping(rewards, martingale.floor)
        if self.weights is not None:  # the same problem, under the law that drew the paths
            worthwhile = worthwhile * np.where(np.isinf(worthwhile), 1, self.weights)
        rows = np.argsort(~self.usual, kind="stable")[:64]
        sample = rewards[:, rows] * (1 if self.weights is None else self.weights[:, rows])
        sample -= along[:, 0, rows]
        typical = float(np.median(np.abs(sample[np.isfinite(sample)])))
        spread = float(np.std(rewards[:, rows][np.isfinite(sample)]))
        return Measured(along, duality.maxima(rights, worthwhile, along), typical, spread)

    def play(self, ways_of: Ways) -> Played:
        simulator, rights, n = self.simulator, self.simulator.rights, self.size
        dates, rewards = np.full((rights.levels, n), rights.horizon + 1), np.zeros(n)
        rows, held = np.arange(n), rights.fresh(n)
        for t, whole in enumerate(self.path):
            if (ended := simulator.must_stop(t, whole)) is None:
                ways = ways_of(t, rows, held)
            else:
                ways, going = np.zeros(len(rows), int), ~ended[rows]
                if going.any():
                    ways[going] = ways_of(t, rows[going], held[going])
            uses = ways != CONTINUE
            if simulator.restricts:
                uses &= np.isfinite(self.rewards[t, rows])
            if len(users := rows[uses]):
                dates[rights.level(held[uses]), users] = t
                paid = (
                    simulator.payoffs(t, whole)[users, ways[uses]]
                    if simulator.episodic
                    else self.rewards[t, users]
                )
                rewards[users] += paid if self.weights is None else paid * self.weights[t, users]
            held = rights.after(held, uses)
            if len(users):
                going = held[:, LEFT] > 0
                rows, held = rows[going], held[going]
            if not len(rows):
                break
        return Played(dates, rewards)
