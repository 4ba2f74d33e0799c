"""An env with a table, as a problem whose state is the belief about the env's hidden state."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from stopenv.core.budget.pace import Pace
from stopenv.core.process import Workload
from stopenv.environments.conditioned.tabulating import Tabulated
from stopenv.environments.ordinary.batching import Episodes, OrdinaryProblem, Place, gather
from stopenv.environments.ordinary.driver import Row
from stopenv.environments.ordinary.sources import Copies
from stopenv.information import table as tables
from stopenv.information.beliefs import Beliefs
from stopenv.information.table import CHANCES, SIGNAL, Table
from stopenv.problems.episodic import ENDED, PAID
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

# To step, filter and value one belief: in all, and for each edge that it weighs. Both are measured.
_SECONDS_PER_STEP, _SECONDS_PER_EDGE = 4e-7, 6e-9


class Believed(NamedTuple):
    beliefs: Array
    seen: Array


def _shown(table: Table, beliefs: Array, before: Array) -> Array:
    """The rows after `before`, once the last signals of these `beliefs` have come."""
    signals = table.signals[beliefs[:, SIGNAL].astype(int)]
    signals[:, PAID] += before[:, PAID]
    return np.where(np.isnan(signals), before, signals)


class BeliefSource:
    """A source of episodes whose handle is a belief. Only a stop plays the env itself."""

    def __init__(self, copies: Copies, tabulated: Tabulated) -> None:
        self._copies, self.driver, self.horizon = copies, copies.driver, copies.horizon
        self.table, self._envs, self._is_sampled = tabulated

    @contextmanager
    def session(self, seed: int) -> Iterator[None]:
        with self._copies.session(seed):
            yield

    def changed(self) -> list[str]:
        return self._copies.changed()

    def start(self, rng: np.random.Generator) -> tuple[Array, Row]:
        return self.advance(tables.root(self.table, 1)[0], self.table.signals[0].tolist(), rng)

    def advance(self, belief: Array, row: Row, rng: np.random.Generator) -> tuple[Array, Row]:
        beliefs = tables.drawn(self.table, belief[None], np.array([rng.random()]))
        return beliefs[0], _shown(self.table, beliefs, np.array([row]))[0].tolist()

    def pay(self, belief: Array, action: Any, rng: np.random.Generator) -> float:
        """The table's gain, corrected by one real stop from a state that the belief picks."""
        first, through = self.table.state_starts[int(belief[SIGNAL])], belief[CHANCES:].cumsum()
        slot = (
            np.searchsorted(through, rng.random() * through[-1], "right") if through[0] < 1 else 0
        )
        state, stops = first + slot, self.driver.stops
        if action not in stops:  # going on at the horizon
            return self._copies.pay(self._envs[state], action, rng)
        way = stops.index(action)
        gain = float(tables.expected_gains(self.table, belief[None])[0, way])
        if not self._is_sampled[state, way]:
            return gain
        return (
            gain + self._copies.pay(self._envs[state], action, rng) - self.table.gains[state, way]
        )


class TabulatedProblem(OrdinaryProblem):
    """The problem where some stops must be sampled, so that episodes come one at a time."""

    source: BeliefSource
    needs_the_env = False

    def __init__(self, source: BeliefSource, pace: Pace, seed: Seed) -> None:
        super().__init__(source.driver, source, "observed", pace)
        self.table, self._memory = source.table, Beliefs.of(source.table, seed.rng("plans"))

    def exact_memory(self) -> Beliefs | None:
        """It is None if today's observation settles the state, so that agents need no past."""
        table = self.table
        for t in range(self.horizon + 1):
            signals = np.array(tables.signals_of(table, t))
            signals = signals[table.signals[signals, ENDED] == 0]
            shown = np.unique(table.signals[signals, :PAID], axis=0)
            if len(shown) < np.diff(table.state_starts)[signals].sum():
                return self._memory
        return None

    def concealed(self, t: int, state: Any, before: Any, seed: Seed) -> Any:
        past = before and np.array([[*place.handle, place.row[PAID]] for place in before.places])
        beliefs = self._memory.update(t, state.seen, past)[:, :-1]
        places = zip(beliefs, state.places, strict=True)
        return gather([Place(belief, place.row, place.seed) for belief, place in places])


class ExactProblem(TabulatedProblem):
    """The problem where the table holds every reward. It is finite, and runs in batches."""

    @property
    def workload(self) -> Workload:
        return Workload(is_portable=False)

    def starts(self) -> tuple[Array, Believed]:
        outcomes = self.transitions(-1, self._root(1))
        chances, states = zip(*outcomes, strict=True)
        return np.concatenate(chances), Believed(*map(np.vstack, zip(*states, strict=True)))

    def transitions(self, t: int, state: Believed) -> list[tuple[Array, Believed]]:
        beliefs, n = np.ascontiguousarray(state.beliefs), len(state.seen)
        chances = tables.branch_chances(self.table, beliefs)
        after = tables.updated(self.table, beliefs, np.arange(len(chances)).repeat(n))
        seen = _shown(self.table, after, np.tile(state.seen, (len(chances), 1)))
        parts = (np.split(part, len(chances)) for part in (after, seen))
        return [(chance, Believed(*own)) for chance, *own in zip(chances, *parts, strict=True)]

    def initial(self, n: int, rng: np.random.Generator) -> Any:
        return self.advance(-1, self._root(n), rng)

    def advance(self, t: int, state: Any, rng: np.random.Generator) -> Any:
        beliefs = np.ascontiguousarray(state.beliefs)
        beliefs = tables.drawn(self.table, beliefs, rng.random(len(beliefs)))
        return Believed(beliefs, _shown(self.table, beliefs, state.seen))

    def payoffs(self, t: int, state: Any) -> Array:
        gains = tables.expected_gains(self.table, np.ascontiguousarray(state.beliefs))
        return state.seen[:, PAID, None] + gains

    def running_out(self, state: Any) -> Array:
        seed = int.from_bytes(state.beliefs.tobytes()[-64:]) % 2**63
        places = [Place(belief, row, seed) for belief, row in zip(*state, strict=True)]
        return super().running_out(Episodes(gather(places).places, state.seen))

    def state_of(self, env: Any, seen: Array) -> Any:
        return Believed(tables.root(self.table, 1), seen)

    def concealed(self, t: int, state: Any, before: Any, seed: Seed) -> Any:
        past = before and np.column_stack([before.beliefs, before.seen[:, PAID]])
        return Believed(self._memory.update(t, state.seen, past)[:, :-1], state.seen)

    def costs(self) -> tuple[float, float]:
        edges = len(self.table.chances) / len(self.table.signals)
        plans = len(self._memory.plans) * len(self.table.gains) / len(self.table.signals) ** 2
        return _SECONDS_PER_STEP + _SECONDS_PER_EDGE * (edges + plans), 0.0

    def timed_costs(self) -> tuple[float, float]:
        return self.costs()

    def _root(self, n: int) -> Believed:
        return Believed(tables.root(self.table, n), np.zeros((n, self.table.signals.shape[1])))
