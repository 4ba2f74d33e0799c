"""Fresh paths, a chunk at a time: the martingale along them, and agents' play on them."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from stopenv import states
from stopenv.agent import Agent
from stopenv.fitted.martingale import Martingale, worth_stopping
from stopenv.seeds import Seed
from stopenv.simulator import Simulator
from stopenv.states import Array, State
from stopenv.workers import Workers

_CHUNK_ENTRIES = 8_000_000
_CHUNK_PATHS = 2_048


def chunk_spans(simulator: Simulator, paths: int, first: int = 0) -> tuple[Iterator[range], int]:
    """The paths to hold at once, and how many such chunks. Neither depends on the cores."""
    entries = (simulator.horizon + 1) * (simulator.width + 6)
    size = max(1, min(_CHUNK_PATHS, _CHUNK_ENTRIES // entries, -(-paths // 8)))
    starts = range(first, first + paths, size)
    return (range(start, min(start + size, starts.stop)) for start in starts), len(starts)


@dataclass(frozen=True)
class Measured:
    rewards: Array  # Z, (horizon + 1, n)
    net: Array  # Z - M
    maxima: Array  # max_t (Z_t - M_t), (n,)


@dataclass(frozen=True)
class Chunk:
    """Evaluation paths. The seed and their numbers fix them."""

    simulator: Simulator
    seed: Seed
    path: list[State]
    _observations: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def drawn(cls, simulator: Simulator, seed: Seed, rows: range) -> "Chunk":
        stream = seed.child("evaluation", rows.start)
        return cls(simulator, stream, simulator.path(len(rows), stream.rng("outer")))

    def rewards(self) -> Array:
        return np.stack([self.simulator.reward(*step) for step in enumerate(self.path)])

    def measure(self, martingale: Martingale, inner: int) -> Measured:
        rewards, along = self.rewards(), martingale.along(self.path, inner, self.seed.rng("inner"))
        maxima = np.max(worth_stopping(rewards, martingale.floor) - along, axis=0)
        return Measured(rewards, rewards - along, maxima)

    def play(self, agent: Agent, workers: Workers) -> tuple[Array, float]:
        """The agent's stopping dates and its seconds. It sees copies, one date at a time."""
        n, horizon = states.count(self.path[0]), self.simulator.horizon
        player = agent._player(n, self.seed.child("look-ahead"), workers)
        dates, rows, seconds = np.full(n, horizon), np.arange(n), 0.0
        for t in range(horizon):
            if t not in self._observations:
                self._observations[t] = self.simulator.observation(t, self.path[t])
            state = states.take(self.path[t], rows) if agent._needs_history else None
            observations = self._observations[t][rows]
            start = time.perf_counter()
            stop = player(t, rows, observations, state)
            seconds += time.perf_counter() - start
            dates[rows[stop]], rows = t, rows[~stop]
            if not len(rows):
                break
        return dates, seconds


def decisions(stopping_counts: Array) -> int:
    """How many times an agent was asked. Nobody asks at the horizon; 1 stands for never."""
    dates = len(stopping_counts)
    return max(int(stopping_counts @ np.minimum(np.arange(1, dates + 1), dates - 1)), 1)
