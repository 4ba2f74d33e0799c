"""The two rules that need no training."""

from typing import Any

import numpy as np

from stopenv import Agent, Training
from stopenv.toolkit import Array, Rights, simulator_of


class FirstAgent(Agent):
    """Stops at date 0, or uses each right as soon as it may."""

    needs_fitting = False
    switches = False

    def learn(self, training: Training) -> None:
        """There is nothing to learn."""

    def stops(self, t: int, observations: Array) -> Array:
        return np.ones(len(observations), bool)

    def export(self) -> dict[str, Any]:
        return {}

    def restore(self, stored: dict[str, Any]) -> None:
        """There is nothing to take back."""


class LastAgent(FirstAgent):
    """Waits until the horizon, or until the last dates on which its rights still fit.

    In a `Switching` it takes the first action that is open. With no horizon it never stops.
    """

    switches = True
    _rights: Rights | None = None

    def learn(self, training: Training) -> None:
        self.restore({})

    def stops(self, t: int, observations: Array) -> Array:
        if self._rights is None:
            return np.zeros(len(observations), bool)
        left, latest = self._rights.held(observations)[:, 0], np.array(self._rights.latest)
        return t >= latest[np.minimum(left, len(latest)) - 1]

    def restore(self, stored: dict[str, Any]) -> None:
        simulator = simulator_of(self)
        self._rights = None if simulator.graph.actions or simulator.is_endless else simulator.rights
