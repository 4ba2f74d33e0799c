"""The contract of an agent that looks ahead."""

from abc import abstractmethod
from typing import Any

from stopenv.errors import StopEnvError
from stopenv.policies.agent import Agent
from stopenv.policies.look_ahead import History, LooksAhead
from stopenv.policies.training import Training
from stopenv.runtime.states import Array


class Planner(Agent, LooksAhead):
    """An agent that is given the history so far, and may branch it. Subclasses define `decide`.

    The harness seeds and counts the branches. It refuses a run that would take more than `budget`
    simulator steps, by default about ten minutes of one core.
    """

    budget: int | None = None
    several_stops = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "needs_fitting" not in vars(cls):
            cls.needs_fitting = cls.learn is not Planner.learn

    def learn(self, training: Training) -> None:
        """A planner may have nothing to learn."""

    @abstractmethod
    def decide(self, t: int, history: History) -> Array:
        """Which episodes stop at date `t < horizon`: booleans, shape (len(history),)."""

    def steps_per_episode(self) -> int | None:
        """The most simulator steps that one episode needs. If None, trial episodes tell."""
        return None

    def export(self) -> dict[str, Any]:
        return super().export() if self.needs_fitting else {}

    def restore(self, stored: dict[str, Any]) -> None:
        if self.needs_fitting:
            super().restore(stored)

    def stops(self, t: int, observations: Array) -> Array:
        raise StopEnvError("A planner needs the history. Use predict, act or controller.")

    def margins(self, t: int, observations: Array) -> Array:
        return self.stops(t, observations)
