"""What an agent is given to learn from, and the record of what it used."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from stopenv import effort as efforts
from stopenv import limits
from stopenv.effort import Effort, Sizes
from stopenv.errors import StopEnvError
from stopenv.problem import Problem
from stopenv.seeds import Seed
from stopenv.simulator import Simulator
from stopenv.states import Array
from stopenv.workers import Workers, spans

if TYPE_CHECKING:
    from stopenv.sight.view import View

Choice = TypeVar("Choice")

_SAMPLE_ENTRIES = 60_000_000
_CHUNK = 8_192


@dataclass
class Training:
    """A problem, streams that evaluation never uses, and how much work to spend.

    `steps` is the budget of simulator steps, or None. `curve` collects (steps, mean reward)
    from agents that learn gradually. `simulator`, `seed` and `workers` serve the built-in agents,
    and may change.
    """

    simulator: Simulator
    seed: Seed
    effort: Effort
    steps: int | None
    workers: Workers
    curve: list[tuple[int, float]] = field(default_factory=list)
    _sizes: Sizes | None = None  # in place of the effort's
    _deadline: float = math.inf  # on the monotonic clock

    @property
    def problem(self) -> Problem:
        return self.simulator.problem

    @property
    def horizon(self) -> int:
        return self.simulator.horizon

    def rng(self, *names: object) -> np.random.Generator:
        """A generator; different names give independent ones."""
        return self.seed.rng(*names)

    def by_effort(self, low: Choice, medium: Choice, high: Choice) -> Choice:
        return {"low": low, "medium": medium, "high": high}[self.effort]

    def affordable(self, paths: int) -> int:
        """`paths`, or as many as memory, the simulator's speed and the budget of steps allow."""
        dates, simulator = self.horizon + 1, self.simulator
        seconds = 0.4 * efforts.allowance(self.effort)
        by_time = int(seconds / (dates * efforts.costs(simulator)[0]))
        by_memory = _SAMPLE_ENTRIES // (dates * simulator.observation_size)
        return self.within_budget(min(paths, max(min(by_time, by_memory), 20)), self.horizon)

    def within_budget(self, paths: int, steps_per_path: int) -> int:
        if self.steps is None or not steps_per_path:
            return paths
        left = self.steps - self.simulator.steps
        if left < 2 * steps_per_path:
            raise StopEnvError(
                f"A budget of {self.steps:,} steps is too small: two paths need "
                f"{2 * steps_per_path:,}. Raise the budget."
            )
        return min(paths, left // steps_per_path)

    def sample(self, paths: int, name: str = "paths") -> Array:
        """The observations of whole paths, shape (horizon + 1, paths, observation size).

        Another `name` gives independent paths.
        """
        paths = limits.whole("paths", paths, 1, limits.PATHS)
        shape = (self.horizon + 1, paths, self.simulator.observation_size)
        limits.refuse_to_hold(shape[0] * paths * shape[2], f"{paths:,} paths", "Train on fewer.")
        result = np.empty(shape)

        def fill(rows: slice) -> None:
            rng = self.rng("sample", name, rows.start)
            result[:, rows] = self.simulator.observations(rows.stop - rows.start, rng)

        self.workers.map(fill, spans(paths, _CHUNK))
        return result


def workers_for(simulator: Simulator, workers: Workers) -> Workers:
    """An ordinary env gains nothing from threads, and its episodes may depend on their order."""
    return Workers() if simulator.episodic else workers


@dataclass(frozen=True)
class Fitting:
    """The problem that an agent was fitted to, and what the training used."""

    simulator: Simulator
    seconds: float = 0.0
    steps: int = 0
    curve: list[tuple[int, float]] = field(default_factory=list)
    view: "View | None" = None  # where the problem's reward is not seen
