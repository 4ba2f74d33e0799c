"""Short trials of a problem's code, which show how it behaves and how to call it fastest.

A `probe` is a copy of a `Simulator`, so that its steps do not count as training.
"""

import math
import warnings
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from stopenv.runtime import evidence, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

_FINGERPRINT_PATHS = 4  # The observations of so many paths identify a problem.
# Draws are watched at two batch sizes, since another axis may match one of them by chance.
_DRAW_BATCHES, _DRAW_DATES = (7, 11), 16
_LAYOUT_PATHS, _LAYOUT_DATES = 13, 64  # The two memory layouts are compared on this sample.
_MAY_STOP_PATHS = 512  # At most so many paths show on which dates a stop is allowed.


def fixed_paths(probe: Any) -> Array:
    """The observations of a few paths, which are the same for problems that behave the same."""
    return probe.observations(_FINGERPRINT_PATHS, Seed(0).rng("fingerprint"))


def width_of_no_paths(problem: Any) -> int:
    """The size of a state, read from an empty batch, which takes no memory however wide it is.

    It is 0 if the problem cannot make such a batch.
    """
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        leaves = states.leaves(problem.initial(0, Seed(0).rng("specimen")))
        return sum(math.prod(leaf.shape[1:]) for leaf in leaves)
    return 0


def regular_draws(probe: Any) -> float:
    """How many of a step's first calls to the generator have the path as their first axis.

    A later one might have the length of some batch by chance, and must not be quasi-random.
    """
    from stopenv.sampling.inner import Listener

    rng, heard = Seed(0).rng("regular draws"), [math.inf]
    for n in () if probe.workload.loops else _DRAW_BATCHES:
        state = probe.initial(n, rng)
        for t in range(min(probe.horizon, _DRAW_DATES)):
            state = probe.consume(t, state, listener := Listener(rng, n))
            heard.append(listener.regular)
    return min(heard)


def reads_columns(probe: Any) -> bool:
    """Whether the methods that only read a state give the same for a column-major one."""
    rng = Seed(0).rng("layout")
    with suppress(Exception):
        return all(
            evidence.same(read(state), read(states.by_columns(state)))
            for t, state in islice(
                probe.walk(0, probe.initial(_LAYOUT_PATHS, rng), rng), _LAYOUT_DATES
            )
            for name, read in probe.valuations(t).items()
            if name != "features"
        )
    return False


def open_dates(probe: Any) -> Array | None:
    """A code for each date: every path may stop (2), some (1) or none (0). None if all may."""
    if not probe.restricts:
        return None
    rng = Seed(0).rng("open dates")
    walk = probe.walk(0, probe.initial(min(probe.batch_rows, _MAY_STOP_PATHS), rng), rng)
    allowed = (probe.allowed(*step) for step in walk)
    return np.array([int(paths.any()) + int(paths.all()) for paths in allowed])
