"""Long paths of a problem with no horizon. Its dates are alike, so many go into one batch."""

from typing import NamedTuple

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import Array, State


class Stretch(NamedTuple):
    """Some dates of `n` paths. Path `i` at the `k`th of them is row `k * n + i` of `batch`."""

    batch: State
    dates: int
    following: State  # the states at the date after the last

    @classmethod
    def walked(
        cls, process: Process, state: State, dates: int, rng: np.random.Generator
    ) -> "Stretch":
        t, path = steady_date(process), [state]
        for _ in range(dates):
            path.append(process.advance(t, path[-1], rng))
        return cls(states.concatenate(path[:-1]), dates, path[-1])

    def by_date(self, values: Array) -> Array:
        """`values` of the batch, shape (..., rows), as an array of shape (dates, ..., n)."""
        parted = values.reshape(*values.shape[:-1], self.dates, -1)
        return np.ascontiguousarray(np.moveaxis(parted, -2, 0))


def steady_date(process: Process) -> int:
    """The date to pass to the problem's methods, which stands for every date."""
    return process.graph.date_of(process.horizon)
