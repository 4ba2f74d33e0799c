"""Where more work does most: in a larger fit, more inner samples or more paths.

The variance of a path's `Z - M` is the fit's part, which falls about as its cost grows, and the
inner samples', which falls as a power of their number. The gap shrinks with the sum.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from stopenv.core.budget import effort
from stopenv.expansion.fitted.noise import noises
from stopenv.harness.evaluator import Evaluator
from stopenv.runtime.estimates import Z_95
from stopenv.runtime.states import Array

FEWEST_PATHS = 400  # for a standard error that can be trusted
WORTH_A_CHANGE = 1.2  # forecasts are rough, so a new plan must be this many times as fast
_BENEFIT = 1.4  # a first measurement is so rough that it must be this much worse than a forecast
_OUTER_STEPS = 6  # that drawing, playing and tallying a path cost, for each date
_PARENTS, _DATES = (64, 400), 2  # of a trial of the noise, which a few parents with a kink carry
_TRIAL_SHARE = 0.01  # of the paths that a goal needs
_SHIFTS, _LAST_SHIFTS = (1, 0.25, 0.5, 2, 4, 8, 16), (1, 4)
_MOST_INNER = 4_096
_LOOSE = 4.0  # tolerances; a wider gap is worth work of its own
_SAFE = 0.6  # of the widest gap, since a forecast of it is rough
_GAP_SHARE = 0.8  # of the width asked for, that the gap may take
_FOR_A_GAP = 3  # times the shortest time, that a gap is worth if the user did not ask about it


@dataclass(frozen=True)
class Goal:
    """A standard error, or the interval's share of the value, or both."""

    tolerance: float | None = None
    share: float | None = None

    def __bool__(self) -> bool:
        return bool(self.tolerance or self.share)

    def stderr(self, value: float, gap: float) -> float:
        """The most that would meet it; 0 or less if the gap leaves no room."""
        room = (self.share * abs(value) - gap) / (2 * Z_95) if self.share else math.inf
        return min(self.tolerance or math.inf, room)

    def widest_gap(self, value: float) -> float:
        return (
            _GAP_SHARE * self.share * abs(value) if self.share else _LOOSE * (self.tolerance or 0)
        )


class Option(NamedTuple):
    """A way to score a fit. The least is the quickest of those that leave the gap narrow."""

    is_loose: bool
    seconds: float
    inner: int
    last: int  # the factor on `inner` for the step to the horizon


@dataclass(frozen=True)
class Outlook:
    """What the paths scored so far say of other sizes."""

    evaluator: Evaluator
    misfit: float
    noise: Array  # of all steps but the last, and of the last
    powers: Array

    @classmethod
    def of(cls, evaluator: Evaluator, goal: Goal | None = None) -> "Outlook":
        """The more paths a `goal` still needs, the more care the forecast is worth."""
        variance, value = (
            evaluator.stderr() ** 2 * evaluator.paths,
            evaluator.scores()[0].value.mean,
        )
        error = goal.stderr(value, 0.0) if goal else math.inf
        few, many = _noises(evaluator, variance / error**2 if error > 0 else 0.0)
        noise = few * min(1, 0.9 * variance / (few.sum() or 1))
        ratios = np.divide(few, many, out=np.full(2, 4.0), where=(few > 0) & (many > 0))
        return cls(evaluator, variance - noise.sum(), noise, np.clip(np.log2(ratios) / 2, 1, 3))

    @property
    def noise_share(self) -> float:
        """Of the variance, that the inner samples make."""
        return float(self.noise.sum() / (self.misfit + self.noise.sum() or 1))

    def options(self, goal: Goal, growth: float) -> list[Option]:
        """For scoring a fit of `growth` times the cost. The first changes nothing else."""
        shifts = [s for s in _SHIFTS if s == 1 or 2 <= s * self.evaluator.inner <= _MOST_INNER]
        pairs = product(shifts, _LAST_SHIFTS) if self.noise.any() else [(1, 1)]
        return [self._option(goal, growth, shift, last) for shift, last in pairs]

    def better_scoring(self, goal: Goal, seconds_left: float) -> Option | None:
        """Other inner samples for this fit, if starting again with them is the shorter way."""
        present, *others = options = self.options(goal, 1)
        most = seconds_left if goal.share else _FOR_A_GAP * min(o.seconds for o in options)
        best = min((o for o in others if o.seconds <= most), default=None)
        if best is None or present.is_loose < best.is_loose:
            return None
        if present.is_loose > best.is_loose:
            return best
        return best if WORTH_A_CHANGE * best.seconds <= present.seconds else None

    def _option(self, goal: Goal, growth: float, shift: float, last: int) -> Option:
        evaluator, value = self.evaluator, self.evaluator.scores()[0].value.mean
        noise = float(np.sum(self.noise / np.array([shift, shift * last]) ** self.powers))
        variance = self.misfit / growth + noise
        gap = max(evaluator.gap(), 0) * variance / (self.misfit + self.noise.sum() or 1)
        # Where the gap leaves no room, a small part of it is a fair standard error.
        error = max(goal.stderr(value, gap), min(goal.tolerance or gap, gap / 16), 1e-100)
        done = evaluator.paths if shift == last == growth == 1 else 0
        paths = max(max(variance / error**2, FEWEST_PATHS) - done, 0)
        inner, dates = int(shift * evaluator.inner), evaluator.process.horizon + 1
        steps = dates * (inner + _OUTER_STEPS) + (last - 1) * inner
        seconds = paths * steps * effort.step_seconds(evaluator.process)
        return Option(gap > _SAFE * goal.widest_gap(value), seconds, inner, last)


def saves(fewer: Evaluator, evaluator: Evaluator, goal: Goal) -> bool:
    """Whether `fewer` inner samples, as measured, are quicker and keep any gap that was asked."""

    def as_it_is(scored: Evaluator, benefit: float = 1.0) -> Option:
        variance = scored.stderr() ** 2 * scored.paths
        return Outlook(scored, variance, np.zeros(2), np.ones(2)).options(goal, benefit)[0]

    is_too_loose = goal.share and as_it_is(fewer).is_loose
    return (
        min(as_it_is(fewer), as_it_is(fewer, _BENEFIT)) < as_it_is(evaluator) and not is_too_loose
    )


def _noises(evaluator: Evaluator, needed: float) -> Array:
    """`Outlook.noise` for the evaluator's inner samples, and for four times as many."""
    if evaluator.martingale is None or not evaluator.process.horizon:
        return np.zeros((2, 2))
    most = np.clip(_TRIAL_SHARE * needed, *_PARENTS)
    paths = int(max(min(evaluator.paths * most / _PARENTS[0] // 6, most), 4))
    inners = evaluator.inner, 4 * evaluator.inner
    seed, features = evaluator.seed.child("noise"), evaluator.martingale.features
    by_date = noises(features, inners, paths, _DATES, seed, evaluator.workers)
    # A path counts only until it stops.
    by_date *= evaluator.scores()[0].stopping_date.mean / evaluator.process.horizon
    return np.column_stack([by_date[:, :-1].sum(axis=1), by_date[:, -1]])
