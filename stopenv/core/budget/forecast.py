"""How long a goal would take with a larger fit, with other inner samples, or with more paths.

The variance of a path's `Z - M` is the fit's part, which falls about as its cost grows, and that of
the inner samples, which falls as a power of their number. The gap shrinks with the sum.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from stopenv.core.budget import effort
from stopenv.core.budget.bracket import FEWEST_PATHS, Bracket
from stopenv.core.budget.goal import Goal
from stopenv.runtime.states import Array

WORTH_A_CHANGE = 1.2  # forecasts are rough, so a new plan must be this many times as fast
_BENEFIT = 1.4  # a first measurement is so rough that it must be this much worse than a forecast
_OUTER_STEPS = 6  # that drawing, playing and tallying a path cost, for each date
_PARENTS = (64, 400)  # of a trial of the noise, which a few parents with a kink carry
_TRIAL_SHARE = 0.01  # of the paths that a goal needs, that the trial may take
_SHIFTS, _LAST_SHIFTS = (1, 0.25, 0.5, 2, 4, 8, 16), (1, 4)  # factors on the inner samples
_MOST_INNER = 4_096  # past which one parent's samples no longer fit the cache
_SAFE = 0.6  # of the widest gap, since a forecast of it is rough
_FOR_A_GAP = 3  # times the shortest time, that a gap is worth if the user did not ask about it


class Option(NamedTuple):
    """A way to score a fit. The least is the quickest of those that leave the gap narrow."""

    is_loose: bool
    seconds: float
    inner: int
    last: int  # the factor on `inner` for the step to the horizon


@dataclass(frozen=True)
class Forecast:
    """What the paths scored so far say of other sizes."""

    bracket: Bracket
    goal: Goal
    misfit: float  # the fit's part of the variance
    noise: Array  # that of the inner samples: of all steps but the last, and of the last
    powers: Array  # at which each of those falls

    @classmethod
    def of(cls, bracket: Bracket, goal: Goal) -> "Forecast":
        """The more paths the `goal` still needs, the more care the forecast is worth."""
        variance, error = bracket.stderr() ** 2 * bracket.paths, goal.stderr(bracket.lower.mean, 0)
        most = np.clip(_TRIAL_SHARE * variance / error**2 if error > 0 else 0.0, *_PARENTS)
        paths = int(max(min(bracket.paths * most / _PARENTS[0] // 6, most), 4))
        few, many = bracket.noises((bracket.inner, 4 * bracket.inner), paths)
        noise = few * min(1, 0.9 * variance / (few.sum() or 1))
        ratios = np.divide(few, many, out=np.full(2, 4.0), where=(few > 0) & (many > 0))
        return cls(bracket, goal, variance - noise.sum(), noise, np.clip(np.log2(ratios) / 2, 1, 3))

    @property
    def noise_share(self) -> float:
        """The share of the variance that the inner samples make."""
        return float(self.noise.sum() / (self.misfit + self.noise.sum() or 1))

    def options(self, growth: float = 1) -> list[Option]:
        """The ways to score a fit of `growth` times the cost. The first changes nothing else."""
        shifts = [s for s in _SHIFTS if s == 1 or 2 <= s * self.bracket.inner <= _MOST_INNER]
        pairs = product(shifts, _LAST_SHIFTS) if self.noise.any() else [(1, 1)]
        return [self._option(growth, shift, last) for shift, last in pairs]

    def better_scoring(self, seconds_left: float) -> Option | None:
        """Other inner samples for this fit, if starting again with them is the shorter way."""
        present, *others = options = self.options()
        most = seconds_left if self.goal.share else _FOR_A_GAP * min(o.seconds for o in options)
        best = min((o for o in others if o.seconds <= most), default=None)
        if best is None or present.is_loose < best.is_loose:
            return None
        if present.is_loose > best.is_loose:
            return best
        return best if WORTH_A_CHANGE * best.seconds <= present.seconds else None

    def _option(self, growth: float, shift: float, last: int) -> Option:
        bracket, goal, value = self.bracket, self.goal, self.bracket.lower.mean
        noise = float(np.sum(self.noise / np.array([shift, shift * last]) ** self.powers))
        variance = self.misfit / growth + noise
        gap = max(bracket.gap(), 0) * variance / (self.misfit + self.noise.sum() or 1)
        # Where the gap leaves no room, a small part of it is a fair standard error.
        error = max(goal.stderr(value, gap), min(goal.tolerance or gap, gap / 16), 1e-100)
        done = bracket.paths if shift == last == growth == 1 else 0
        paths = max(max(variance / error**2, FEWEST_PATHS) - done, 0)
        inner, dates = int(shift * bracket.inner), bracket.process.horizon + 1
        steps = dates * (inner + _OUTER_STEPS) + (last - 1) * inner
        seconds = paths * steps * effort.step_seconds(bracket.process)
        return Option(gap > _SAFE * goal.widest_gap(value), seconds, inner, last)


def saves(fewer: Bracket, bracket: Bracket, goal: Goal) -> bool:
    """Whether `fewer` inner samples, as measured, are quicker and keep any gap that was asked."""

    def as_it_is(scored: Bracket, benefit: float = 1.0) -> Option:
        variance = scored.stderr() ** 2 * scored.paths
        return Forecast(scored, goal, variance, np.zeros(2), np.ones(2)).options(benefit)[0]

    is_too_loose = goal.share and as_it_is(fewer).is_loose
    return min(as_it_is(fewer), as_it_is(fewer, _BENEFIT)) < as_it_is(bracket) and not is_too_loose
