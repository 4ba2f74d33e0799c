"""A switching problem as a Gymnasium environment, and as a vector environment."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from stopenv.core.graph import CLOSED, END
from stopenv.environments.lanes import LiveLanes, TabledLanes
from stopenv.environments.single import Step, StoppingEnv, box_of
from stopenv.environments.vector import StoppingVectorEnv
from stopenv.errors import StopEnvError
from stopenv.problems.paths import Paths
from stopenv.problems.switching import Switching, SwitchingProcess
from stopenv.problems.switching_graph import MODE, SwitchingGraph
from stopenv.runtime import limits
from stopenv.runtime.states import Array, State

_ONE = np.zeros(1, int)


def _spaces(process: SwitchingProcess) -> tuple[spaces.Box, "spaces.Discrete[Any]"]:
    graph = process.graph
    highs = {MODE: max(graph.modes - 1, 1)} | dict.fromkeys(range(-len(graph.actions), 0), 1)
    return box_of(process, highs), spaces.Discrete(len(graph.actions))


def _checked(graph: SwitchingGraph, actions: Array) -> Array:
    numbers = np.arange(len(graph.actions))
    if not (valid := np.isin(actions, numbers) & (actions.dtype.kind in "biuf")).all():
        listed = ", ".join(f"{number} ({name})" for number, name in enumerate(graph.actions))
        raise StopEnvError(f"An action is one of {listed}; got {actions[~valid].tolist()[0]!r}.")
    return actions.astype(int)


@dataclass(frozen=True)
class SwitchingPaths(Paths):
    """Paths of a switching problem. Their futures stay in the mode that the real episode is in."""

    _simulator: SwitchingProcess
    _modes: tuple[int, ...] = field(default=(), kw_only=True)  # the real episode's modes so far

    @cached_property
    def rewards(self) -> Array:
        """The undiscounted reward of each action, shape (paths, dates, modes, actions).

        It is -inf where the action is not open. At the horizon it includes the final reward.
        """
        graph = self._simulator.graph
        size = len(self) * len(self.states) * graph.schedules.targets[0].size
        limits.refuse_to_hold(size, f"The rewards of {len(self):,} paths", "Ask for fewer.")
        tables = []
        for t, state in self._steps:
            targets, rows, _ = graph.edges(t)
            paid = graph.rewards(t, state)[rows]
            tables.append(np.where(targets[..., None] == CLOSED, -np.inf, paid).T)
        return np.stack(tables, 1)

    @cached_property
    def observations(self) -> Array:
        graph, plain, rows = self._simulator.graph, self._plain_observations(), []
        for date, (t, state) in enumerate(self._steps):
            modes = np.full(len(self), self._modes[min(date, len(self._modes) - 1)])
            rows.append(graph.shown(t, plain[:, date], modes, graph.rewards(t, state)))
        return np.stack(rows, 1)

    @cached_property
    def may_stop(self) -> Array:
        raise StopEnvError(
            "The paths of a switching problem have no `may_stop`. Use `rewards`, which is -inf for "
            "an action that is not open."
        )

    def clone_and_continue(self, n: int, *, date: int, seed: int | None = None) -> "SwitchingPaths":
        found = super().clone_and_continue(n, date=date, seed=seed).states
        return SwitchingPaths(self._simulator, found, _modes=self._modes[: date + 1])


class SwitchingEnv(StoppingEnv, plays=Switching):
    """The env of a `Switching` problem. `StoppingEnv` describes its actions and observations."""

    _plain: SwitchingProcess
    _simulator: SwitchingProcess

    def _make_spaces(self) -> None:
        self.observation_space, self.action_space = _spaces(self._plain)
        self.action_names = list(self._plain.graph.actions)

    def _begin(self) -> None:
        self._modes = [self._plain.graph.start]

    def step(self, action: Any) -> Step:
        self._require_running()
        (t, _), graph = self._now(), self._plain.graph
        if np.size(action) != 1:
            raise StopEnvError(f"Give one action; got {action!r:.60}.")
        wanted, modes = _checked(graph, np.ravel(action)), np.array(self._modes[-1:])
        paid, (mode,) = graph.taken(t, modes, self._offers, wanted)
        self._ended = bool(mode == END or t == self.horizon)
        self._modes.append(self._modes[-1] if mode == END else int(mode))
        return self._moved_on(float(paid[0]))

    def action_masks(self) -> Array:
        """Which actions are open now, shape (actions,)."""
        self._date("action_masks")
        return np.asarray(self._offers[0] > -np.inf)

    def clone_and_continue(self, n: int, *, seed: int | None = None) -> SwitchingPaths:
        found = super().clone_and_continue(n, seed=seed).states
        return SwitchingPaths(self._simulator, found, _modes=tuple(self._modes))

    def _since(self, first: int) -> Array:
        path = super()._since(first)
        path[:, MODE] = self._modes[first : first + len(path)]
        return path

    def _shown(self, rows: Array) -> Array:
        (t, state), graph, modes = self._now(), self._plain.graph, np.array(self._modes[-1:])
        if not self._ended:
            self._offers = graph.offers(t, modes, graph.rewards(t, state), _ONE)
        return graph.with_offers(rows, modes, self._offers)


class _TabledOffers(TabledLanes):
    """Tabled lanes that also keep the rewards of every mode along each episode."""

    _process: SwitchingProcess

    def __init__(self, process: SwitchingProcess, n: int) -> None:
        super().__init__(process, n)
        self._tables = np.zeros((process.graph.first_rows[-1], n + self._batch))

    def offers(self, modes: Array) -> Array:
        return self._process.graph.offers(self.dates, modes, self._tables, self._playing)

    def _simulate(self, rng: np.random.Generator) -> None:
        process, graph = self._process, self._process.graph
        episodes, tables = self._episodes[:, self._n :], self._carried(self._tables)
        carry = self._carried(self._carry) if graph.carries else None
        for t, state in process.walk(0, process.initial(self._batch, rng), rng):
            process.observation(t, state, out=episodes[t])
            tables[graph.first_rows[t] : graph.first_rows[t + 1]] = graph.rewards(t, state)
            if carry is not None and t < process.horizon:
                carry[:, t] = graph.carry(t, state)


class _LiveOffers(LiveLanes):
    """Live lanes that cache the current rewards of every mode until the states change."""

    _process: SwitchingProcess
    _table: Array | None = None

    def offers(self, modes: Array) -> Array:
        graph = self._process.graph
        if self._table is None:
            self._table = graph.rewards(self._t, self._state)
        return graph.offers(self._t, modes, self._table, np.arange(self._n))

    def _put(self, lanes: Array, state: State) -> None:
        super()._put(lanes, state)
        self._table = None


class SwitchingVectorEnv(StoppingVectorEnv, plays=Switching):
    """Many `SwitchingEnv`s in one."""

    _simulator: SwitchingProcess
    _lanes: _TabledOffers | _LiveOffers
    _tabled, _live = _TabledOffers, _LiveOffers

    def _make_spaces(self) -> None:
        self.single_observation_space, self.single_action_space = _spaces(self._simulator)
        self.action_names = list(self._simulator.graph.actions)

    def _allocate(self) -> None:
        super()._allocate()
        self._modes = np.zeros(self.num_envs, int)

    def _act(self, actions: Array) -> tuple[Array, Array]:
        graph, wanted = self._simulator.graph, _checked(self._simulator.graph, actions)
        dates = self._lanes.graph_dates
        paid, modes = graph.taken(dates, self._modes, self._offers(), wanted)
        terminated = ((modes == END) | (dates == graph.horizon)) & ~self._ended
        self._modes = np.where(modes < 0, self._modes, modes)
        return np.where(self._ended, 0.0, paid), terminated

    def action_masks(self) -> Array:
        """Which actions are open now, shape (envs, actions)."""
        self._require_reset("action_masks")
        return np.asarray(self._offers() > -np.inf)

    def _offers(self) -> Array:
        return self._lanes.offers(self._modes)

    def _begin(self, lanes: Array) -> None:
        self._modes[lanes] = self._simulator.graph.start

    def _shown(self, rows: Array) -> Array:
        return self._simulator.graph.with_offers(rows, self._modes, self._offers())
