"""What an agent decides along sampled paths, and where on a grid it stops."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.policies.bookkeeping import Handler
from stopenv.policies.training import Training
from stopenv.problems.rights import LEFT
from stopenv.problems.simulator import REWARD, SEEN, Simulator, not_ended
from stopenv.runtime import evidence
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

_ROWS, _FEWEST_PATHS, _MOST_PATHS = 600_000, 8_000, 60_000
_BINS, _MOST_DATES = 48, 100


@dataclass(frozen=True)
class Decisions:
    """At every date of whole paths, even those after a stop. Every right is still held."""

    handler: Handler
    simulator: Simulator
    observations: Array  # (dates, n, size)
    running: Array  # (dates, n): the episodes that have not ended by themselves
    allowed: Array

    @classmethod
    def sampled(cls, handler: Handler, simulator: Simulator) -> "Decisions":
        sampler = Training(simulator.again(), Seed(0).child("regions"), "low", None, Workers())
        wanted = min(max(_ROWS // max(simulator.horizon, 1), _FEWEST_PATHS), _MOST_PATHS)
        n = sampler.affordable(wanted)
        observations, allowed = sampler.sample_with_mask(n)
        running = not_ended(simulator, observations)
        if simulator.replayed and not simulator.rights.several:  # its mask marks the ended
            running[:-1], running[-1] = allowed[:-1], allowed[max(len(allowed) - 2, 0)]
        return cls(handler, simulator, observations, running, allowed)

    @cached_property
    def names(self) -> list[str]:
        """Of the columns of an observation."""
        simulator = self.simulator
        layout = (simulator.replayed and simulator.replayed.layout) or {}
        reward = "expected " * bool(simulator.view and simulator.view.forecasts) + "reward"
        return ["date", layout.get("reward", reward), *simulator.column_names()]

    @cached_property
    def varying(self) -> list[int]:
        """The columns of the coordinates that the date does not settle, or else the reward's."""
        columns = np.zeros(self.simulator.coordinates, bool)
        for seen, running in zip(self.observations[..., SEEN], self.running, strict=True):
            if running.any():
                columns |= evidence.varies(seen[running, : len(columns)])
        return (SEEN.start + np.flatnonzero(columns)).tolist() or [REWARD]

    @cached_property
    def stops(self) -> Array:
        return self.stops_with(self.simulator.rights.count)

    def stops_with(self, left: int) -> Array:
        """Shape (dates, n), with so many rights `left`."""
        rights, stops = self.simulator.rights, self.allowed & self.running
        for t in range(rights.decisions):
            if len(rows := np.flatnonzero(stops[t])):
                shown, held = self.observations[t, rows], rights.fresh(len(rows))
                if rights.several:
                    held[:, LEFT] = shown[:, -rights.columns + LEFT] = left
                stops[t, rows] = rights.uses(t, held, self.handler.decide(t, shown))
        return stops

    @cached_property
    def last_dates(self) -> Array:
        """Of each path: that of its first stop, or else the last on which it ran."""
        ends = np.maximum(self.running.sum(axis=0) - 1, 0)
        return np.where(self.stops.any(axis=0), self.stops.argmax(axis=0), ends)

    @cached_property
    def reached(self) -> int:
        """The last date with a decision that its play comes to; any, if it stops at once."""
        rights = self.simulator.rights
        last = rights.horizon if rights.several else int(self.last_dates.max()) or rights.horizon
        return max(min(last, rights.decisions - 1), 0)

    def over_time(self, column: int, bins: int = _BINS) -> dict[str, Any]:
        dates = np.arange(0, self.reached + 1, -(-(self.reached + 1) // _MOST_DATES))
        return self._grid(dates, [0, column], "", (_MOST_DATES, bins))

    def at_date(self, t: int, columns: list[int]) -> dict[str, Any]:
        return self._grid(np.array([t]), columns, f"date {t}", (_BINS, _BINS))

    def _grid(
        self, dates: Array, columns: list[int], title: str, bins: tuple[int, int]
    ) -> dict[str, Any]:
        """`rows` runs up the vertical axis: "#" is stop, "-" continue, " " never visited."""
        running = self.running[dates]
        x, y = self.observations[dates][running][:, columns].T
        edges, stops = [_edges(x, bins[0]), _edges(y, bins[1])], self.stops[dates][running] * 1.0
        visits, stopped = (np.histogram2d(x, y, edges, weights=w)[0].T for w in (None, stops))
        marks = np.where(visits == 0, " ", np.where(2 * stopped > visits, "#", "-"))
        if self.simulator.rights.several:
            title = f"{title} with every right left".strip()
        return {
            "axes": [self.names[column] for column in columns],
            "title": title,
            "edges": [edge.tolist() for edge in edges],
            "rows": ["".join(row) for row in marks],
        }


def _edges(values: Array, most: int) -> Array:
    """A bin for each value where there are few; else even bins over all but the extremes."""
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
