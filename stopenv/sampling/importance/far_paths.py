"""States that few paths reach: far out, after a rare event, or still running at a late date.

They carry no likelihood ratios, so they serve for searching and training, and never for scoring.
"""

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.sampler import move

_WIDENINGS = (1.7, 2.5)  # factors on normal scores, of which each far path takes one
_WIDENED_DRAWS = 3  # the mean number of a step's draws that are widened, if it has more
_EAGERNESS = (1, 4)  # factors on the chance of a jump; some events also need a far state
# The share of states that may stay after they stop moving, since their value is needed too.
_AT_REST = 0.5


def far_states(
    sampling: SamplingPlan,
    process: Process,
    n: int,
    rng: np.random.Generator,
    shifts: Array | None = None,
    last: int | None = None,
) -> list[State]:
    """`n` states for each date, up to the date `last` if given.

    A row drifts by its `shifts`, or with none takes wider draws. Episodes that end are replaced by
    copies of those that go on, so a row need not be one path.
    """
    shifts = np.zeros((n, sampling.places)) if shifts is None else shifts
    in_tails = np.isin(np.arange(sampling.places), list(sampling.tail_proposals))
    moving = sampling.moving(process)
    wide = rng.random(shifts.shape) * len(moving) < _WIDENED_DRAWS
    wide &= np.isin(np.arange(sampling.places), moving)
    wide &= ~in_tails & ~shifts.any(axis=1, keepdims=True)  # or rare events would come at once
    # Wider draws would change the law of a hidden cause, given what is seen.
    wide &= process.hides_nothing
    factors = np.where(wide, rng.choice(_WIDENINGS, size=(n, 1)), 1.0)
    eager = rng.choice(_EAGERNESS, size=(n, 1))
    leads = np.abs(shifts) + wide * rng.random(shifts.shape)
    path, state = [], None
    seen: Array | None = None
    for t in range(min(process.horizon, last or process.horizon) + 1):
        if sampling.places:
            scores = factors * rng.standard_normal(shifts.shape) + bool(t) * shifts
            jumped = (
                sampling.jumps.applied(t, scores, eager * in_tails, rng)
                if sampling.tail_proposals
                else 0
            )
            places = np.argmax(leads + jumped * (1 + leads.max()), axis=1)
            state = sampling.sampler.forced(process, t, state, scores, places, rng)
        else:
            state = move(process, t, states.copy(state) if t else None, n, rng)
        before, seen = seen, process.seen(t, state)
        if (rows := _survivors(process.has_ended(t, state), before, seen, rng)) is not None:
            state, seen = states.take(state, rows), seen[rows]
        path.append(state)
    return path


def _survivors(
    ended: Array | None, before: Array | None, seen: Array, rng: np.random.Generator
) -> Array | None:
    """For each row, the row that replaces it, shape (n,), or None if all stay.

    The choice depends only on what is observed, so hidden state keeps its conditional distribution.
    """
    if ended is not None:
        resting, kept = ended, 0
    elif before is not None:
        resting, kept = (before == seen).all(axis=1), int(_AT_REST * len(seen))
    else:
        return None
    if resting.all() or resting.sum() <= kept:
        return None
    rows, leaving = np.arange(len(seen)), rng.permutation(np.flatnonzero(resting))[kept:]
    rows[leaving] = np.resize(rng.permutation(np.flatnonzero(~resting)), len(leaving))
    return rows
