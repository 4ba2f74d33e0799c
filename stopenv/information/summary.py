"""The information state that is made from what has been shown and paid, and from nothing else."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.core.graph import STOP
from stopenv.core.information import InformationState
from stopenv.core.process import DATE, REWARD, SEEN
from stopenv.information.beliefs import Beliefs
from stopenv.information.forecast import Forecast
from stopenv.information.memory import Memory
from stopenv.problems.episodic import ENDED, PAID
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

_SCHEMA = Schema(
    "width", "memory", "forecasts", "typical_memory", spread="deviation", dialect="env_spec"
)


@dataclass(frozen=True)
class Summary(InformationState):
    """An observation is `[date, estimated reward, *seen]`, then the memory for agents that ask.

    With no `forecasts` the reward is shown, and the summary takes it as the first column seen.
    """

    width: int  # the number of columns that are seen, besides any reward
    memory: Memory | Beliefs
    forecasts: list[Forecast]  # for each way to stop
    # A linear guess of the memory from today's observation, for when the past is missing.
    typical_memory: Array  # (dates, width + 2, k)
    deviation: float  # the standard deviation of the rewards
    env_spec: dict[str, Any] | None  # describes the ordinary env behind the problem, if any

    @cached_property
    def coordinates(self) -> int:
        """How many of the columns seen are the env's or the problem's own."""
        return self.width - (2 if self.env_spec else 0)

    @cached_property
    def columns(self) -> slice:
        """The columns of a plain observation that the summary reads."""
        return SEEN if self.forecasts else slice(REWARD, None)

    @cached_property
    def remembers(self) -> bool:  # type: ignore[override]
        return self.memory.size > 0

    @cached_property
    def estimates_reward(self) -> bool:  # type: ignore[override]
        return bool(self.forecasts)

    def update(
        self, t: int, shown: Array, memory: Array | None
    ) -> tuple[Array, Array | None, Array | None]:
        seen = np.ascontiguousarray(shown[:, self.columns])
        if self.remembers:
            memory = self.memory.update(t, seen, memory)
        remembered = np.empty((len(seen), 0)) if memory is None else self.memory.shown(memory)
        observations, ways = self.observe(t, seen, remembered)
        return observations, STOP + ways if len(self.forecasts) > 1 else None, memory

    def ended(self, seen: Array) -> Array | None:
        """Which episodes of an env have ended, shape (n,). It is None for any other problem."""
        return seen[:, self.width + ENDED] != 0 if self.env_spec else None

    def estimates(self, t: int, seen: Array, remembered: Array) -> Array:
        """The expected reward of each way to stop, shape (ways, n)."""
        if not self.forecasts:
            return seen[None, :, 0]
        seen = np.ascontiguousarray(seen)
        x = _forecast_inputs(t, seen, remembered, self.coordinates)
        gains = [forecast(t, x) for forecast in self.forecasts]
        table = gains[0][None] if len(gains) == 1 else np.array(gains)
        return _with_what_was_paid(table, seen) if self.env_spec else table

    def observe(self, t: int, seen: Array, remembered: Array) -> tuple[Array, Array]:
        """The observations with the memory, shape (n, size), and the way that looks best, (n,)."""
        estimates = np.ascontiguousarray(self.estimates(t, seen, remembered))
        return _observations(
            t, estimates, np.ascontiguousarray(seen), remembered, self.columns.start
        )

    def as_remembered(self, dates: int) -> list[Forecast]:
        """Forecasts that copy the gain of each way to stop from the columns that `Beliefs` show."""
        first, extremes = 1 + self.width, 2 * (self.coordinates > 1)
        rows = np.eye(first + self.memory.size + extremes + 1)[first : first + self.memory.size - 1]
        which, limits = np.full(dates, -1), np.tile([-np.inf, np.inf], (dates, 1))
        return [
            Forecast(np.tile(row, (dates, 1)), [], which, limits, np.empty(0), 0.0) for row in rows
        ]

    def export(self) -> dict[str, Any]:
        forecasts = [forecast.export() for forecast in self.forecasts]
        return _SCHEMA.stored(self) | {
            "memory": self.memory.export(),
            "forecasts": forecasts,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Summary":
        parts: dict[str, Any] = {"forecasts": list(map(Forecast.restored, stored["forecasts"]))}
        parts["memory"] = (Beliefs if "table" in stored["memory"] else Memory).restored(
            stored["memory"]
        )
        return cls(**_SCHEMA.fields(stored | parts))


def forecast_inputs(t: Any, seen: Array, remembered: Array, coordinates: int) -> Array:
    """A forecast's inputs, shape (k, n): date, seen, remembered, and the extreme coordinates."""
    result = _forecast_inputs(
        0, np.ascontiguousarray(seen), np.ascontiguousarray(remembered), coordinates
    )
    result[0] = t
    return result


@kernel
def _forecast_inputs(t: int, seen: Array, remembered: Array, coordinates: int) -> Array:
    (n, d), m = seen.shape, remembered.shape[1]
    result = np.empty((1 + d + m + 2 * (coordinates > 1), n))
    for i in range(n):
        result[0, i] = t
        for j in range(d + m):
            result[1 + j, i] = seen[i, j] if j < d else remembered[i, j - d]
        if coordinates > 1:
            high = low = seen[i, 0]
            for j in range(coordinates):
                high, low = max(high, seen[i, j]), min(low, seen[i, j])
            result[-2, i], result[-1, i] = high, -low
    return result


@kernel
def _with_what_was_paid(gains: Array, seen: Array) -> Array:
    for way in range(len(gains)):
        for i in range(len(seen)):
            gains[way, i] = seen[i, PAID] + (gains[way, i] if seen[i, ENDED] == 0 else 0.0)
    return gains


@kernel
def _observations(
    t: int, estimates: Array, seen: Array, remembered: Array, start: int
) -> tuple[Array, Array]:
    (n, d), m = seen.shape, remembered.shape[1]
    result, ways = np.empty((n, start + d + m)), np.zeros(n, np.int64)
    for i in range(n):
        for way in range(len(estimates)):
            ways[i] = way if estimates[way, i] > estimates[ways[i], i] else ways[i]
        result[i, DATE], result[i, REWARD] = t, estimates[ways[i], i]
        for j in range(d + m):
            result[i, start + j] = seen[i, j] if j < d else remembered[i, j - d]
    return result, ways
