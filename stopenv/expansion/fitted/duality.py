"""Both bounds along a path, from a martingale `M` for each mode of the rights.

With one right they are `max_t (Z_t - M_t)` and `Z_tau - M_tau`. With several, a path pays the
increments of whichever mode it is in (Schoenmakers 2012), and these still have mean 0.
"""

import numpy as np

from stopenv.problems.rights import BARRED, DONE, Rights
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array


def maxima(rights: Rights, rewards: Array, martingale: Array) -> Array:
    """The best that each path can do in hindsight. Its mean is an upper bound.

    `rewards` is (dates, n), with -inf where a use is barred, and `martingale` (dates, modes, n).
    """
    best = -martingale[-1]
    floors = np.append(rights.floors(-np.inf), np.zeros(rights.modes - rights.levels))
    for t in range(rights.horizon, -1, -1):
        best = _step_back(rewards[t], martingale[t], best, rights.branches(t), floors)
    return best[0]


@kernel
def _step_back(rewards: Array, along: Array, later: Array, branches: Array, floors: Array) -> Array:
    """What is still to be earned in each mode, less that mode's martingale from date 0 on."""
    best = np.full(later.shape, -np.inf)
    for mode in range(len(later)):
        keep, use, floor = branches[0, mode], branches[1, mode], floors[mode]
        if keep != BARRED:
            for i in range(len(rewards)):
                best[mode, i] = later[keep, i] + (along[keep, i] - along[mode, i])
        if use != BARRED:
            for i in range(len(rewards)):
                value = rewards[i] - along[mode, i]
                if use != DONE:
                    value += later[use, i] + along[use, i]
                if rewards[i] > floor and value > best[mode, i]:
                    best[mode, i] = value
    return best


def control(rights: Rights, dates: Array, martingale: Array) -> Array:
    """What a path pays if it uses its rights on `dates`, (levels, n); past the horizon is never."""
    paths, horizon, levels = np.arange(dates.shape[1]), rights.horizon, rights.levels
    total = martingale[np.minimum(dates[0], horizon), 0, paths]
    for mode in range(levels > 1, rights.modes):
        wait, level = divmod(mode, levels)
        if level:  # the path is in this mode from `first` to `last`
            first = dates[level - 1].astype(int) + rights.refraction - wait
            last = first if wait else dates[level]
            total += (
                martingale[np.minimum(last, horizon), mode, paths]
                - martingale[np.minimum(first - 1, horizon), mode, paths]
            )
    return total


def worth_stopping(rewards: Array, floor: float) -> Array:
    """The rewards, shape (horizon + 1, n), that enter the upper bound's maximum.

    Raise the last reward to at least `floor`. That can only raise the optimum, and then no best
    policy needs to stop early on `floor` or less, so those dates drop out. The bound holds for
    any `floor`; with the least reward seen at the horizon it costs next to nothing.
    """
    result = np.where(rewards > floor, rewards, -np.inf)
    result[-1] = np.maximum(rewards[-1], floor)
    return result
