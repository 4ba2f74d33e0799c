"""Longstaff and Schwartz (2001): regress realised rewards on the state, backwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from stopenv import Agent, Training
from stopenv.toolkit import (
    REWARD,
    Array,
    Checked,
    PathCount,
    Regression,
    Rule,
    Surface,
    margins,
    observed_inputs,
    simulator_of,
    sizes_for,
    track,
)

_FEWEST_IN_THE_MONEY = 50


def backward_induction(
    rewards: Array, regress: Callable[[int, Array, Array], Array], allowed: Array | None = None
) -> Array:
    """What each path earns. `regress(t, rows, targets)` gives the fitted values on those rows.

    As in the paper, only the paths in the money enter a regression: here, those whose reward is
    above the least final one.
    """
    earned, floor = rewards[-1].copy(), rewards[-1].min()
    for t in track(range(len(rewards) - 2, -1, -1), "Regressing"):
        free = np.ones(len(earned), bool) if allowed is None else allowed[t]
        rows = np.flatnonzero(free & (rewards[t] > floor))
        if len(rows) < min(_FEWEST_IN_THE_MONEY, len(earned) / 4):
            rows = np.arange(len(earned))
        stopped = rows[margins(rewards[t, rows], regress(t, rows, earned[rows]), floor) > 0]
        stopped = stopped[free[stopped]]
        earned[stopped] = rewards[t, stopped]
    return earned


@dataclass(eq=False, kw_only=True)
class LSMAgent(Checked, Agent):
    """Least-squares Monte Carlo, on the expansion agent's features and regression."""

    paths: PathCount | None = None
    hinges: Annotated[int, Field(ge=0, le=128)] | None = None

    remembers = True

    def learn(self, training: Training) -> None:
        sizes = sizes_for(training)
        wanted = self.paths or training.affordable(8 * sizes.paths)
        observations, allowed = training.sample_with_mask(
            training.within_budget(wanted, training.horizon)
        )
        # Realised rewards are noisy targets, which support fewer hinges.
        hinges = sizes.hinges // 2 if self.hinges is None else self.hinges
        regression = Regression(hinges, sizes.iterations, training.rng("hinges"), training.workers)
        continuation: dict[int, Surface] = {}

        def regress(t: int, rows: Array, targets: Array) -> Array:
            inputs = observed_inputs(training.simulator, t, observations[t, rows])
            continuation[t] = regression.fit(inputs, targets)
            return continuation[t](inputs)

        rewards = observations[..., REWARD]
        backward_induction(rewards, regress, allowed)
        self._rule = Rule(continuation, np.zeros(training.horizon), float(rewards[-1].min()))

    def margins(self, t: int, observations: Array) -> Array:
        simulator = simulator_of(self)
        return self._rule.margins(simulator, t, observations)

    def stops(self, t: int, observations: Array) -> Array:
        return self.margins(t, observations) > 0

    def export(self) -> dict[str, Any]:
        return self._rule.export()

    def restore(self, stored: dict[str, Any]) -> None:
        self._rule = Rule.restored(stored)
