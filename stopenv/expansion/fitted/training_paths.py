"""The paths that the expansion is fitted on: where paths usually go, and further out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stopenv.core.budget.chunks import chunks
from stopenv.core.process import Process
from stopenv.expansion.fitted.martingale import CONTINUATION, REWARD, ValueFeatures
from stopenv.policies.training import Training
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.runtime.worker_cache import WorkerCache
from stopenv.sampling.importance.far_paths import far_states
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.setbacks import ExtremeFailure, OwnFault, on_extreme_draws

_CHUNK = 4_096
_FAR_SHARE = 0.125
_FEWEST_FAR = 96  # or a quarter of all; late dates may have no other episode to fit
_SETTLED_SHARE = 0.25
_BINS = 16


@dataclass(frozen=True)
class Chunks:
    """States for each date, in chunks that stay where they were made. The `usual` come first."""

    made: WorkerCache[tuple[list[State], int]]
    rows: list[slice]
    usual: int

    def at(self, index: int, t: int, counter: Process, is_first: bool) -> list[State]:
        """A chunk up to date `t`; the rest is dropped. Its steps count at the first call only."""
        path, steps = self.made[index]
        counter.count(steps * is_first)
        del path[t + 1 :]
        return path


def _chunks(
    training: Training,
    n: int,
    inner: int,
    most: int,
    sampling: SamplingPlan,
    make: Callable[..., list[State]],
) -> Chunks:
    """`make` gets a simulator, some rows, and whether they are to lie further out."""
    process, usual = training.simulator, n - _far_count(n, sampling)
    rows = chunks(process, n, inner, most, 2)

    def made(index: int) -> tuple[list[State], int]:
        own, (start, stop, _) = process.again(), rows[index].indices(n)
        parts = (start, min(stop, usual), False), (max(start, usual), stop, True)
        paths = [make(own, slice(low, high), is_far) for low, high, is_far in parts if low < high]
        joined = map(states.concatenate, zip(*paths, strict=False))
        return list(joined) if paths[1:] else paths[0], own.steps

    return Chunks(WorkerCache(made), rows, usual)


def training_paths(training: Training, n: int, inner: int, sampling: SamplingPlan) -> Chunks:
    """The regression's target is right at any state, so no path needs a weight."""
    seed = training.seed

    def simulate(process: Process, rows: slice, is_far: bool) -> list[State]:
        size, rng = rows.stop - rows.start, seed.rng("outer", rows.start)
        if is_far and (path := _far_path(process, sampling, size, rng)):
            return path
        if sampling.drifts:
            with sampling.guard():  # paths that only explore would draw the fit away from these
                return replace(sampling, explored=()).draw(process, size, rng).path
        return process.path(size, rng)

    return _chunks(training, n, inner, _CHUNK, sampling, simulate)


def _far_count(n: int, sampling: SamplingPlan) -> int:
    wanted = max(int(n * _FAR_SHARE), min(_FEWEST_FAR, n // 4))
    return wanted if sampling.is_random and not sampling.drifts else 0


def _far_path(
    process: Process, sampling: SamplingPlan, n: int, rng: np.random.Generator
) -> list[State]:
    """Empty if the problem fails out there."""
    try:
        with on_extreme_draws():
            path = far_states(sampling, process, n, rng)
            for step in enumerate(path):  # raises unless it is all finite
                process.observation(*step)
    except OwnFault:
        raise
    except ExtremeFailure:  # no bound rests on these paths
        return []
    return path


def decisive_states(
    training: Training, first: ValueFeatures, band: float, n: int, inner: int, scanned: int
) -> Chunks:
    """Chunks of `n` states at each date before the horizon, picked from `scanned` times as many.

    A path is settled once the stops that it has passed up cost more than `band`. Few of those are
    kept. Among the others, rare margins are favoured: a path may cross the boundary in a moment.
    """
    seed, sampling = training.seed, first.sampling

    def pick(process: Process, rows: slice, is_far: bool) -> list[State]:
        size, rng = rows.stop - rows.start, seed.rng("decisive", rows.start)
        if is_far and (path := _far_path(process, sampling, size, rng)):
            return path
        passed_up, picked = np.zeros(size * scanned), []
        state, evidence = process.initial(size * scanned, rng), sampling.no_evidence(size * scanned)
        for t in range(process.horizon):
            values = first.at(t, state)
            margin = values[REWARD] - values[CONTINUATION]
            keys = rng.exponential(size=len(margin)) / _importance(margin, passed_up <= band)
            picked.append(states.take(state, np.sort(np.argpartition(keys, size)[:size])))
            passed_up += np.maximum(margin, 0)
            if sampling.has_rare_events:
                with sampling.guard():
                    state, evidence = sampling.advance(process, t + 1, state, evidence, rng)
            else:
                state = process.advance(t, state, rng)
        return picked

    return _chunks(training, n, inner, _CHUNK // 4, sampling, pick)


def _importance(margin: Array, open_: Array) -> Array:
    result = np.full(len(margin), _SETTLED_SHARE / max(len(margin) - open_.sum(), 1))
    if open_.any():
        own = margin[open_] - margin[open_].min()
        bins = (own / (own.max() or 1) * _BINS).astype(int)
        rarity = np.bincount(bins)[bins] ** -0.5
        result[open_] = (1 - _SETTLED_SHARE) * rarity / rarity.sum()
    return result
