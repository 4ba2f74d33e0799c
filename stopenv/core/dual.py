"""The pathwise dual, and the control variate that goes with it.

A path pays the martingale increment of whichever mode it is in (Schoenmakers 2012). Under any
policy those payments have mean 0, so the best that a path can do in hindsight bounds the optimum.
With one stop, that is `max_t (Z_t - M_t)`. All amounts here are in the money of date 0.
"""

from collections.abc import Sequence

import numpy as np

from stopenv.core import bellman
from stopenv.core.graph import END, DecisionGraph
from stopenv.runtime.states import Array


def maxima(
    graph: DecisionGraph, rewards: Sequence[Array], increments: Array, running: Array | None = None
) -> Array:
    """The best that each path can do, shape (n,). Its mean is an upper bound.

    Each date's `rewards` have shape (rows, n). Any `running` rewards have shape (horizon, n), and
    `increments` has shape (dates, modes, n).
    """
    best = np.zeros(increments.shape[1:])
    for t in range(graph.horizon, -1, -1):
        if running is not None and t < graph.horizon:
            best += running[t]
        best = bellman.values(*graph.edges(t), rewards[t], best)
        best -= increments[t]
    return best[graph.start]


def control(modes: Array, increments: Array) -> Array:
    """What each path pays, shape (n,), if it is in `modes`, shape (dates, n), until their `END`."""
    if increments.shape[1] == 1:
        return np.sum(increments[:, 0], axis=0, where=modes != END)
    paid = np.take_along_axis(increments, modes.clip(0)[:, None], axis=1)[:, 0]
    return np.sum(paid, axis=0, where=modes != END)


def worth_stopping(rewards: Array, floor: float) -> Array:
    """The rewards of one stop, with the date as their first axis, that enter the maximum.

    The last reward is raised to at least `floor`. That can only raise the optimum, and then no best
    policy needs to stop early on `floor` or less, so those dates drop out. The bound holds for
    any `floor`; with the least reward seen at the horizon it costs next to nothing.
    """
    result = np.where(rewards > floor, rewards, -np.inf)
    result[-1] = np.maximum(rewards[-1], floor)
    return result
