"""Fresh paths, a chunk at a time: the martingale along them, and agents' play on them."""

import hashlib
import time
from dataclasses import dataclass, field

import numpy as np

from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.expansion.fitted.trial import Measured, Played, Trial
from stopenv.harness.reality import plays_for_real, real_episodes
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.playing import CONTINUE, asked
from stopenv.problems import spreading
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.plan import Tails
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

_CHUNK_ENTRIES = 8_000_000
_CHUNK_PATHS = 2_048
_MODE_ENTRIES = 32_000_000  # larger, or Python's cost for each date would lead


def most_paths(simulator: Simulator) -> int:
    """That a chunk may hold."""
    entries = (simulator.horizon + 1) * (simulator.width + 6)
    by_modes = _MODE_ENTRIES // ((simulator.horizon + 1) * simulator.rights.modes)
    return max(1, min(_CHUNK_PATHS, _CHUNK_ENTRIES // entries, by_modes))


def chunk_spans(simulator: Simulator, paths: int, inner: int, first: int = 0) -> list[range]:
    """The paths to hold at once. They do not depend on the cores."""
    parts = spreading.chunks(simulator, paths, inner, most_paths(simulator), 8)
    return [range(first + part.start, first + part.stop) for part in parts]


@dataclass(frozen=True)
class Chunk:
    """Evaluation paths. The seed and their numbers fix them."""

    trial: Trial
    seed: Seed
    _observations: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def drawn(cls, simulator: Simulator, seed: Seed, rows: range, tails: Tails) -> "Chunk":
        stream = seed.child("evaluation", rows.start)
        rng = stream.rng("outer")
        if replayed := simulator.replayed:
            return cls(Trial.replayed(simulator, replayed.scored[rows], rng), stream)
        return cls(Trial.drawn(simulator, len(rows), tails, rng), stream)

    def measure(self, martingale: Martingale | None, inner: int) -> Measured:
        return self.trial.measure(martingale, inner, self.seed.rng("inner"))

    def play(self, handler: Handler, workers: Workers) -> tuple[Played, float]:
        """With the seconds that the agent took. It sees copies, one date at a time."""
        trial, seed = self.trial, self.seed.child("look-ahead")
        simulator, n, rights = trial.simulator, trial.size, trial.simulator.rights
        problem, horizon = simulator.problem, simulator.horizon
        if isinstance(problem, OrdinaryProblem) and plays_for_real(problem, handler):
            real = real_episodes(problem, handler, simulator.view, n, self.seed.rng("real"))
            return Played(real[0][None], real[1], on_the_paths=False), real[2]
        player, plans = handler.player(n, seed, workers, in_run=True), handler.plans
        view = simulator.view or handler.fitting.view
        play, seconds = handler.play(player, view, n) if view else None, 0.0

        def ways_of(t: int, rows: Array, held: Array) -> Array:
            nonlocal seconds
            state = states.take(simulator.inner(trial.path[t]), rows) if plans else None
            shown, start = self._shown(t)[rows], time.perf_counter()
            if play:
                ways = play.ways(t, rows, shown[:, play.columns], state, held)
            else:
                ways = np.where(asked(player, rights, t, rows, shown, state, held), 0, CONTINUE)
            seconds += time.perf_counter() - start
            return ways

        played = trial.play(ways_of)
        if handler.chooses and len(rows := np.flatnonzero(played.dates[0] > horizon)):
            assert isinstance(problem, OrdinaryProblem)
            paid = problem.running_out(states.take(simulator.inner(trial.path[-1]), rows))
            played.rewards[rows] = paid * (1 if trial.weights is None else trial.weights[-1, rows])
            played.dates[0, rows] = horizon
        return played, seconds

    def fingerprint(self) -> str:
        """Equal for equal paths. One seed gives others after a setback, or if an env counts."""
        if not self.trial.path:
            return ""
        return hashlib.sha256(self._shown(len(self.trial.path) - 1).tobytes()).hexdigest()

    def _shown(self, t: int) -> Array:
        """Observations. Where the reward is not seen, its column holds 0."""
        if t not in self._observations:
            simulator, state = self.trial.simulator, self.trial.path[t]
            if simulator is simulator.plain:
                self._observations[t] = simulator.observation(t, state)
            else:
                self._observations[t] = np.pad(
                    state.seen, ((0, 0), (simulator.view.columns.start, 0))
                )
        return self._observations[t]
