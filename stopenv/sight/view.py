"""From what has been shown and paid to an agent's observation. Nothing else enters it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.problems.episodic import ENDED, PAID
from stopenv.problems.simulator import DATE, REWARD, SEEN
from stopenv.regression.inputs import largest
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array
from stopenv.sight.forecast import Forecast
from stopenv.sight.memory import Memory

_SCHEMA = Schema(
    "width", "memory", "forecasts", "typical_memory", **{"spread": "spread", "dialect": "dialect"}
)
_MEMORY = Schema("columns", "values", "levels", "picked")


@dataclass(frozen=True)
class View:
    """An observation is `[date, estimated reward, *seen]`, then the memory for agents that ask.

    With no `forecasts` the reward is shown, and the view takes it as the first column seen.
    """

    width: int  # of what is seen, besides any reward
    memory: Memory
    forecasts: list[Forecast]  # for each way to stop
    typical_memory: Array  # (dates, width + 2, k): a plane over the reward and what is seen
    spread: float  # of the rewards
    dialect: dict[str, Any] | None  # of the env behind an episodic problem

    @property
    def coordinates(self) -> int:
        """How many of the columns seen are the env's or the problem's own."""
        return self.width - (2 if self.dialect else 0)

    @property
    def columns(self) -> slice:
        """Those of a plain observation that it takes."""
        return SEEN if self.forecasts else slice(REWARD, None)

    def ended(self, seen: Array) -> Array:
        return seen[:, self.width + ENDED] != 0 if self.dialect else np.zeros(len(seen), bool)

    def estimates(self, t: int, seen: Array, remembered: Array) -> Array:
        """The expected reward of each way to stop, shape (ways, n)."""
        if not self.forecasts:
            return seen[None, :, 0]
        x = forecast_inputs(t, seen, remembered, self.coordinates)
        gains = np.array([forecast(t, x) for forecast in self.forecasts])
        return seen[:, PAID] + gains * (seen[:, ENDED] == 0) if self.dialect else gains

    def observe(self, t: int, seen: Array, remembered: Array) -> tuple[Array, Array]:
        """Observations with the memory, and the way to stop that looks best."""
        estimates = self.estimates(t, seen, remembered)
        observations = np.empty((len(seen), 2 + self.width + remembered.shape[1]))
        observations[:, DATE], observations[:, REWARD] = t, estimates.max(axis=0)
        observations[:, self.columns] = np.concatenate([seen, remembered], axis=1)
        return observations, estimates.argmax(axis=0)

    def export(self) -> dict[str, Any]:
        forecasts = [forecast.export() for forecast in self.forecasts]
        return _SCHEMA.stored(self) | {
            "memory": _MEMORY.stored(self.memory),
            "forecasts": forecasts,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "View":
        parts: dict[str, Any] = {"forecasts": list(map(Forecast.restored, stored["forecasts"]))}
        parts["memory"] = Memory(**_MEMORY.fields(stored["memory"]))
        return cls(**_SCHEMA.fields(stored | parts))


class Follower:
    """The memories of `n` episodes, which are shown every date in turn."""

    def __init__(self, view: View, n: int) -> None:
        self._view, self._n = view, n

    def observe(self, t: int, rows: Array, seen: Array) -> tuple[Array, Array]:
        """As `View.observe`, for the episodes with the numbers `rows`."""
        memory = self._view.memory
        state = memory.update(t, seen, self._states[rows] if t else None)
        if not t:
            self._states: Array = np.empty((self._n, *state.shape[1:]))
        self._states[rows] = state
        return self._view.observe(t, seen, memory.shown(state))


def forecast_inputs(t: Any, seen: Array, remembered: Array, coordinates: int) -> Array:
    """Shape (k, n): the date, what is seen and remembered, and the extreme coordinates."""
    rows = [np.broadcast_to(t, (1, len(seen))), seen.T, remembered.T]
    if coordinates > 1:
        own = seen[:, :coordinates]
        rows += [largest(own, 1).T, largest(-own, 1).T]
    return np.concatenate(rows, dtype=np.float64)
