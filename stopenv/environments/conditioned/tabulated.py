"""An env that has a table, as a batched problem whose state is the belief about the env's state."""

import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stopenv.core.budget.pace import Pace
from stopenv.core.process import Workload
from stopenv.environments.conditioned.tabulating import Tabulated
from stopenv.environments.ordinary.batching import OrdinaryProblem, peek
from stopenv.environments.ordinary.sources import Copies
from stopenv.information import table as tables
from stopenv.information.beliefs import Beliefs
from stopenv.information.table import CHANCES, SIGNAL
from stopenv.problems.episodic import PAID
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.sampling.inner import InnerGenerator
from stopenv.sampling.rows import RowGenerator

# The time to step, filter and value one belief: a fixed part, and a part for each edge.
_SECONDS_PER_STEP, _SECONDS_PER_EDGE = 4e-7, 6e-9


class BeliefState(NamedTuple):
    beliefs: Array
    seen: Array
    seeds: Array  # for any stops that must be played


class TabulatedProblem(OrdinaryProblem):
    """A problem that runs on the table. Only a stop that could not be enumerated plays the env."""

    needs_the_env = False

    def __init__(self, copies: Copies, tabulated: Tabulated, pace: Pace, seed: Seed) -> None:
        super().__init__(copies.driver, copies, "observed", pace)
        self.table, self._envs, self._is_sampled, self.averaged_range = tabulated
        self._memory = Beliefs.of(self.table, seed.rng("plans"))

    @property
    def workload(self) -> Workload:
        return replace(super().workload, entries_held=0)

    @property
    def value(self) -> float:
        """The value of the policy that was planned on the table, with one stop."""
        chances = tables.branch_chances(self.table, root := tables.root(self.table, 1))[:, 0]
        beliefs = tables.updated(self.table, root, np.arange(len(chances)))
        shown = self._memory.shown(np.column_stack([beliefs, 0 * chances]))
        return float(chances @ shown.max(axis=1))

    def exact_memory(self) -> Beliefs:
        return self._memory

    def initial(self, n: int, rng: np.random.Generator) -> Any:
        return self.advance(-1, self._root(n), rng)

    def advance(self, t: int, state: Any, rng: np.random.Generator) -> Any:
        beliefs, seed = np.ascontiguousarray(state.beliefs), peek(rng)
        beliefs = tables.drawn(self.table, beliefs, rng.random(len(beliefs)))
        return self._after(beliefs, state.seen, seed)

    def payoffs(self, t: int, state: Any) -> Array:
        """The table's gains. An estimated one is corrected by real stops, which leaves no bias."""
        gains = tables.expected_gains(self.table, np.ascontiguousarray(state.beliefs))
        for way in np.flatnonzero(self._is_sampled.any(axis=0)).tolist():
            estimates, action = self.table.gains[:, way], self.driver.stops[way]
            gains[:, way] += self._played(state, action, self._is_sampled[:, way], estimates)
        return state.seen[:, PAID, None] + gains

    def running_out(self, state: Any) -> Array:
        runs = np.array([env is not None for env in self._envs])
        return state.seen[:, PAID] + self._played(state, self.driver.proceed, runs, 0.0 * runs)

    def state_of(self, env: Any, seen: Array) -> Any:
        return self._root(1)._replace(seen=seen)

    def concealed(self, t: int, state: Any, before: Any, seed: Seed) -> Any:
        past = before and np.column_stack([before.beliefs, before.seen[:, PAID]])
        return state._replace(beliefs=self._memory.update(t, state.seen, past)[:, :-1])

    def costs(self) -> tuple[float, float]:
        return self._step_seconds(), super().costs()[1]

    def timed_costs(self) -> tuple[float, float]:
        return self._step_seconds(), super().timed_costs()[1]

    def _step_seconds(self) -> float:
        signals = len(self.table.signals)
        edges = len(self.table.chances) / signals
        plans = len(self._memory.plans) * len(self.table.gains) / signals**2
        return _SECONDS_PER_STEP + _SECONDS_PER_EDGE * (edges + plans)

    def _root(self, n: int) -> BeliefState:
        seen = np.zeros((n, self.table.signals.shape[1]))
        return BeliefState(tables.root(self.table, n), seen, np.zeros(n, np.uint64))

    def _after(self, beliefs: Array, before: Array, seed: int = 0) -> BeliefState:
        """The states with these `beliefs`, of episodes whose last rows were `before`."""
        signals = self.table.signals[beliefs[:, SIGNAL].astype(int)]
        signals[:, PAID] += before[:, PAID]
        seen = np.where(np.isnan(signals), before, signals)
        return BeliefState(beliefs, seen, np.full(len(seen), seed, np.uint64))

    def _played(self, state: BeliefState, action: Any, wanted: Array, offsets: Array) -> Array:
        """Estimate the mean reward of `action` less `offsets`, over the `wanted` hidden states."""
        # The states that `transitions` lists have no seed, so their contents supply one.
        n, contents = len(state.seen), zlib.crc32(state.seen.tobytes())
        rng = np.random.default_rng([*state.seeds[:1].tolist(), contents])
        through = state.beliefs[:, CHANCES:].cumsum(axis=1)
        evenly = (np.arange(self.trials)[:, None] + rng.random(n)) / self.trials * through[:, -1]
        slots = np.array([(row[:, None] >= through[:, :-1]).sum(axis=1) for row in evenly])
        hidden = (self.table.state_starts[state.beliefs[:, SIGNAL].astype(int)] + slots).ravel()
        rows, paid = RowGenerator(InnerGenerator(rng, n, self.trials), len(hidden)), 0.0 * hidden
        with self.source.session(peek(rng)):
            for i in np.flatnonzero(wanted[hidden]).tolist():
                own = hidden[i]
                paid[i] = self.source.pay(self._envs[own], action, rows.at(i)) - offsets[own]
        return paid.reshape(self.trials, n).mean(axis=0)


class ExactProblem(TabulatedProblem):
    """A tabulated problem whose table holds every reward exactly, so that it is finite."""

    def __init__(self, copies: Copies, tabulated: Tabulated, pace: Pace, seed: Seed) -> None:
        super().__init__(copies, tabulated, pace, seed)
        self.reward_is_settled = True

    @property
    def workload(self) -> Workload:
        outcomes = int(np.diff(self.table.successor_starts)[1:].max())
        return Workload(loops=True, is_portable=False, outcomes=outcomes)

    def starts(self) -> tuple[Array, BeliefState]:
        chances, states = zip(*self.transitions(-1, self._root(1)), strict=True)
        return np.concatenate(chances), BeliefState(*map(np.concatenate, zip(*states, strict=True)))

    def transitions(self, t: int, state: BeliefState) -> list[tuple[Array, BeliefState]]:
        beliefs = np.ascontiguousarray(state.beliefs)
        chances = tables.branch_chances(self.table, beliefs)
        after = tables.updated(self.table, beliefs, np.arange(len(chances)).repeat(len(beliefs)))
        options = self._after(after, np.tile(state.seen, (len(chances), 1)))
        parts = (np.split(part, len(chances)) for part in options)
        return [(chance, BeliefState(*own)) for chance, *own in zip(chances, *parts, strict=True)]

    def costs(self) -> tuple[float, float]:
        return self._step_seconds(), 0.0

    def timed_costs(self) -> tuple[float, float]:
        return self.costs()


def problem_of(copies: Copies, tabulated: Tabulated, pace: Pace, seed: Seed) -> TabulatedProblem:
    kind = TabulatedProblem if tabulated.is_sampled.any() else ExactProblem
    return kind(copies, tabulated, pace, seed)
