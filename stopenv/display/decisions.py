"""What an agent decides along sampled paths, and where on a grid it stops."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.core.graph import CONTINUE
from stopenv.core.policy import Policy
from stopenv.core.process import DATE, REWARD, SEEN
from stopenv.display.grids import LOG_DATE, grid_of
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Training
from stopenv.problems.simulator import Simulator
from stopenv.runtime import evidence
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

# A chart samples about this many states, within these limits on the number of paths.
_ROWS, _FEWEST_PATHS, _MOST_PATHS = 600_000, 8_000, 60_000
_BINS, _MOST_DATES = 48, 100  # the most cells of a grid along a coordinate, and along the dates
ALL_RIGHTS = "with all rights left"


@dataclass(frozen=True)
class Decisions:
    """An agent's decisions at every date of whole paths, as if it had not yet used any right."""

    runner: AgentRunner
    process: Simulator
    observations: Array  # (dates, n, size)
    running: Array  # (dates, n): the episodes that have not ended by themselves
    allowed: Array
    tables: list[Array]  # as `Rollouts.rewards`

    @classmethod
    def sampled(cls, runner: AgentRunner, process: Simulator) -> "Decisions":
        sampler = Training(process.again(), Seed(0).child("regions"), "low", None, Workers())
        wanted = min(max(_ROWS // max(process.horizon, 1), _FEWEST_PATHS), _MOST_PATHS)
        n = sampler.affordable(wanted)
        rollouts = sampler.rollouts(n)
        observations, allowed = rollouts.observations, rollouts.allowed
        running = process.running(observations, allowed) & ~(rollouts.ended & process.can_end)
        kind = Switches if process.graph.actions else Decisions
        return kind(runner, process, observations, running, allowed, rollouts.rewards)

    @cached_property
    def names(self) -> list[str]:
        """The name of each column of an observation."""
        return ["date", self.process.reward_name, *self.process.column_names()]

    @cached_property
    def varying(self) -> list[int]:
        """The columns of the coordinates that vary between paths, or else the reward's."""
        columns = np.zeros(self.process.coordinates, bool)
        for seen, running in zip(self.observations[..., SEEN], self.running, strict=True):
            if running.any():
                columns |= evidence.varies(seen[running, : len(columns)])
        return (SEEN.start + np.flatnonzero(columns)).tolist() or [REWARD]

    @property
    def reward_columns(self) -> list[int]:
        """The columns that hold a reward which is the same in every mode."""
        return [REWARD]

    def regions(self) -> dict[str, Any] | None:
        """A grid of the decisions, if one or two coordinates vary."""
        if len(self.varying) == 1:
            return self.over_time(self.varying[0])
        if len(self.varying) == 2:
            return self.at_date(2 * self.process.horizon // 3, self.varying)
        return None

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
                shown = process.graph.shown(t, own, np.full(len(rows), mode))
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

    @cached_property
    def is_met(self) -> Array:
        """Where the policy has a choice and has not stopped before, shape (dates, n)."""
        dates = np.arange(len(self.running))[:, None]
        is_live = (dates <= self.last_dates) & (dates < self.process.graph.decisions)
        return np.asarray(is_live & self.running & self.allowed)

    @cached_property
    def typical_date(self) -> int:
        """The median date of the stops that the policy chooses."""
        early = np.sort(self.last_dates[self.last_dates <= self.reached])
        return int(early[len(early) // 2]) if len(early) else self.reached

    @property
    def date_label(self) -> str:
        return LOG_DATE if self.process.workload.episodes else "date"

    def over_time(
        self, column: int, bins: int = _BINS, sides: Array | None = None
    ) -> dict[str, Any]:
        """The grid of one column against the date. `sides` is for `grid_of`, shape (dates, n)."""
        dates = np.arange(0, self.reached + 1, -(-(self.reached + 1) // _MOST_DATES))
        return self._grid(dates, [0, column], "", (_MOST_DATES, bins), sides)

    def at_date(self, t: int, columns: list[int]) -> dict[str, Any]:
        """The grid of two columns at date `t`."""
        return self._grid(np.array([t]), columns, f"date {t}", (_BINS, _BINS))

    def _grid(
        self,
        dates: Array,
        columns: list[int],
        title: str,
        bins: tuple[int, int],
        sides: Array | None = None,
    ) -> dict[str, Any]:
        running = self.running[dates]
        points = self.observations[dates][running][:, columns].T
        if not self.process.graph.is_one_stop:
            title = ", ".join(filter(None, [title, ALL_RIGHTS]))
        axes = [self.names[column] for column in columns]
        sides = None if sides is None else sides[dates][running]
        return grid_of(points, self.stops[dates][running], axes, title, bins, sides)


class Switches(Decisions):
    """The actions of an agent in a switching problem, in any mode."""

    @cached_property
    def names(self) -> list[str]:
        paid = [f"reward of {action}" for action in self.process.graph.actions]
        return ["date", "mode", *self.process.column_names(), *paid]

    @property
    def reward_columns(self) -> list[int]:
        return []

    @cached_property
    def busiest_date(self) -> int:
        """The date nearest the middle among those with the most modes."""
        graph = self.process.graph
        sizes = [
            (len(graph.usual_modes(t)), -abs(2 * t - graph.horizon), t)
            for t in range(graph.decisions)
        ]
        return max(sizes)[2]

    @cached_property
    def lasting_modes(self) -> Array:
        """The usual modes, less those that occur at only one date and so make a poor chart."""
        graph = self.process.graph
        usual = np.concatenate([graph.usual_modes(t) for t in range(graph.decisions)])
        modes, dates = np.unique(usual, return_counts=True)
        return modes[dates >= min(2, dates.max())]

    def regions(self, mode: int | None = None) -> dict[str, Any]:
        """The grid of one mode, by default the lasting one that is nearest to the starting mode.

        With over two coordinates, it is drawn against the column that best explains the action.
        """
        graph = self.process.graph
        if mode is None:
            mode = int(self.lasting_modes[np.argmin(np.abs(self.lasting_modes - graph.start))])
        dates = [t for t in range(graph.decisions) if mode in graph.usual_modes(t)]
        if len(self.varying) == 2:
            t = min(dates, key=lambda date: abs(date - self.busiest_date))
            shown, actions = self._taken(t, mode)
            title = f"{graph.label(mode)}, date {t}"
            return self._map(shown[:, self.varying].T, actions, self.varying, title, (_BINS, _BINS))
        taken = [self._taken(t, mode) for t in dates[:: -(-len(dates) // _MOST_DATES)]]
        shown, actions = map(np.concatenate, zip(*taken, strict=True))
        columns = [DATE, self._best_column(*taken[len(taken) // 2])]
        shown, actions = self._where_paid(columns[1], shown, actions)
        return self._map(
            shown[:, columns].T, actions, columns, graph.label(mode), (_MOST_DATES, 96)
        )

    def over_modes(self, t: int, modes: Array) -> dict[str, Any]:
        """The grid of one column against the mode, at date `t`."""
        taken = [self._taken(t, mode, _FEWEST_PATHS // 4) for mode in modes]
        shown, actions = map(np.concatenate, zip(*taken, strict=True))
        columns = [REWARD, self._best_column(*taken[len(taken) // 2])]
        shown, actions = self._where_paid(columns[1], shown, actions)
        return self._map(shown[:, columns].T, actions, columns, f"date {t}", (len(modes), _BINS))

    def _taken(self, t: int, mode: int, most: int | None = None) -> tuple[Array, Array]:
        """The observations in this mode, and the actions."""
        graph, own = (
            self.process.graph,
            self.observations[t, :most, : self.process.observation_size],
        )
        paths = np.arange(len(own))
        shown = graph.shown(t, own, np.full(len(own), mode), self.tables[t], paths)
        policy = Policy(self.runner.stops, graph)
        return shown, policy.step(t, paths, shown)

    def _best_column(self, shown: Array, actions: Array) -> int:
        """The column along which the action changes least often."""

        def changes(column: int) -> int:
            return int(
                np.count_nonzero(np.diff(actions[np.argsort(shown[:, column], kind="stable")]))
            )

        paid = range(self.process.observation_size, len(self.names))
        others = [column for column in paid if np.ptp(shown[:, column])] * (len(self.varying) > 1)
        own = [column for column in self.varying if column != REWARD]
        return min([*own, *others], key=changes, default=self.process.observation_size)

    def _where_paid(self, column: int, shown: Array, actions: Array) -> tuple[Array, Array]:
        """The rows in which `column` has a meaning: an action that is not open pays nothing."""
        if column < self.process.observation_size:
            return shown, actions
        is_open = shown[:, column + len(self.process.graph.actions)] != 0
        return shown[is_open], actions[is_open]

    def _map(
        self, points: Array, actions: Array, columns: list[int], title: str, bins: tuple[int, int]
    ) -> dict[str, Any]:
        grid = grid_of(points, actions, [self.names[column] for column in columns], title, bins)
        return grid | {"actions": list(self.process.graph.actions)}
