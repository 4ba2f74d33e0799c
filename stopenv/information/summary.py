"""The information state that is made from what has been shown and paid, and from nothing else."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.core.graph import STOP
from stopenv.core.information import InformationState
from stopenv.core.process import DATE, REWARD, SEEN
from stopenv.information.forecast import Forecast
from stopenv.information.memory import Memory
from stopenv.problems.episodic import ENDED, PAID
from stopenv.regression.inputs import largest
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_SCHEMA = Schema(
    "width", "memory", "forecasts", "typical_memory", spread="deviation", dialect="env_spec"
)
_MEMORY = Schema("columns", "values", "levels", "picked")


@dataclass(frozen=True)
class Summary(InformationState):
    """An observation is `[date, estimated reward, *seen]`, then the memory for agents that ask.

    With no `forecasts` the reward is shown, and the summary takes it as the first column seen.
    """

    width: int  # of what is seen, besides any reward
    memory: Memory
    forecasts: list[Forecast]  # for each way to stop
    typical_memory: Array  # (dates, width + 2, k): a linear fit over the reward and what is seen
    deviation: float  # of the rewards
    env_spec: dict[str, Any] | None  # of the env behind an episodic problem

    @property
    def coordinates(self) -> int:
        """How many of the columns seen are the env's or the problem's own."""
        return self.width - (2 if self.env_spec else 0)

    @property
    def columns(self) -> slice:
        """Those of a plain observation that it takes."""
        return SEEN if self.forecasts else slice(REWARD, None)

    @property
    def remembers(self) -> bool:  # type: ignore[override]
        return len(self.memory.picked) > 0

    @property
    def estimates_reward(self) -> bool:  # type: ignore[override]
        return bool(self.forecasts)

    def update(
        self, t: int, shown: Array, memory: Array | None
    ) -> tuple[Array, Array | None, Array | None]:
        seen = shown[:, self.columns]
        memory = self.memory.update(t, seen, memory)
        observations, ways = self.observe(t, seen, self.memory.shown(memory))
        return observations, STOP + ways if len(self.forecasts) > 1 else None, memory

    def ended(self, seen: Array) -> Array | None:
        """Which episodes of an env have ended, shape (n,). It is None for any other problem."""
        return seen[:, self.width + ENDED] != 0 if self.env_spec else None

    def estimates(self, t: int, seen: Array, remembered: Array) -> Array:
        """The expected reward of each way to stop, shape (ways, n)."""
        if not self.forecasts:
            return seen[None, :, 0]
        x = forecast_inputs(t, seen, remembered, self.coordinates)
        gains = np.array([forecast(t, x) for forecast in self.forecasts])
        return seen[:, PAID] + gains * (seen[:, ENDED] == 0) if self.env_spec else gains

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
    def restored(cls, stored: dict[str, Any]) -> "Summary":
        parts: dict[str, Any] = {"forecasts": list(map(Forecast.restored, stored["forecasts"]))}
        parts["memory"] = Memory(**_MEMORY.fields(stored["memory"]))
        return cls(**_SCHEMA.fields(stored | parts))


def forecast_inputs(t: Any, seen: Array, remembered: Array, coordinates: int) -> Array:
    """Shape (k, n): the date, what is seen and remembered, and the extreme coordinates."""
    rows = [np.broadcast_to(t, (1, len(seen))), seen.T, remembered.T]
    if coordinates > 1:
        own = seen[:, :coordinates]
        rows += [largest(own, 1).T, largest(-own, 1).T]
    return np.concatenate(rows, dtype=np.float64)
