"""The rule that the search leaves, which tells a finer fit where it is needed."""

from dataclasses import dataclass

import numpy as np

from stopenv.core.process import Process
from stopenv.regression.inputs import inputs
from stopenv.regression.surface import Surface
from stopenv.runtime import states
from stopenv.runtime.states import State

_REPLACED = 0.5  # of the stopped paths at each date; the rest show states just past the boundary


@dataclass(frozen=True)
class RoughRule:
    """`gains` are what going on gains over a stop, at the dates with a choice.

    After the date `sure` too few of its episodes were still running for it to be trusted.
    """

    gains: dict[int, Surface]
    sure: int

    def met_states(self, process: Process, n: int, rng: np.random.Generator) -> list[State]:
        """`n` states for each date, like those of the episodes that are then still running.

        Stopped episodes make room for copies of the others, so a row need not be one path. Whole
        paths would not do: late in a search for a change, nearly all are long past it.
        """
        path = [process.initial(n, rng)]
        for t in range(process.horizon):
            state, ended = path[-1], process.has_ended(t, path[-1])
            leaves = np.zeros(n, bool) if ended is None else ended.copy()
            if gain := self.gains.get(min(t, self.sure)):
                x = inputs(process, t, process.shown(t, state), process.seen(t, state))
                leaves |= (gain(x) < 0) & process.allowed(t, state) & (rng.random(n) < _REPLACED)
            if leaves.any() and not leaves.all():
                rows = np.arange(n)
                rows[leaves] = np.resize(rng.permutation(rows[~leaves]), leaves.sum())
                state = states.take(state, rows)
            path.append(process.advance(t, state, rng))
        return path
