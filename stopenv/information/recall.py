"""Memory for observations that come one call at a time, as they do through `predict`."""

import warnings

import numpy as np

from stopenv.core.process import DATE, REWARD, SEEN
from stopenv.errors import StopEnvWarning
from stopenv.information.summary import Summary
from stopenv.runtime.states import Array


class Recall:
    """The memory between calls. Row `i` of a call is taken to follow row `i` of the last."""

    def __init__(self, summary: Summary, size: int, skips_starts: bool = False) -> None:
        """The agent takes the first `size` columns of an observation with its memory.

        With `skips_starts`, as in the env of a renewal, a new episode may first be shown at date 1.
        """
        self._summary, self._size, self._skips_starts = summary, size, skips_starts
        self._sum_of_starts, self._starts = np.zeros(2 + summary.width), 0
        self._rows: Array = np.empty((0, 2 + summary.width))
        self._states: Array = np.empty(0)

    def complete(self, observations: Array) -> Array:
        """The `observations` as the agent takes them. Any columns of the graph stay at the end."""
        own = SEEN.start + self._summary.width
        if len(observations) == 1 and observations.size == own and not self._summary.remembers:
            return self._summary.update(int(observations[0, DATE]), observations, None)[0]
        known = self._remembered(observations[:, :own])
        return np.hstack([known[:, : self._size], observations[:, own:]])

    def _assume_starts(self, rows: Array) -> None:
        """Let the mean of the rows shown at date 0 stand in for each one that was skipped."""
        summary, first = self._summary, rows[:, DATE] == 0
        self._sum_of_starts += rows[first].sum(axis=0)
        self._starts += int(first.sum())
        skipped = (
            (rows[:, DATE] == 1) & (self._rows[:, DATE] != 0) & (rows != self._rows).any(axis=1)
        )
        if self._starts and skipped.any():
            start = self._sum_of_starts[None] / self._starts
            self._states[skipped] = summary.memory.update(0, start[:, summary.columns], None)
            self._rows[skipped] = start

    def _remembered(self, rows: Array) -> Array:
        """`rows` with the summary's own estimate of the reward, and with the memory."""
        summary, memory = self._summary, self._summary.memory
        states = memory.update(0, rows[:, summary.columns], None)
        if len(self._rows) != len(rows):
            self._rows, self._states = np.full(rows.shape, np.nan), states
        if self._skips_starts:
            self._assume_starts(rows)
        repeated = (rows == self._rows).all(axis=1)
        known = (rows[:, DATE] == 0) | repeated | (rows[:, DATE] == self._rows[:, DATE] + 1)
        known |= not memory.needs_the_past
        result = np.empty((len(rows), rows.shape[1] + memory.size))
        for t in np.unique(rows[:, DATE]).astype(int).tolist():
            now = rows[:, DATE] == t
            if t:
                states[now] = memory.update(t, rows[now, summary.columns], self._states[now])
                states[now & repeated] = self._states[now & repeated]
            remembered = memory.shown(states[now])
            result[now] = summary.observe(t, rows[now, summary.columns], remembered)[0]
            if (lost := now & ~known).any():
                typical = summary.typical_memory[t]
                guess = typical[0] + rows[lost, REWARD:] @ typical[1:]
                result[lost] = np.hstack([rows[lost], guess])
        if not known.all():
            warnings.warn(
                "This policy remembers the episode, but got a date out of turn, so it assumed a "
                "typical past. Show it every date in order from 0, and keep each episode in the "
                "same row of a batch.",
                StopEnvWarning,
                stacklevel=6,
            )
        self._rows, self._states = np.where(known[:, None], rows, np.nan), states
        return result
