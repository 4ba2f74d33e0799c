"""Fitting a rule of a given size to whole episodes, which have no inner samples.

This is least-squares Monte Carlo: the targets are what the episodes went on to earn.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.core import bellman
from stopenv.core.graph import STOP, Carry, DecisionGraph
from stopenv.expansion.fitted.continuation import Fit, ScaledFit
from stopenv.expansion.fitted.net import NetFit, netted
from stopenv.expansion.fitted.rule import Rule
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.runtime import states
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

_ITERATIONS = 4  # realised rewards are too noisy to gain from more
_POOLED_ROWS = 24_000  # the most rows for a model that serves all dates
_SWEEPS = 4  # the rounds of policy iteration for such a model
_FEWEST = 8  # with fewer rows for each input, a date keeps the fit of the next date
# The share of a target that is the fitted value. The rest is the realised reward, which has no bias
# but more noise.
_FITTED_SHARE = 0.5

# Gives a date's fit, from the date, the inputs of the episodes that have a choice, and what each
# mode went on to earn.
ContinuationAt = Callable[[int, Array, Array], Callable[[Array], Array]]


def _looked_up(fits: Mapping[int, Fit]) -> ContinuationAt:
    return lambda t, inputs, targets: fits[t]


class ModelSize(NamedTuple):
    """A candidate model: its number of hinges, and the indices of the inputs that it takes."""

    hinges: int
    inputs: tuple[int, ...]
    pooled: bool = False  # one model for all dates, which takes the date as an input
    relative: bool = False  # whether it fits the continuation value less the reward


@dataclass(frozen=True)
class Episodes:
    """A batch of whole episodes, as arrays whose last axis is the episode."""

    graph: DecisionGraph
    inputs: Array  # (dates, k, n); the first is the reward
    rewards: Array  # the graph's, as observations tell them: (dates, rows, n)
    running: Array  # (dates, n): where there is a choice
    carry: Carry  # each (dates, n)
    paid: int | None = None  # the input that holds what has been paid so far, if any

    def __len__(self) -> int:
        return self.running.shape[1]

    def take(self, episodes: Array | slice) -> "Episodes":
        parts = self.inputs, self.rewards, self.running, self.carry
        inputs, rewards, running, carry = states.apply(
            lambda part: np.ascontiguousarray(part[..., episodes]), parts
        )
        return Episodes(self.graph, inputs, rewards, running, carry, self.paid)

    def earnings(self, rule: Rule) -> Array:
        """What each episode earns under `rule`, shape (n,)."""
        return self._sweep(_looked_up(rule.continuation), rule.floor, thresholds=rule.thresholds)

    def rule(self, size: ModelSize, rng: np.random.Generator, workers: Workers) -> Rule:
        """Fit a rule of this size, from the horizon back."""
        horizon, fits = self.graph.horizon, dict[int, Fit]()
        regression = SharedRegression(
            Regression(size.hinges, _ITERATIONS, rng, workers), self.graph.choosing_modes
        )
        used, share = np.array(size.inputs or [0]), _FITTED_SHARE * bool(size.hinges)

        def dated(t: int, x: Array, targets: Array) -> Fit:
            blind = size.pooled or not size.inputs  # a pooled fit starts from a constant
            if t + 1 in fits and x.shape[1] < _FEWEST * (1 + len(used) * (not blind)):
                return fits.setdefault(t, fits[t + 1])
            if not x.shape[1]:
                x, targets = np.zeros((len(x), 1)), np.zeros((len(targets), 1))
            x, targets = self._net(x, targets)
            model = regression.fit(x[used] * (not blind), targets - size.relative * x[0])
            return fits.setdefault(t, self._gross(ScaledFit(model, size.relative, chosen=used)))

        if not size.pooled:
            self._sweep(dated, self._floor, share)
            return Rule(fits, np.zeros(horizon), self._floor)
        for sweep in range(_SWEEPS):  # each improves on the rule of the one before
            continuation_at = _looked_up(fits) if sweep else dated
            x, targets = self._rows(continuation_at, used, share * bool(sweep))
            if len(rows := rng.permutation(x.shape[1])[:_POOLED_ROWS]):
                model = regression.fit(np.ascontiguousarray(x[:, rows]), targets[:, rows])
                for t in fits:
                    fits[t] = self._gross(ScaledFit(model, chosen=used, clock=self._clock(t)))
        return Rule(fits, np.zeros(horizon), self._floor)

    def relevant(self, most: int) -> tuple[int, ...]:
        """Up to `most` inputs by forward selection: the reward, and those that best predict."""
        rule = self.rule(ModelSize(0, ()), np.random.default_rng(0), Workers())
        x, y = self._rows(_looked_up(rule.continuation), slice(None), 0.0)
        x, y = (rows[:, :: 1 + rows.shape[1] // _POOLED_ROWS] for rows in (x, y))
        if not y.size:
            return (0,)
        y, x = y[0] - y[0].mean(), x - x.mean(axis=1, keepdims=True)
        x /= np.linalg.norm(x, axis=1, keepdims=True) + 1e-300
        terms, k = np.stack([x, np.abs(x) - np.abs(x).mean(axis=1, keepdims=True)]), len(x) - 2
        chosen = [k, k + 1, 0]
        while len(chosen) < 2 + min(most, k):
            basis = np.linalg.qr(terms[:, chosen].reshape(-1, len(y)).T)[0]
            left = terms[:, :k] - terms[:, :k] @ basis @ basis.T
            gains = np.sum((left @ y) ** 2 / (np.sum(left**2, axis=2) + 1e-6), axis=0)
            gains[chosen[2:]] = -1
            chosen.append(int(gains.argmax()))
        return tuple(sorted(chosen[2:]))

    def _net(self, x: Array, targets: Array) -> tuple[Array, Array]:
        """The inputs and the targets without what has been paid so far."""
        if self.paid is None:
            return x, targets
        return netted(np.ascontiguousarray(x), self.paid, True), targets - x[self.paid]

    def _gross(self, fit: ScaledFit) -> Fit:
        return fit if self.paid is None else NetFit(fit, self.paid, True)

    @property
    def _floor(self) -> float:
        return self.graph.floor_for(self.inputs[-1, 0])

    def _clock(self, t: int) -> Array:
        """The inputs that give the date. The second resolves the last few, which differ most."""
        return np.array([t, (self.graph.horizon - t) ** -0.5])

    def _rows(
        self, continuation_at: ContinuationAt, used: Array | slice, share: float
    ) -> tuple[Array, Array]:
        """The inputs, with those of `_clock`, and the targets of all dates together."""
        xs, ys = [], []

        def noted(t: int, x: Array, targets: Array) -> Callable[[Array], Array]:
            own, net = self._net(x, targets)
            xs.append(np.vstack([own[used], self._clock(t)[:, None].repeat(x.shape[1], axis=1)]))
            ys.append(net)
            return continuation_at(t, x, targets)

        self._sweep(noted, self._floor, share)
        return np.hstack(xs), np.hstack(ys)

    def _sweep(
        self,
        continuation_at: ContinuationAt,
        floor: float,
        share: float = 0.0,
        thresholds: Array | None = None,
    ) -> Array:
        """What each episode earns under the fits of `continuation_at`, from the horizon back.

        At each date, a `share` of the realised continuation value is replaced by the fitted one.
        """
        graph, modes = self.graph, bellman.every_mode(self.graph.modes)
        earned = np.zeros((graph.modes, len(self)))
        earned = bellman.values(*graph.edges(graph.horizon), self.rewards[-1], earned)
        for t in reversed(range(graph.horizon)):
            edges, rewards = graph.edges(t).above(floor), self.rewards[t]
            if graph.carries:
                earned = Carry(*(part[t] for part in self.carry)).of(earned)
            least = edges.floors[STOP:, : graph.choosing_modes].min()
            rows = np.flatnonzero(self.running[t] & (rewards.max(axis=0) > least))
            x, later = self.inputs[t].take(rows, axis=1), earned.take(rows, axis=1)
            fit, actions = continuation_at(t, x, later), np.zeros(earned.shape, np.int64)
            if len(rows):
                fitted, bonus = np.atleast_2d(fit(x)), 0.0 if thresholds is None else thresholds[t]
                own = rewards.take(rows, axis=1)
                actions[:, rows] = bellman.decide(*edges, own, fitted, modes, bonus)[0]
                earned[:, rows] = later + share * (fitted - later)
            earned = bellman.follow(*edges[:2], rewards, earned, modes, actions)
        return earned[0]
