"""The pathwise dual, and the control variate that goes with it.

A path pays the martingale increment of whichever mode it is in (Schoenmakers 2012). Under any
policy those payments have mean 0, so the best that a path can do in hindsight bounds the optimum.
With one stop, that is `max_t (Z_t - M_t)`. All amounts here are in the money of date 0.
"""

from collections.abc import Sequence

import numpy as np

from stopenv.core.bellman import values
from stopenv.core.graph import END, DecisionGraph
from stopenv.core.prices import Lengths
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array


def maxima(
    graph: DecisionGraph,
    rewards: Sequence[Array],
    increments: Array,
    running: Array | None = None,
    lengths: Lengths | None = None,
    beyond: Array | None = None,
) -> Array:
    """The most that each path can earn in hindsight, net of the martingale, shape (offsets, n).

    There is a row for each of `Prices.offsets`, which is one row unless the problem renews. Each
    date's `rewards` have shape (rows, n). Any `running` rewards have shape (horizon, n), and
    `increments` has shape (dates, modes, n). A renewal's `lengths` have shape (dates, n). If scores
    go on past the horizon, `beyond` is the maximum from there on, shape (modes, offsets, n).
    """
    offsets, (_, modes, n) = graph.prices.offsets[:, None], increments.shape
    best = np.zeros((modes, len(offsets), n))
    for t in range(graph.horizon, -1, -1):
        if t == graph.horizon and beyond is not None:
            best += beyond
        else:
            table = rewards[t]
            if running is not None and t < graph.horizon:
                best += running[t]
            if lengths:
                best -= offsets * lengths.going[t]
                table = (table[:, None] - offsets * lengths.stopping[t]).reshape(len(table), -1)
            best = values(*graph.edges(t), table, best.reshape(modes, -1))
            best = best.reshape(modes, -1, n)
        best -= increments[t][:, None]
    return np.asarray(best[graph.start])


@kernel
def steady_maxima(
    targets: Array,
    rows: Array,
    floors: Array,
    rewards: Array,
    running: Array,
    discounts: Array,
    later: Array,
) -> Array:
    """Each mode's maximum in hindsight, shape (modes, n), over dates that all have the same edges.

    `rewards` has shape (dates, rows, n), and `discounts` has shape (dates, n). `running`, shape
    (dates, modes, n), is what continuing in a mode pays, net of any martingale. `later` is the
    result for the date after these. Here each amount is in the money of its own date.
    """
    for t in range(len(rewards) - 1, -1, -1):
        going_on = running[t].copy()
        for mode in range(len(later)):
            for i in range(later.shape[1]):
                going_on[mode, i] += discounts[t, i] * later[mode, i] if discounts[t, i] else 0.0
        later = values(targets, rows, floors, rewards[t], going_on)
    return later


def control(modes: Array, increments: Array) -> Array:
    """The control variate, shape (n,), which sums the increments of the modes that a path is in.

    `modes` has shape (dates, n), and holds `END` once an episode is over.
    """
    if increments.shape[1] == 1:
        return np.sum(increments[:, 0], axis=0, where=modes != END)
    paid = np.take_along_axis(increments, modes.clip(0)[:, None], axis=1)[:, 0]
    return np.sum(paid, axis=0, where=modes != END)


def worth_stopping(rewards: Array, floor: float) -> Array:
    """The rewards of one stop, shape (dates, n), with -inf where the dual may skip a date.

    The last reward is raised to at least `floor`. That can only raise the optimum, and then no best
    policy needs to stop early on `floor` or less, so those dates drop out. The bound holds for any
    `floor`. If that is the least reward seen at the horizon, it loosens the bound very little.
    """
    result = np.where(rewards > floor, rewards, -np.inf)
    result[-1] = np.maximum(rewards[-1], floor)
    return result
