"""The policy: one step function, which scoring, `predict`, `act`, controllers and `decide` call."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from stopenv.core.graph import STOP, DecisionGraph
from stopenv.core.information import OBSERVED, InformationState
from stopenv.runtime.states import Array, State

# An agent's own choice. It gets the date, the numbers of the episodes under way, their observations
# and, for a planner, their states. It gives each one's action, where True stands for `STOP`.
Decide: TypeAlias = Callable[[int, Array, Array, State], Array]

_ACTION = np.dtype(np.int64)


class Policy:
    """An agent playing `n` episodes. It is handed their observations, and nothing else."""

    def __init__(
        self,
        decide: Decide,
        graph: DecisionGraph,
        n: int = 1,
        information: InformationState = OBSERVED,
        size: int | None = None,
    ) -> None:
        """The agent sees the first `size` columns of what is known, and then the graph's own."""
        self.graph, self._decide, self._n = graph, decide, n
        self._information, self._size = information, size
        self._memory: Array | None = None

    def step(
        self,
        t: int,
        episodes: Array,
        observations: Array,
        state: State = None,
        is_open: Array | None = None,
    ) -> Array:
        """The action of each of the `episodes` at date `t`, shape (len(episodes),).

        `observations` are those of the process, as `graph.shown` extends them. If the information
        state remembers, each episode must be shown every date in turn. `is_open` is as in
        `DecisionGraph.overruled`.
        """
        graph, best_stop = self.graph, None
        if self._information is not OBSERVED:
            observations, best_stop = self._known(t, episodes, observations)
        if (date := graph.date_of(t)) < graph.decisions:
            wanted = self._decide(t, episodes, observations, state)
        else:
            wanted = np.ones(len(episodes), bool)
        actions = graph.overruled(date, observations, wanted.astype(_ACTION), is_open)
        if best_stop is None:
            return actions
        # An agent that only says whether to stop, or is made to, takes the stop that looks best.
        is_own = (actions == wanted) & (wanted.dtype != bool)
        return np.where((actions == STOP) & ~is_own, best_stop, actions)

    def _known(self, t: int, episodes: Array, observations: Array) -> tuple[Array, Array | None]:
        """Update the memory. Return the agent's observations, and any best way to stop."""
        columns, memory = self.graph.columns, self._memory
        shown = observations[:, :-columns] if columns else observations
        before = memory[episodes] if t and memory is not None else None
        known, best_stop, now = self._information.update(t, shown, before)
        if now is not None:
            if memory is None:
                memory = self._memory = np.empty((self._n, *now.shape[1:]))
            memory[episodes] = now
        known = known[:, : self._size]
        return np.hstack([known, observations[:, -columns:]]) if columns else known, best_stop
