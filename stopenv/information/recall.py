"""Memory for observations that come one call at a time, as they do through `predict`."""

import warnings

import numpy as np

from stopenv.core.process import DATE, REWARD, SEEN
from stopenv.errors import StopEnvWarning
from stopenv.information.summary import Summary
from stopenv.runtime.states import Array


class Recall:
    """The memory between calls. Row `i` of a call is taken to follow row `i` of the last."""

    def __init__(self, summary: Summary, size: int) -> None:
        """The agent takes the first `size` columns of what is known."""
        self._summary, self._size = summary, size
        self._rows: Array = np.empty((0, 2 + summary.width))
        self._states: Array = np.empty(0)

    def complete(self, observations: Array) -> Array:
        """The `observations` as the agent takes them. Any columns of the graph stay at the end."""
        own = SEEN.start + self._summary.width
        if len(observations) == 1 and observations.size == own and not self._summary.remembers:
            return self._summary.update(int(observations[0, DATE]), observations, None)[0]
        known = self._remembered(observations[:, :own])
        return np.hstack([known[:, : self._size], observations[:, own:]])

    def _remembered(self, rows: Array) -> Array:
        """`rows` with the summary's own estimate of the reward, and with the memory."""
        summary, memory = self._summary, self._summary.memory
        states = memory.update(0, rows[:, summary.columns], None)
        if len(self._rows) != len(rows):
            self._rows, self._states = np.full(rows.shape, np.nan), states
        repeated = (rows == self._rows).all(axis=1)
        known = (rows[:, DATE] == 0) | repeated | (rows[:, DATE] == self._rows[:, DATE] + 1)
        known |= not memory.size
        result = np.empty((len(rows), rows.shape[1] + memory.size))
        for t in np.unique(rows[:, DATE]).astype(int).tolist():
            now = rows[:, DATE] == t
            if t:
                states[now] = memory.update(t, rows[now, summary.columns], self._states[now])
                states[now & repeated] = self._states[now & repeated]
            result[now] = summary.observe(t, rows[now, summary.columns], memory.shown(states[now]))[
                0
            ]
            if (lost := now & ~known).any():
                typical = summary.typical_memory[t]
                guess = typical[0] + rows[lost, REWARD:] @ typical[1:]
                result[lost] = np.hstack([rows[lost], guess])
        if not known.all():
            warnings.warn(
                "This policy remembers the episode, but got a date out of turn, so it assumed a "
                "typical past. Show it every date from 0.",
                StopEnvWarning,
                stacklevel=6,
            )
        self._rows, self._states = np.where(known[:, None], rows, np.nan), states
        return result
