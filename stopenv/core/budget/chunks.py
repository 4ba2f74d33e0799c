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

# The time of one chunk at one date. Shorter chunks would leave threads waiting for the interpreter
# lock, and longer ones would leave a cluster idle.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 3e-3, 5e-2
_LOOPING_SECONDS = 1e-6  # a step that takes longer for each number of its state loops in Python
_FEWEST_STATES = 128  # the smallest batch, since the sampler's check of one costs about 60 steps
_SAMPLED_DATES = 12  # the dates on which a worker process shows that it has the same problem
_CHUNK_ENTRIES, _CHUNK_PATHS = 8_000_000, 2_048  # the most numbers and paths that a worker holds
_MODE_ENTRIES = 32_000_000  # the same for tables by mode; small chunks would be slow in Python
_PIECES = 8  # this many chunks balance the cores of one machine


def chunks(process: Process, n: int, inner: int, most: int, pieces: int) -> list[slice]:
    """Split `n` paths into about `pieces` chunks of at most `most`, whatever the workers are."""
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
    """The chunks of evaluation paths, numbered from `first`. They do not depend on the cores."""
    if process.workload.is_one_sample:
        return [range(first, first + paths)] * bool(paths)
    parts = chunks(process, paths, inner, most_paths(process), _PIECES)
    return [range(first + part.start, first + part.stop) for part in parts]


def is_slow(process: Process) -> bool:
    """Whether the problem runs in plain Python, where threads gain nothing."""
    plain = process.plain
    return plain.workload.is_python or effort.costs(plain)[0] > _LOOPING_SECONDS * (plain.width + 1)


def workers_for(plain: Process, workers: Workers, level: effort.Effort) -> Workers:
    """The threads and the worker processes that this problem may run on."""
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
