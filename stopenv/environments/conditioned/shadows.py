"""*Shadows*: episodes whose own draws are fitted so that they show what another has shown.

A planner branches a shadow, which is built from the observations alone and so cannot hold the real
future. Shadows also test for hidden state: if there is none, each goes on just as its original
does.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from stopenv.environments.conditioned.redraws import Redraws, Taped
from stopenv.environments.conditioned.schedule import first_difference
from stopenv.environments.conditioned.tapes import SMALLEST, Tape, uniforms
from stopenv.environments.ordinary.driver import Row
from stopenv.problems.episodic import ENDED
from stopenv.runtime.states import Array

_PROPOSALS = 1_000  # enough to find one card of a deck, or a few dice
# The most Gauss-Newton steps, and the finite difference in normal scores, which is far above single
# precision.
_NEWTON_STEPS, _NUDGE = 8, 1e-3
_MATCH = 3e-7  # the relative error of a match; single precision allows no better
_SAME_FUTURE = 1e-3  # the relative error allowed later, since that of a match grows along a path
_UNMATCHED = 0.05  # the share of trials whose shadow may fail to match
_MOST_UNKNOWNS = 64  # with more unknown draws at one date, a search would take too long


class Shadow:
    """A search for draws that take the shadow `before` (None at the start) to the row `target`."""

    def __init__(self, source: Redraws, before: Taped | None, target: Row) -> None:
        self._source, self._before, self._target = source, before, np.array(target)
        schedule, t = source.schedule, len(before.rows) if before else 0
        self.places = np.append(schedule.due(t), np.flatnonzero(schedule.is_floating))
        self._sizes = schedule.scales + np.abs(self._target)
        self._first = np.empty(0)
        self.error = np.inf

    def matched(self, rng: np.random.Generator, first: Array | None = None) -> Taped:
        """Return the closest match found. If `first` is given, its floating draws are kept."""
        before, schedule = self._before, self._source.schedule
        if first is not None:
            self.places = self.places[~schedule.is_floating[self.places]]
        else:
            first = before.tape.first if before else uniforms(rng, len(schedule.dates))
        self._first = first
        x = np.append(first[self.places], uniforms(rng, schedule.step_length * bool(before)))
        moving = len(x) - bool(before)  # the last number of a step's tape is a spare
        is_new = ~schedule.is_floating[self.places]
        x[: len(is_new)][is_new] = uniforms(rng, is_new.sum())
        best, miss = self._tried(x)
        for attempt in range(_PROPOSALS * bool(moving)):
            if attempt & (attempt - 1) == 0 and not self._is_match(miss):
                x, best, miss = _newton(self._tried, self._is_match, (x, best, miss), moving)
            if self._is_match(miss):
                break
            proposal = x.copy()
            chosen = rng.integers(moving, size=rng.integers(1, 3))
            proposal[chosen] = uniforms(rng, len(chosen))
            found = self._tried(proposal)
            if _norm(found[1]) <= _norm(miss):
                x, (best, miss) = proposal, found
        self.error = np.abs(miss).max()
        if best is None:  # a draw that was thought to be new had been shown already
            assert before is not None
            return self._source.advance(before, before.rows[-1], rng)[0]
        return best

    @property
    def has_matched(self) -> bool:
        return bool(self.error <= _MATCH)

    def _is_match(self, miss: Array) -> bool:
        return bool(np.abs(miss).max() <= _MATCH)

    def _tried(self, x: Array) -> tuple[Taped | None, Array]:
        """The episode with these unknowns, and by how much its row misses in each column."""
        source, before, first = self._source, self._before, self._first.copy()
        first[self.places], numbers = x[: len(self.places)], x[len(self.places) :].tolist()
        if before is None:
            env, row = source.player.start(first)
            found = Taped(Tape(first, ()), (row,), env)
        elif (env := source.standing(before, first)) is None:
            return None, np.full(len(self._target), np.inf)
        else:
            row = source.player.step(env, before.rows[-1], numbers)
            found = Taped(Tape(first, (*before.tape.steps, numbers)), (*before.rows, row), env)
        miss = (np.array(row) - self._target) / self._sizes
        return found, miss + len(miss) * (row[ENDED] != self._target[ENDED])


Point = tuple[Array, Taped | None, Array]


def _norm(miss: Array) -> float:
    return float(miss @ miss)


def _newton(
    tried: Callable[[Array], tuple[Taped | None, Array]],
    is_match: Callable[[Array], bool],
    point: Point,
    moving: int,
) -> Point:
    """Gauss-Newton steps in the normal scores of the first `moving` unknowns, while they gain."""
    for _ in range(_NEWTON_STEPS):
        x, _, miss = point
        if not np.isfinite(miss).all() or is_match(miss):
            break
        scores = ndtri(x)
        nudged = (_uniform(scores + _NUDGE * axis) for axis in np.eye(len(x))[:moving])
        slopes = np.array([tried(other)[1] - miss for other in nudged]).T / _NUDGE
        slopes[~np.isfinite(slopes)] = 0
        if not slopes.any():
            break
        move = np.zeros(len(x))
        move[:moving] = np.linalg.lstsq(slopes, -miss, rcond=1e-4)[0].clip(-4, 4)
        for share in (1, 0.25):
            found = tried(other := _uniform(scores + share * move))
            if _norm(found[1]) < _norm(miss):
                point = other, *found
                break
        else:
            break
    return point


def _uniform(scores: Array) -> Array:
    return np.minimum(np.maximum(ndtr(scores), SMALLEST), 1 - SMALLEST)


def hides_more(source: Redraws, trials: int, rng: np.random.Generator) -> bool:
    """Whether an episode's future depends on more than its rows and the draws that are redrawn."""
    schedule, player, unmatched = source.schedule, source.player, 0
    widest = max(len(schedule.due(t)) for t in range(source.horizon + 1)) + schedule.step_length
    if widest + schedule.is_floating.sum() > _MOST_UNKNOWNS:
        return True
    with source.session(0):
        for trial in range(trials):
            tape = schedule.fresh(source.horizon, rng)
            rows = [row for row in player.rows(tape) if not row[ENDED]]
            # Most causes are drawn at the start, so half of the trials are there.
            t = min(trial % 4, len(rows) - 1) if trial % 4 < 2 else int(rng.integers(len(rows)))
            first = None
            if schedule.is_floating.any() and trial % 4 == 3:  # can a step's draws mask them?
                first = np.where(schedule.is_floating, uniforms(rng, len(tape.first)), tape.first)
                if not (dates := first_difference(player, tape._replace(first=first), rows)):
                    continue
                t = dates[0]
            before = Taped(Tape(tape.first, tape.steps[: t - 1]), tuple(rows[:t]), None)
            search = Shadow(source, before if t else None, rows[t])
            shadow = search.matched(rng, first).tape
            if not search.has_matched:
                unmatched += first is None
            elif _futures_differ(source, tape, shadow, rng):
                return True
            if unmatched > _UNMATCHED * trials:
                return True
    return False


def _futures_differ(source: Redraws, tape: Tape, shadow: Tape, rng: np.random.Generator) -> bool:
    """Whether `tape` and `shadow` go on differently after the shadow ends, on common draws."""
    schedule, player, t = source.schedule, source.player, len(shadow.steps)
    unshown, numbers = schedule.unshown(t), uniforms(rng, _MOST_UNKNOWNS).tolist()
    action = source.driver.stops[rng.integers(len(source.driver.stops))]
    for later in (tape.first, uniforms(rng, len(tape.first))):
        last, futures = rng.integers(t, source.horizon + 1) if later is tape.first else t, []
        for own in (tape, shadow):
            first = own.first.copy()
            first[unshown] = later[unshown]
            steps = own.steps[:t] + tape.steps[t:]
            *_, (env, row) = player.play(Tape(first, steps[:last]))
            paid = 0.0 if row[ENDED] else player.stop(env, action, numbers)
            futures.append((np.array(player.rows(Tape(first, steps))), paid))
        (one, paid), (other, also_paid) = futures
        if one.shape != other.shape:
            return True
        if (np.abs(one - other) > _SAME_FUTURE * (schedule.scales + 1e-3 * np.abs(one))).any():
            return True
        if abs(paid - also_paid) > _SAME_FUTURE * max(abs(paid), abs(also_paid), 1e-2):
            return True
    return False
