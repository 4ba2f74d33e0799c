"""Problems with the right shape and no dynamics, for a policy that is loaded without its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from stopenv.core import graph as graphs
from stopenv.environments.making import MultipleStopping, Renewal
from stopenv.problems.choices import END
from stopenv.problems.problem import Problem
from stopenv.problems.running import RunningProblem
from stopenv.problems.simulator import Simulator
from stopenv.problems.switching import Switching
from stopenv.runtime.states import Array


def stand_in_for(fitted: dict[str, Any]) -> Simulator:
    """Build a simulator with the shape that the `problem` of a policy file describes."""
    horizon = None if fitted.get("endless") else fitted["horizon"]
    if own := fitted.get("switching"):
        width = fitted["observation_size"] - 2 - 2 * len(own["actions"])
        return Simulator(_GraphOnly(horizon, width, own))
    terms = fitted.get("terms")
    kind = _RunningShapeOnly if fitted.get("running") else _ShapeOnly
    problem = kind(horizon, fitted["observation_size"] - (4 if terms else 2))
    if renewal := fitted.get("renewal"):
        process = Simulator(Renewal(problem))
        return process.priced(replace(process.prices, head=float(renewal["stops_take_a_step"])))
    return Simulator(MultipleStopping(problem, **terms) if terms else problem)


class _ShapeOnly(Problem):
    """Stands in for a problem whose code a policy does not need."""

    def __init__(self, horizon: Any, width: int) -> None:
        self.horizon, self._width = horizon, width

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, self._width))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return state

    def reward(self, t: int, state: Array) -> Array:
        return np.zeros(len(state))


class _RunningShapeOnly(RunningProblem, _ShapeOnly):
    """Stands in for a problem with running rewards, which the policy's fit already includes."""


class _GraphOnly(_ShapeOnly, Switching):
    """Stands in for a switching problem. The policy reads the rewards from its observations."""

    def __init__(self, horizon: Any, width: int, stored: dict[str, Any]) -> None:
        super().__init__(horizon, width)
        self.modes, self.start, self._actions = stored["modes"], stored["start"], stored["actions"]
        self._targets = np.where(
            stored["targets"] == graphs.END, END, stored["targets"].astype(int)
        )

    def choices(self, t: int, mode: Array, state: Array) -> dict[str, tuple[Array, float]]:
        pairs = zip(self._actions, self._targets[0 if self.horizon is None else t], strict=True)
        return {action: (targets[mode], 0.0) for action, targets in pairs}
