"""Longstaff and Schwartz (2001): regress realised rewards on the state, backwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv import Agent, Training
from stopenv.toolkit import (
    REWARD,
    Array,
    Checked,
    Hinges,
    PathCount,
    Regression,
    Rights,
    Rule,
    SharedRegression,
    Surface,
    observed_inputs,
    simulator_of,
    sizes_for,
    track,
)

_FEWEST_IN_THE_MONEY = 50  # with fewer paths in the money, a regression uses every path
_ZERO = np.zeros(())  # numpy compares faster with an array than with a number
_PATHS_FACTOR = 8  # times the expansion's paths, since this method takes no inner samples


def backward_induction(
    rewards: Array,
    regress: Callable[[int, Array, Array], Array],
    allowed: Array | None = None,
    rights: Rights | None = None,
) -> Array:
    """What each path earns, shape (n,), from `rewards` and `allowed` of shape (dates, n).

    `regress(t, rows, targets)` gives the fitted continuation values on those rows.

    As in the paper, only the paths in the money enter a regression: here, those whose reward is
    above the least final one, or above 0 if a right may lapse. Several stops have a row of
    targets for each mode.
    """
    horizon, n = len(rewards) - 1, rewards.shape[1]
    rights = rights or Rights.one(horizon)
    earned, floor = np.zeros((rights.modes, n)), _floor(rewards, rights)
    earned = rights.followed(rewards[-1], earned, rewards[-1] > rights.prices(horizon, earned))
    for t in track(range(horizon - 1, -1, -1), "Regressing"):
        free = np.ones(n, bool) if allowed is None else allowed[t]
        rows = np.flatnonzero(free & (rewards[t] > rights.floors(floor).min()))
        if len(rows) < min(_FEWEST_IN_THE_MONEY, n / 4):
            rows = np.arange(n)
        continuation = regress(t, rows, earned[:, rows] if rights.several else earned[0, rows])
        uses = np.zeros((rights.levels, n), bool)
        uses[:, rows] = rewards[t, rows] > rights.prices(t, np.atleast_2d(continuation), floor)
        earned = rights.followed(rewards[t], earned, uses & free)
    return earned[0]


def _floor(rewards: Array, rights: Rights) -> float:
    return -np.inf if rights.several else float(rewards[-1].min())


@dataclass(eq=False, kw_only=True)
class LSMAgent(Checked, Agent):
    """Least-squares Monte Carlo, on the expansion agent's features and regression."""

    paths: PathCount | None = None
    hinges: Hinges | None = None

    remembers = True

    def learn(self, training: Training) -> None:
        sizes = sizes_for(training)
        rights = training.simulator.rights
        wanted = self.paths or training.affordable(
            _PATHS_FACTOR * sizes.paths // max(rights.modes // 8, 1)
        )
        observations, allowed = training.sample_with_mask(
            training.within_budget(wanted, training.horizon)
        )
        # Realised rewards are noisy targets, which support fewer hinges.
        hinges = sizes.hinges // 2 if self.hinges is None else self.hinges
        regression = Regression(hinges, sizes.iterations, training.rng("hinges"), training.workers)
        shared = SharedRegression(regression, rights.levels)
        continuation: dict[int, Surface] = {}

        def regress(t: int, rows: Array, targets: Array) -> Array:
            inputs = observed_inputs(training.simulator, t, observations[t, rows])
            continuation[t] = shared.fit(inputs, np.atleast_2d(targets))
            return continuation[t](inputs)

        rewards = observations[..., REWARD]
        backward_induction(rewards, regress, allowed, rights)
        self._rule = Rule(continuation, np.zeros(training.horizon), _floor(rewards, rights))

    def margins(self, t: int, observations: Array) -> Array:
        return self._rule.margins(simulator_of(self), t, observations)

    def stops(self, t: int, observations: Array) -> Array:
        return self.margins(t, observations) > _ZERO

    def export(self) -> dict[str, Any]:
        return self._rule.export()

    def restore(self, stored: dict[str, Any]) -> None:
        self._rule = Rule.restored(stored)
