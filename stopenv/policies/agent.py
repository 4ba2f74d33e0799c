"""The contract of an agent: learn from a problem, then decide one date at a time."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from stopenv.errors import StopEnvError
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Training
from stopenv.policies.usage import Usable
from stopenv.runtime.states import Array


class Agent(Usable, ABC):
    """Subclasses define `learn` and `stops`. Arguments of `__init__` are the agent's settings.

    Every agent then has `fit`, `predict`, `margin`, `act`, `controller` and `save`.
    """

    needs_fitting: ClassVar[bool] = True
    # Whether observations end with summaries of the episode, where the past of an env matters.
    remembers: ClassVar[bool] = False
    # Whether it can play a `MultipleStopping`. Observations then end with the rights left and the
    # dates to wait, and it is asked at the horizon too.
    several_stops: ClassVar[bool] = True
    # Whether it can also play a `Switching`. `stops` then gives each row's action.
    switches: ClassVar[bool] = True

    @abstractmethod
    def learn(self, training: Training) -> None:
        """Fit the policy. Called by `fit` and by the harness."""

    @abstractmethod
    def stops(self, t: int, observations: Array) -> Array:
        """Which rows of `observations`, all at date `t < horizon`, stop: booleans, shape (n,).

        For a `Switching` it gives the number of each row's action, up to the horizon itself.
        """

    def margins(self, t: int, observations: Array) -> Array:
        """How strongly each row favours stopping, shape (n,), if known. Positive means stop."""
        raise StopEnvError(f"{AgentRunner(self).name} gives decisions only, with no margin.")

    def describe(self) -> str | None:
        """The rule in words, from an agent that can give it. Tables and reports show it."""
        return None

    def export(self) -> dict[str, Any]:
        """The fitted policy as dicts, lists, numbers, text and arrays, for `save`."""
        raise StopEnvError(
            f"{AgentRunner(self).name} cannot be saved. Define its export and restore."
        )

    def restore(self, stored: dict[str, Any]) -> None:
        """Take back what `export` gave."""
        raise StopEnvError(f"{AgentRunner(self).name} cannot be loaded. Define its restore.")
