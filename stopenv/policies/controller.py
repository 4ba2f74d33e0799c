"""An agent at play on one env, in that env's own observations and actions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from stopenv.environments.ordinary.actions import typed
from stopenv.environments.ordinary.layout import flatten
from stopenv.errors import StopEnvError
from stopenv.policies.lanes import StateAt
from stopenv.policies.playing import CONTINUE, Play
from stopenv.runtime.states import Array

if TYPE_CHECKING:
    from stopenv.sight.view import View

_OUR_DIALECT: dict[str, Any] = {"layout": None, "proceed": 0, "stops": [1], "insists": False}


class Controller(ABC):
    @abstractmethod
    def reset(self) -> None:
        """Call at the start of each episode."""

    @abstractmethod
    def act(self, observation: Any, reward: float = 0.0) -> Any:
        """The env's action, given its last observation and reward. At the horizon it stops."""


class LaneController(Controller):
    """For the env of a problem whose reward is seen."""

    def __init__(self, action: Callable[[Any], Any]) -> None:
        self._action = action

    def reset(self) -> None:
        """Its observations hold the date."""

    def act(self, observation: Any, reward: float = 0.0) -> int:
        return int(self._action(observation))


class ViewController(Controller):
    """For an ordinary env, or the env of a problem whose reward is not seen."""

    def __init__(
        self,
        start: Callable[[int], Play],
        view: "View",
        horizon: int,
        chooses: bool,
        state_at: StateAt | None,
    ) -> None:
        self._start, self._view, self._horizon, self._chooses = start, view, horizon, chooses
        self._state_at, self._dialect = state_at, view.dialect or _OUR_DIALECT
        self._episodes = 0
        self.reset()

    def reset(self) -> None:
        self._t, self._paid = 0, 0.0
        self._stopped: list[Any] = []

    def act(self, observation: Any, reward: float = 0.0) -> Any:
        # Older policy files have no type, and were fitted with plain values.
        return typed(self._choice(observation, reward), self._dialect.get("action_type"))

    def _choice(self, observation: Any, reward: float) -> Any:
        t, dialect = self._t, self._dialect
        if self._stopped and dialect["insists"]:
            return self._stopped[0]
        if (self._stopped and self._view.dialect) or t > self._horizon:
            raise StopEnvError("This episode has stopped. Call controller.reset() for the next.")
        if t:
            self._paid += float(np.asarray(reward).item())
        else:
            self._episodes += 1
            self._play = self._start(self._episodes)
        seen = self._seen(flatten(dialect["layout"], observation))
        state = self._state_at(t, seen) if self._state_at else None
        way = self._play.ways(t, np.zeros(1, int), seen, state)[0]
        self._t += 1
        if way == CONTINUE:
            return dialect["proceed"]
        action = dialect["stops"][way]
        # A model that knows the env may take back a stop that was ignored.
        if not self._chooses or not dialect["insists"] or t == self._horizon:
            self._stopped = [action]
        return action

    def _seen(self, numbers: list[float]) -> Array:
        view = self._view
        expected = view.coordinates if view.dialect else 2 + view.width
        seen = np.array([[*numbers, self._paid, 0.0] if view.dialect else numbers[view.columns]])
        if len(numbers) != expected or not np.isfinite(seen).all():
            raise StopEnvError(
                f"The controller takes the env's own observations, of {expected} finite numbers, "
                f"and its rewards; got {numbers!r:.80}."
                + (" For those of stopenv.make(env), use predict." if view.dialect else "")
            )
        return seen
