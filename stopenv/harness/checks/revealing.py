"""Whether a problem's reward gives away a part of the state that its `observe` hides."""

from typing import NamedTuple

import numpy as np

from stopenv.core.budget.effort import step_seconds
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.runtime import evidence, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

_SECONDS = 0.05  # the time that the sample of paths may take
_DATES = 6  # the evenly spaced dates that are examined
_ENTRIES = 4e6  # the numbers that the sample may hold
_PATHS = (60, 400)  # the fewest and the most in the sample
_COLUMNS = 16  # the most hidden columns that are tried at a date


class Leak(NamedTuple):
    """A hidden part of the state that the reward gives away."""

    message: str
    is_fixed: bool  # whether that part is drawn at the start and never changes


def revealed(process: Simulator, seed: Seed) -> Leak | None:
    """What the reward reveals, if anything, in a problem that leaves `reward_is_seen` unset."""
    problem = process.problem
    scopes = [vars(problem), *(vars(c) for c in type(problem).__mro__ if c is not Problem)]
    if any("reward_is_seen" in s for s in scopes) or not any("observe" in s for s in scopes):
        return None
    if any(leaf.dtype.kind not in "biuf" for leaf in states.leaves(process.specimen)):
        return None
    dates = process.horizon + 1
    n = int(
        np.clip(min(_SECONDS / step_seconds(process), _ENTRIES / process.width) / dates, *_PATHS)
    )
    path = process.path(n, seed.rng("revealing"))
    seen = np.array([process.seen(*step) for step in enumerate(path)])
    for t in sorted({*range(min(dates, 2)), *np.linspace(0, dates - 1, _DATES).astype(int)}):
        flat, reward = states.flatten(path[t]), process.reward(t, path[t])
        history = [seen[t], seen[max(t - 1, 0)], seen[0]]
        history += [summary(seen[: t + 1], axis=0) for summary in (np.sum, np.max, np.min)]
        for column in _unshown(flat, seen[t]):
            # Give this column's values to other paths, and see if only the reward changes.
            swapped = flat.copy()
            swapped[:, column] = np.roll(flat[:, column], 1)
            state = states.unflatten(swapped, path[t])
            with np.errstate(all="ignore"):
                try:
                    moves_only_reward = evidence.same(seen[t], process.seen(t, state))
                    moves_only_reward &= not evidence.same(reward, process.reward(t, state))
                except Exception:  # the swap made a state that the problem does not accept
                    continue
            views = (seen[t], np.hstack(history))
            if moves_only_reward and all(
                evidence.hidden_column(shown, values[:, None]) is not None
                for shown in views
                for values in (flat[:, column], reward)
            ):
                kept = all(
                    np.array_equal(states.flatten(s)[:, column], flat[:, column]) for s in path
                )
                message = (
                    f"The reward of {process.name} reveals a part of the state that `observe` "
                    "hides, and agents see the reward before they decide. If the decision maker "
                    "does not, every value is too high: set reward_is_seen = False. Otherwise set "
                    "it to True."
                )
                return Leak(message, kept and dates > 1)
    return None


def _unshown(flat: Array, seen: Array) -> list[int]:
    """Some columns of the state that vary, and that are not among those seen."""
    shown = {column.tobytes() for column in seen.T}
    hidden = [
        int(i) for i in np.flatnonzero(evidence.varies(flat)) if flat[:, i].tobytes() not in shown
    ]
    return hidden[:: 1 + len(hidden) // _COLUMNS]
