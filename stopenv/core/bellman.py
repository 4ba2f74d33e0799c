"""The Bellman step: an action is worth its reward plus the continuation value of its next mode.

Throughout, `targets`, `rows` and `floors` are a date's `Edges`, `rewards` has shape (rows, n), and
`continuation` has shape (modes, n) and is already discounted.
"""

import numpy as np

from stopenv.core.graph import CLOSED, CONTINUE, END, FREE
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

UNWEIGHTED = np.empty((0, 0))  # Pass this to `mean_values` for no `weights`, or no `origins`.


def every_mode(modes: int) -> Array:
    """The argument `modes` of `decide` and `follow` that puts each path in every mode."""
    return np.arange(modes)[:, None]


@kernel
def _maximise(
    targets: Array,
    rows: Array,
    floors: Array,
    mode: int,
    rewards: Array,
    continuation: Array,
    start: int,
    zeros: Array,
    best: Array,
) -> None:
    """Fill `best` with the value of one mode on the paths from `start` on.

    `zeros` is an array of zeros as long as `best`.
    """
    is_first = True
    # The default comes last, so that a NaN in its continuation value reaches the checks.
    for action in range(len(targets) - 1, -1, -1):
        target, row, floor = targets[action, mode], rows[action, mode], floors[action, mode]
        if target == CLOSED:
            continue
        paid = zeros if row == FREE else rewards[row, start:]
        later = zeros if target == END else continuation[target, start:]
        if is_first:
            for i in range(len(best)):
                value = paid[i] + later[i]
                best[i] = value if paid[i] > floor else -np.inf
        else:
            for i in range(len(best)):
                value, other = paid[i] + later[i], best[i]
                best[i] = other if (other >= value) | (paid[i] <= floor) else value
        is_first = False
    if is_first:
        best[:] = -np.inf


@kernel
def values(
    targets: Array, rows: Array, floors: Array, rewards: Array, continuation: Array
) -> Array:
    """The value of each mode, shape (modes, n). It is -inf where no action is open."""
    result, zeros = np.empty((targets.shape[1], rewards.shape[1])), np.zeros(rewards.shape[1])
    for mode in range(len(result)):
        _maximise(targets, rows, floors, mode, rewards, continuation, 0, zeros, result[mode])
    return result


@kernel
def mean_values(
    targets: Array,
    rows: Array,
    floors: Array,
    rewards: Array,
    continuation: Array,
    samples: int,
    weights: Array,
    origins: Array,
) -> Array:
    """The mean of `values` over the inner samples of each parent state, shape (modes, parents).

    Sample `j` of parent `i` is path `j * parents + i`, and `weights` has shape (samples, parents).
    Samples are summed as offsets from `origins`, or else from the first sample, so that the mean of
    equal samples is exact. A mode with no open action takes the value of mode 0, or else 0.
    """
    modes, parents = targets.shape[1], rewards.shape[1] // samples
    total, origin = np.zeros((modes, parents)), np.empty((modes, parents))
    first, other = np.empty(parents), np.empty(parents)
    zeros, ones = np.zeros(parents), np.ones(parents)
    for j in range(samples):
        for mode in range(modes):
            best = other if mode else first
            _maximise(targets, rows, floors, mode, rewards, continuation, j * parents, zeros, best)
            if not mode:
                for i in range(parents):
                    first[i] = 0.0 if first[i] == -np.inf else first[i]
            own, level = total[mode], origin[mode]
            weight = weights[j] if len(weights) else ones
            if j == 0:
                given = origins[mode % len(origins)] if len(origins) else best
                for i in range(parents):
                    level[i] = first[i] if given[i] == -np.inf else given[i]
            for i in range(parents):
                value, fallback = best[i], first[i]
                own[i] += weight[i] * ((fallback if value == -np.inf else value) - level[i])
    for mode in range(modes):
        for i in range(parents):
            total[mode, i] = origin[mode, i] + total[mode, i] / samples
    return total


@kernel
def decide(
    targets: Array,
    rows: Array,
    floors: Array,
    rewards: Array,
    continuation: Array,
    modes: Array,
    bonus: float,
) -> tuple[Array, Array]:
    """The best action in each of `modes`, and its margin, both of shape (len(modes), n).

    `modes` has shape (m, n) or (m, 1). An action beats the default if its reward is over its floor
    and its value plus `bonus` is over the default's. Its margin is the lesser of those two
    differences. The result has the greatest margin of any action, so it is positive exactly where
    the default is not chosen.
    """
    n, step = rewards.shape[1], int(modes.shape[1] > 1)
    actions, margins = np.zeros((len(modes), n), np.int64), np.full((len(modes), n), -np.inf)
    for k in range(len(modes)):
        for i in range(n):
            mode, default, best = modes[k, i * step], -np.inf, -np.inf
            for action in range(len(targets) if mode != END else 0):
                target, row = targets[action, mode], rows[action, mode]
                paid = 0.0 if row == FREE else rewards[row, i]
                if target == CLOSED or paid == -np.inf:
                    continue
                value = paid + (0.0 if target == END else continuation[target, i])
                if action == CONTINUE:
                    default = value
                    continue
                margin = min(value - default + bonus, paid - floors[action, mode])
                margins[k, i] = max(margins[k, i], margin)
                if margin > 0 and value > best:
                    actions[k, i], best = action, value
    return actions, margins


@kernel
def follow(
    targets: Array, rows: Array, rewards: Array, later: Array, modes: Array, actions: Array
) -> Array:
    """What `actions`, shape (m, n), earn in `modes`, if the next modes go on to earn `later`."""
    result, step = np.empty(actions.shape), int(modes.shape[1] > 1)
    for k in range(len(modes)):
        for i in range(actions.shape[1]):
            action, mode = actions[k, i], modes[k, i * step]
            target, row = targets[action, mode], rows[action, mode]
            paid = 0.0 if row == FREE else rewards[row, i]
            paid += later[target, i] if target >= 0 else 0.0
            result[k, i] = -np.inf if target == CLOSED else paid
    return result
