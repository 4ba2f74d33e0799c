"""Which workers suit a problem, and in what chunks its paths are shared out among them."""

import math
from functools import partial

import numpy as np

from stopenv.core.budget import effort
from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.runtime import evidence, limits
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers, spans

# Of one chunk at one date. Less would leave threads waiting for Python, and more, a cluster idle.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 3e-3, 5e-2
_LOOPING_SECONDS = 1e-6  # for each number of a state; so slow a step is a loop in Python
_FEWEST_STATES = 128  # of a batch that is verified, which takes about 60 steps whatever its size
_SAMPLED_DATES = 12  # of the paths by which another process shows that it has the same problem
_CHUNK_ENTRIES, _CHUNK_PATHS = 8_000_000, 2_048  # that each worker holds at once
_MODE_ENTRIES = 32_000_000  # larger, or Python's cost for each date would lead
_PIECES = 8  # enough to balance the cores of one machine


def chunks(process: Process, n: int, inner: int, most: int, pieces: int) -> list[slice]:
    """`n` paths in about so many `pieces`, of at most `most`. They never depend on the workers."""
    each = (inner + 1) * effort.step_seconds(process)
    fewest = _SHORTEST_SECONDS * process.workload.call_cost / each
    size = min(max(n / pieces, fewest), most, max(_LONGEST_SECONDS / each, n / 1_024))
    if not process.workload.loops:
        size = max(size, min(_FEWEST_STATES / (inner + 1), most))
    return spans(n, math.ceil(size))


def most_paths(process: Process) -> int:
    """The most paths that a chunk may hold."""
    entries, graph = (process.horizon + 1) * (process.width + 6), process.graph
    by_modes = _MODE_ENTRIES // ((process.horizon + 1) * max(graph.modes, 2 * graph.rows))
    return max(1, min(_CHUNK_PATHS, _CHUNK_ENTRIES // entries, by_modes))


def chunk_spans(process: Process, paths: int, inner: int, first: int = 0) -> list[range]:
    """The paths to hold at once. They do not depend on the cores."""
    if process.workload.is_one_sample:
        return [range(first, first + paths)] * bool(paths)
    parts = chunks(process, paths, inner, most_paths(process), _PIECES)
    return [range(first + part.start, first + part.stop) for part in parts]


def is_slow(process: Process) -> bool:
    """Whether it runs in plain Python, where threads gain nothing."""
    plain = process.plain
    return plain.workload.is_python or effort.costs(plain)[0] > _LOOPING_SECONDS * (plain.width + 1)


def workers_for(plain: Process, workers: Workers, level: effort.Effort) -> Workers:
    """The threads, and the other processes, that this process may run on."""
    own = workers if plain.workload.uses_threads else Workers()
    wanted = workers.scheduler is not None or (workers.jobs > 1 and is_slow(plain))
    if not wanted or not plain.workload.is_portable:
        return own
    confirm = partial(_confirm, plain, _sample(plain))
    sizes = effort.plan(plain, level)
    most = len(chunks(plain, sizes.evaluation_paths, sizes.evaluation_inner, limits.PATHS, _PIECES))
    return workers.with_processes(own, plain.own_objects(), confirm, most)


def _sample(plain: Process) -> Array:
    probe, rng = plain.again(), Seed(0).rng("sample")
    walk = probe.walk(0, probe.initial(2, rng), rng)
    return np.vstack(
        [probe.observation(*next(walk)) for _ in range(min(_SAMPLED_DATES, plain.horizon + 1))]
    )


def _confirm(plain: Process, expected: Array) -> None:
    if not evidence.same(expected, _sample(plain)):
        raise StopEnvError(
            f"{plain.name} was sent to a worker process, and gives other paths there than in this "
            "process. Keep everything that it needs in the problem object, not in global state."
        )
