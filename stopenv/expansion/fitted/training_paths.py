"""The paths that the expansion is fitted on: usual ones, and some that explore unlikely states."""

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
_FAR_SHARE = 0.125  # the share of paths that explore; they get less weight, so they should be few
_MET_SHARE = 0.6  # the share of the others that follow a pilot rule, if there is one
# The fewest that explore, up to a quarter of all. At late dates they may be the only paths still
# running.
_FEWEST_FAR = 96


@dataclass(frozen=True)
class Chunks:
    """Training paths, in chunks that stay with the worker that simulated them.

    The first `usual` paths have the problem's own distribution. The next `met` are states that a
    pilot rule (the `RoughRule`) visits, and the rest explore unlikely states.
    """

    made: WorkerCache[tuple[list[State], int]]
    rows: list[slice]
    usual: int
    met: int = 0

    def at(self, index: int, t: int, counter: Process, is_first: bool) -> list[State]:
        """A chunk's states up to date `t`. Later dates are dropped, to free their memory.

        Its simulator steps are added to `counter` only if this `is_first` of the calls.
        """
        path, steps = self.made[index]
        counter.count(steps * is_first)
        del path[t + 1 :]
        return path


def training_paths(
    training: Training, n: int, inner: int, sampling: SamplingPlan, name: str = "outer"
) -> Chunks:
    """`n` paths, of which the last explore unlikely states. Another `name` gives fresh ones.

    The regression's target is right at any state, so no path needs a likelihood ratio.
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
    """States that explore, or an empty list if the problem's code fails in them."""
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
