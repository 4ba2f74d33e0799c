"""The rough rule from the search for prices, which shows the final fit which states matter."""

from dataclasses import dataclass

import numpy as np

from stopenv.core.process import Process
from stopenv.regression.inputs import inputs
from stopenv.regression.surface import Surface
from stopenv.runtime import states
from stopenv.runtime.states import State

_REPLACED = 0.5  # the share of stopped paths that is replaced; the rest go just past the boundary


@dataclass(frozen=True)
class RoughRule:
    """`gains` are fits of the continuation value less the reward, at the dates with a choice.

    After the date `sure`, too few episodes were still running for the fits to be trusted.
    """

    gains: dict[int, Surface]
    sure: int

    def met_states(self, process: Process, n: int, rng: np.random.Generator) -> list[State]:
        """`n` states for each date, like those of the episodes that are still running then.

        Stopped episodes are replaced by copies of the others, so a row need not be one path. Whole
        paths would not do: in change detection, for example, nearly all of them are long past the
        change by the late dates.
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
