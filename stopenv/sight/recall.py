"""Memory for observations that come one call at a time, as they do through `predict`."""

import warnings

import numpy as np

from stopenv.errors import StopEnvWarning
from stopenv.problems.simulator import DATE, REWARD
from stopenv.runtime.states import Array
from stopenv.sight.view import View


class Recall:
    """Row `i` of each call is taken to follow row `i` of the call before."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._rows: Array = np.empty((0, 2 + view.width))
        self._states: Array = np.empty(0)

    def complete(self, rows: Array) -> Array:
        """`rows` with the view's own estimate of the reward, and with the memory."""
        view, memory = self._view, self._view.memory
        states = memory.update(0, rows[:, view.columns], None)
        if len(self._rows) != len(rows):
            self._rows, self._states = np.full(rows.shape, np.nan), states
        repeated = (rows == self._rows).all(axis=1)
        known = (rows[:, DATE] == 0) | repeated | (rows[:, DATE] == self._rows[:, DATE] + 1)
        known |= not len(memory.picked)
        result = np.empty((len(rows), rows.shape[1] + len(memory.picked)))
        for t in np.unique(rows[:, DATE]).astype(int).tolist():
            now = rows[:, DATE] == t
            if t:
                states[now] = memory.update(t, rows[now, view.columns], self._states[now])
                states[now & repeated] = self._states[now & repeated]
            result[now] = view.observe(t, rows[now, view.columns], memory.shown(states[now]))[0]
            if (lost := now & ~known).any():
                typical = view.typical_memory[t]
                guess = typical[0] + rows[lost, REWARD:] @ typical[1:]
                result[lost] = np.hstack([rows[lost], guess])
        if not known.all():
            warnings.warn(
                "This policy remembers the episode, but got a date out of turn, so it assumed a "
                "typical past. Show it every date from 0.",
                StopEnvWarning,
                stacklevel=4,
            )
        self._rows, self._states = np.where(known[:, None], rows, np.nan), states
        return result
