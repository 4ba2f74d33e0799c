"""The paths that the expansion is fitted on: where paths usually go, and further out."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from stopenv.core.budget.chunks import chunks
from stopenv.core.process import Process
from stopenv.policies.training import Training
from stopenv.runtime import states
from stopenv.runtime.states import State
from stopenv.runtime.worker_cache import WorkerCache
from stopenv.sampling.importance.far_paths import far_states
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.setbacks import ExtremeFailure, OwnFault, on_extreme_draws

_CHUNK = 4_096  # paths that one worker holds and steps at once
_FAR_SHARE = 0.125  # of the paths; they count for less, so they should be few
_MET_SHARE = 0.6  # of the others, where a rough rule tells which states matter
_FEWEST_FAR = 96  # or a quarter of all; late dates may have no other episode to fit


@dataclass(frozen=True)
class Chunks:
    """States for each date, in chunks that stay where they were made.

    The `usual` come first. Those that a rough rule has `met` follow, and then any further out.
    """

    made: WorkerCache[tuple[list[State], int]]
    rows: list[slice]
    usual: int
    met: int = 0

    def at(self, index: int, t: int, counter: Process, is_first: bool) -> list[State]:
        """A chunk up to date `t`; the rest is dropped. Its steps count at the first call only."""
        path, steps = self.made[index]
        counter.count(steps * is_first)
        del path[t + 1 :]
        return path


def training_paths(
    training: Training, n: int, inner: int, sampling: SamplingPlan, name: str = "outer"
) -> Chunks:
    """`n` paths, of which the last lie further out. Another `name` gives independent ones.

    The regression's target is right at any state, so no path needs a weight.
    """
    process, seed, rough = training.simulator, training.seed, training._rough
    near = n - _far_count(n, sampling)
    usual = near - int(_MET_SHARE * near) * (rough is not None and not sampling.drifts)
    rows = chunks(process, n, inner, _CHUNK, 2)

    def simulate(own: Process, start: int, stop: int) -> list[State]:
        size, rng = stop - start, seed.rng(name, start)
        if rough and usual <= start < near:
            return rough.met_states(own, size, rng)
        if start >= near and (path := _far_path(own, sampling, size, rng)):
            return path
        if sampling.drifts:
            with sampling.guard():  # paths that only explore would draw the fit away from these
                return replace(sampling, explored=()).draw(own, size, rng).path
        return own.path(size, rng)

    def made(index: int) -> tuple[list[State], int]:
        own, (start, stop, _) = process.again(), rows[index].indices(n)
        cuts = np.unique(np.clip([start, usual, near, stop], start, stop)).tolist()
        paths = [simulate(own, low, high) for low, high in pairwise(cuts)]
        joined = map(states.concatenate, zip(*paths, strict=True))
        return list(joined) if paths[1:] else paths[0], own.steps

    return Chunks(WorkerCache(made), rows, usual, near - usual)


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
