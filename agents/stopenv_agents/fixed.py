"""The two rules that need no training."""

from typing import Any

import numpy as np

from stopenv import Agent, Training
from stopenv.toolkit import Array, Rights, simulator_of


class FirstAgent(Agent):
    """The baseline that stops as soon as it may.

    It is registered as `first`, has no settings, and needs no fitting. With several stops, it uses
    each right as soon as it may. It does not play a `Switching`.
    """

    needs_fitting = False
    switches = False

    def learn(self, training: Training) -> None:
        """There is nothing to learn."""

    def stops(self, t: int, observations: Array) -> Array:
        return np.ones(len(observations), bool)

    def export(self) -> dict[str, Any]:
        return {}

    def restore(self, stored: dict[str, Any]) -> None:
        """There is nothing to restore."""


class LastAgent(FirstAgent):
    """The baseline that waits until the horizon.

    It is registered as `last`, has no settings, and needs no fitting. With several stops, it uses
    its rights on the last dates on which they still fit. In a `Switching`, it takes the first
    action that is open. With no horizon it never stops, unless the run has had to choose a horizon.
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
