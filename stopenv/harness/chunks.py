"""Evaluation paths, which are drawn, measured and played one chunk at a time."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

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
    """A batch of evaluation paths. The seed and the paths' indices fix its draws."""

    trial: Trial
    seed: Seed

    @classmethod
    def drawn(cls, process: Process, seed: Seed, rows: range, sampling: SamplingPlan) -> "Chunk":
        stream = seed.child("evaluation", rows.start)
        return cls(Trial.drawn(process, rows, sampling, stream.rng("outer")), stream)

    def measure(self, martingale: Martingale | None, inner: int) -> Measured:
        return self.trial.measure(martingale, inner, self.seed.rng("inner"))

    def play(self, runner: AgentRunner, workers: Workers) -> tuple[Played, Timing]:
        """Play the agent on the chunk. Return what it did, and how long its decisions took."""
        trial, seed = self.trial, self.seed.child("look-ahead")
        if real := played_for_real(trial.process, runner, trial.size, self.seed.rng("real")):
            return real
        step, seconds = self._step(runner, seed, workers), 0.0

        def timed(*arguments: Any) -> Array:
            nonlocal seconds
            start = time.perf_counter()
            actions = step(*arguments)
            seconds += time.perf_counter() - start
            return actions

        played = trial.play(timed, self.seed, with_states=runner.plans)
        return played, Timing(seconds, played.decisions(trial.process.graph))

    def _step(self, runner: AgentRunner, seed: Seed, workers: Workers) -> Callable[..., Array]:
        """The agent's `Policy.step`. With folds, each path goes to the copy that held it out."""
        process, size = self.trial.process, self.trial.size
        if not runner.stand_ins:
            if not (extra := process.shape[1] - runner.fitting.process.shape[1]):
                return runner.policy(size, seed, workers, process.information, in_run=True).step
            # The agent was fitted without the optional columns that end this problem's observation.
            older, end = runner.policy(size, seed, workers), process.plain.observation_size
            unseen = np.arange(end - extra, end)
            return lambda t, paths, shown, *rest: older.step(
                t, paths, np.delete(shown, unseen, 1), *rest
            )
        starts = process.inner(self.trial.path[0])
        parts = [
            (self._step(own, seed, workers), np.isin(starts, held))
            for own, held in runner.stand_ins
        ]

        def step(t: int, paths: Array, shown: Array, state: None, is_open: Array | None) -> Array:
            actions = np.zeros(len(paths), np.int64)
            for own, is_held in parts:
                if (rows := is_held[paths]).any():
                    opened = None if is_open is None else is_open[:, rows]
                    actions[rows] = own(t, paths[rows], shown[rows], None, opened)
            return actions

        return step

    def fingerprint(self) -> str:
        """A hash of the last observations, which is equal for equal paths.

        Equal seeds are not enough: paths differ after a change of sampler, or if an env counts its
        episodes.
        """
        if not self.trial.path:
            return ""
        return hashlib.sha256(
            self.trial.observations(len(self.trial.path) - 1).tobytes()
        ).hexdigest()
