"""Fresh paths, a chunk at a time: the martingale along them, and agents' play on them."""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.expansion.fitted.martingale import Martingale, worth_stopping
from stopenv.harness.reality import plays_for_real, real_episodes
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.playing import CONTINUE
from stopenv.problems.simulator import REWARD, SEEN, Simulator
from stopenv.problems.tails.plan import Tails
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import Workers

_CHUNK_ENTRIES = 8_000_000
_CHUNK_PATHS = 2_048


def most_paths(simulator: Simulator) -> int:
    """That a chunk may hold."""
    entries = (simulator.horizon + 1) * (simulator.width + 6)
    return max(1, min(_CHUNK_PATHS, _CHUNK_ENTRIES // entries))


def chunk_spans(simulator: Simulator, paths: int, first: int = 0) -> tuple[Iterator[range], int]:
    """The paths to hold at once, and how many such chunks. Neither depends on the cores."""
    size = max(1, min(most_paths(simulator), -(-paths // 8)))
    starts = range(first, first + paths, size)
    return (range(start, min(start + size, starts.stop)) for start in starts), len(starts)


@dataclass(frozen=True)
class Measured:
    martingale: Array  # M, (horizon + 1, n); 0 where there is none
    maxima: Array | None  # max_t (Z_t - M_t), (n,); None where there is no upper bound
    typical: float  # the size of Z - M


class Played(NamedTuple):
    dates: Array
    rewards: Array
    seconds: float
    on_the_paths: bool  # or else on real episodes, to which their martingale is no control

    def values(self, martingale: Array) -> Array:
        """`Z_tau - M_tau`."""
        control = martingale[self.dates, np.arange(len(self.dates))] if self.on_the_paths else 0
        return self.rewards - control


@dataclass(frozen=True)
class Chunk:
    """Evaluation paths. The seed and their numbers fix them."""

    simulator: Simulator
    seed: Seed
    size: int
    path: list[State]  # empty where only real episodes are played
    weights: Array | None  # (dates, n): likelihood ratios, where the paths lean to the tails
    usual: Array  # (n,): the paths that have the problem's own law
    _observations: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def drawn(cls, simulator: Simulator, seed: Seed, rows: range, tails: Tails) -> "Chunk":
        stream, n = seed.child("evaluation", rows.start), len(rows)
        if tails.matter:
            return cls(simulator, stream, n, *tails.draw(simulator, n, stream.rng("outer"))[:3])
        path = simulator.path(n, stream.rng("outer")) if simulator.upper_kind else []
        return cls(simulator, stream, n, path, None, np.ones(n, bool))

    def rewards(self) -> Array:
        return np.stack([self.simulator.available(*step) for step in enumerate(self.path)])

    def measure(self, martingale: Martingale | None, inner: int) -> Measured:
        along = np.zeros((self.simulator.horizon + 1, self.size))
        if self.simulator.upper_kind is None:
            return Measured(along, None, 0.0)
        rewards = worthwhile = self.rewards()
        if martingale:
            along = martingale.along(self.path, inner, self.seed.rng("inner"), self.weights)
            worthwhile = worth_stopping(rewards, martingale.floor)
        if self.weights is not None:  # the same problem, under the law that drew the paths
            worthwhile = worthwhile * np.where(np.isinf(worthwhile), 1, self.weights)
        sample = rewards[:, :64] - (along[:, :64] if self.weights is None else 0)
        typical = float(np.median(np.abs(sample[np.isfinite(sample)])))
        return Measured(along, np.max(worthwhile - along, axis=0), typical)

    def play(self, handler: Handler, workers: Workers) -> Played:
        """The agent sees copies, one date at a time."""
        simulator, n, seed = self.simulator, self.size, self.seed.child("look-ahead")
        problem, horizon = simulator.problem, simulator.horizon
        if isinstance(problem, OrdinaryProblem) and plays_for_real(problem, handler):
            played = real_episodes(problem, handler, simulator.view, n, self.seed.rng("real"))
            return Played(*played, on_the_paths=False)
        player, plans = handler.player(n, seed, workers, in_run=True), handler.plans
        view = simulator.view or handler.fitting.view
        play = handler.play(player, view, horizon, n) if view else None
        dates, rewards, rows, seconds = np.empty(n, int), np.empty(n), np.arange(n), 0.0
        for t, whole in enumerate(self.path):
            state = states.take(simulator.inner(whole), rows) if plans else None
            shown = self._shown(t)[rows]
            start = time.perf_counter()
            if play:
                ways = play.ways(t, rows, shown[:, SEEN], state)
            elif t < horizon:
                ways = np.where(player(t, rows, shown, state), 0, CONTINUE)
            else:
                ways = np.zeros(len(rows), int)
            seconds += time.perf_counter() - start
            stop = ways != CONTINUE
            if simulator.restricts:
                stop &= simulator.allowed(t, whole)[rows]
            if stop.any():
                dates[rows[stop]] = t
                payoffs = simulator.payoffs(t, whole) if play else self._shown(t)[:, REWARD, None]
                rewards[rows[stop]] = payoffs[rows[stop], ways[stop]]
                if self.weights is not None:
                    rewards[rows[stop]] *= self.weights[t, rows[stop]]
            if not len(rows := rows[~stop]):
                return Played(dates, rewards, seconds, on_the_paths=True)
        assert isinstance(problem, OrdinaryProblem)
        dates[rows] = horizon
        rewards[rows] = problem.running_out(states.take(simulator.inner(whole), rows))
        if self.weights is not None:
            rewards[rows] *= self.weights[horizon, rows]
        return Played(dates, rewards, seconds, on_the_paths=True)

    def fingerprint(self) -> str:
        """Equal for equal paths. An env that keeps a counter may give others for the same seed."""
        if not self.simulator.episodic or not self.path:
            return ""
        return hashlib.sha256(self._shown(self.simulator.horizon).tobytes()).hexdigest()

    def _shown(self, t: int) -> Array:
        """Observations. Where the reward is not seen, its column holds 0."""
        if t not in self._observations:
            simulator, state = self.simulator, self.path[t]
            if simulator is simulator.plain:
                self._observations[t] = simulator.observation(t, state)
            else:
                self._observations[t] = np.pad(state.seen, ((0, 0), (2, 0)))
        return self._observations[t]


def decisions(stopping_counts: Array) -> int:
    """How many times an agent was asked. Nobody asks at the horizon; 1 stands for never."""
    dates = len(stopping_counts)
    return max(int(stopping_counts @ np.minimum(np.arange(1, dates + 1), dates - 1)), 1)
