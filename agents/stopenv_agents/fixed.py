"""The two rules that need no training."""

from typing import Any

import numpy as np

from stopenv import Agent, Training
from stopenv.toolkit import Array


class FirstAgent(Agent):
    """Stops at date 0."""

    needs_fitting = False

    def learn(self, training: Training) -> None:
        """There is nothing to learn."""

    def stops(self, t: int, observations: Array) -> Array:
        return np.ones(len(observations), bool)

    def export(self) -> dict[str, Any]:
        return {}

    def restore(self, stored: dict[str, Any]) -> None:
        """There is nothing to take back."""


class LastAgent(FirstAgent):
    """Waits until the horizon."""

    def stops(self, t: int, observations: Array) -> Array:
        return np.zeros(len(observations), bool)
