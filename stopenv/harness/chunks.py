"""Evaluation paths, a chunk at a time."""

import hashlib
import time
from dataclasses import dataclass
from typing import Any

from stopenv.core.process import Process
from stopenv.core.scoring import Played
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.expansion.fitted.trial import Measured, Trial
from stopenv.harness.reality import Timing, played_for_real
from stopenv.policies.runner import AgentRunner
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.plan import SamplingPlan


@dataclass(frozen=True)
class Chunk:
    """A batch of evaluation paths, which the seed and the paths' numbers fix."""

    trial: Trial
    seed: Seed

    @classmethod
    def drawn(cls, process: Process, seed: Seed, rows: range, sampling: SamplingPlan) -> "Chunk":
        stream = seed.child("evaluation", rows.start)
        return cls(Trial.drawn(process, rows, sampling, stream.rng("outer")), stream)

    def measure(self, martingale: Martingale | None, inner: int) -> Measured:
        return self.trial.measure(martingale, inner, self.seed.rng("inner"))

    def play(self, runner: AgentRunner, workers: Workers) -> tuple[Played, Timing]:
        """What the agent did, and what its decisions took."""
        trial, seed = self.trial, self.seed.child("look-ahead")
        if real := played_for_real(trial.process, runner, trial.size, self.seed.rng("real")):
            return real
        policy = runner.policy(trial.size, seed, workers, trial.process.information, in_run=True)
        seconds = 0.0

        def timed(*arguments: Any) -> Array:
            nonlocal seconds
            start = time.perf_counter()
            actions = policy.step(*arguments)
            seconds += time.perf_counter() - start
            return actions

        played = trial.play(timed, self.seed, with_states=runner.plans)
        return played, Timing(seconds, played.decisions(trial.process.graph))

    def fingerprint(self) -> str:
        """A hash of the last observations, which is equal for equal paths.

        One seed gives other paths after a fallback, or if an env counts its episodes.
        """
        if not self.trial.path:
            return ""
        return hashlib.sha256(
            self.trial.observations(len(self.trial.path) - 1).tobytes()
        ).hexdigest()
