"""A policy that compares the reward with a fitted continuation value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.problems.simulator import REWARD, Simulator
from stopenv.regression.inputs import observed_inputs
from stopenv.regression.surface import Surface
from stopenv.runtime.states import Array


@dataclass(frozen=True)
class Rule:
    """Stop when `Z_t` is above `floor` and within `thresholds[t]` of the continuation value."""

    continuation: dict[int, Surface]
    thresholds: Array
    floor: float

    def margins(self, simulator: Simulator, t: int, observations: Array) -> Array:
        waiting = self.continuation[t](observed_inputs(simulator, t, observations))
        return margins(observations[:, REWARD], waiting - self.thresholds[t], self.floor)

    def export(self) -> dict[str, Any]:
        surfaces = [vars(self.continuation[t]) for t in range(len(self.continuation))]
        return {"continuation": surfaces, "thresholds": self.thresholds, "floor": self.floor}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rule":
        surfaces = {t: Surface(**arrays) for t, arrays in enumerate(stored["continuation"])}
        return cls(surfaces, stored["thresholds"], float(stored["floor"]))


def margins(rewards: Array, waiting: Array, floor: float) -> Array:
    """The reward less the value of waiting, which is never under the least final reward."""
    return rewards - np.maximum(waiting, floor)
