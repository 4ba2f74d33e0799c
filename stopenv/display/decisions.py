"""What an agent decides along sampled paths, and where on a grid it stops."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.core.graph import CONTINUE
from stopenv.core.policy import Policy
from stopenv.core.process import REWARD, SEEN
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Training
from stopenv.problems.simulator import Simulator
from stopenv.runtime import evidence
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

# The paths times dates to sample for a chart, and the limits on the paths.
_ROWS, _FEWEST_PATHS, _MOST_PATHS = 600_000, 8_000, 60_000
_BINS, _MOST_DATES = 48, 100  # the most cells of a grid along a coordinate, and along the dates


@dataclass(frozen=True)
class Decisions:
    """An agent's decisions at every date of whole paths, as if it had not yet used any right."""

    runner: AgentRunner
    process: Simulator
    observations: Array  # (dates, n, size)
    running: Array  # (dates, n): the episodes that have not ended by themselves
    allowed: Array

    @classmethod
    def sampled(cls, runner: AgentRunner, process: Simulator) -> "Decisions":
        sampler = Training(process.again(), Seed(0).child("regions"), "low", None, Workers())
        wanted = min(max(_ROWS // max(process.horizon, 1), _FEWEST_PATHS), _MOST_PATHS)
        n = sampler.affordable(wanted)
        observations, allowed = sampler.sample_with_mask(n)
        return cls(runner, process, observations, process.running(observations, allowed), allowed)

    @cached_property
    def names(self) -> list[str]:
        """The name of each column of an observation."""
        return ["date", self.process.reward_name, *self.process.column_names()]

    @cached_property
    def varying(self) -> list[int]:
        """The columns of the coordinates that the date does not settle, or else the reward's."""
        columns = np.zeros(self.process.coordinates, bool)
        for seen, running in zip(self.observations[..., SEEN], self.running, strict=True):
            if running.any():
                columns |= evidence.varies(seen[running, : len(columns)])
        return (SEEN.start + np.flatnonzero(columns)).tolist() or [REWARD]

    @cached_property
    def stops(self) -> Array:
        return self.stops_in(0)

    def stops_in(self, mode: int) -> Array:
        """Where the agent would act if it were in this `mode`, shape (dates, n)."""
        process, stops = self.process, self.allowed & self.running
        policy = Policy(self.runner.stops, process.graph)
        for t in range(process.graph.decisions):
            if len(rows := np.flatnonzero(stops[t])):
                own = self.observations[t, rows, : process.observation_size]
                shown = process.graph.shown(own, np.full(len(rows), mode))
                stops[t, rows] = policy.step(t, rows, shown) != CONTINUE
        return stops

    @cached_property
    def last_dates(self) -> Array:
        """The date of each path's first stop, or else the last date on which it ran, shape (n,)."""
        ends = np.maximum(self.running.sum(axis=0) - 1, 0)
        return np.where(self.stops.any(axis=0), self.stops.argmax(axis=0), ends)

    @cached_property
    def reached(self) -> int:
        """The last decision date that any path reaches, or the last of all if they stop at once."""
        graph = self.process.graph
        last = graph.is_one_stop * int(self.last_dates.max()) or graph.horizon
        return max(min(last, graph.decisions - 1), 0)

    def over_time(self, column: int, bins: int = _BINS) -> dict[str, Any]:
        dates = np.arange(0, self.reached + 1, -(-(self.reached + 1) // _MOST_DATES))
        return self._grid(dates, [0, column], "", (_MOST_DATES, bins))

    def at_date(self, t: int, columns: list[int]) -> dict[str, Any]:
        return self._grid(np.array([t]), columns, f"date {t}", (_BINS, _BINS))

    def _grid(
        self, dates: Array, columns: list[int], title: str, bins: tuple[int, int]
    ) -> dict[str, Any]:
        """A grid of decisions, whose `rows` run up the vertical axis.

        In them "#" is stop, "-" is continue, and " " is never visited.
        """
        running = self.running[dates]
        x, y = self.observations[dates][running][:, columns].T
        edges, stops = [_edges(x, bins[0]), _edges(y, bins[1])], self.stops[dates][running] * 1.0
        visits, stopped = (np.histogram2d(x, y, edges, weights=w)[0].T for w in (None, stops))
        marks = np.where(visits == 0, " ", np.where(2 * stopped > visits, "#", "-"))
        if not self.process.graph.is_one_stop:
            title = f"{title} with every right left".strip()
        return {
            "axes": [self.names[column] for column in columns],
            "title": title,
            "edges": [edge.tolist() for edge in edges],
            "rows": ["".join(row) for row in marks],
        }


def _edges(values: Array, most: int) -> Array:
    """The edges of a bin for each value if there are few, or else of even bins without outliers."""
    distinct = np.unique(values.astype(np.float32)).astype(float) if len(values) else np.zeros(1)
    if len(distinct) > most:
        low, high = np.quantile(values, [0.002, 0.998])
        low, high = (low, high) if high > low else (distinct[0], distinct[-1])
        return np.linspace(low, high, most + 1)
    half = (
        np.diff(distinct) / 2 if len(distinct) > 1 else np.where(distinct, abs(distinct) / 200, 0.5)
    )
    return np.concatenate(
        [distinct[:1] - half[:1], (distinct + np.append(half, half[-1]))[: len(distinct)]]
    )
