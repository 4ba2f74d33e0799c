"""How long a goal would take with a larger fit, with other inner samples, or with more paths.

The variance of a path's `Z - M` has two parts. That of the fit falls about in inverse proportion to
the fit's cost. That of the inner samples falls as a power of their number. The gap is taken to
shrink in proportion to the sum.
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
_OUTER_STEPS = 6  # drawing, playing and tallying one date of a path costs about this many steps
_PARENTS = (64, 400)  # the fewest and most states on which the inner samples' noise is measured
_TRIAL_SHARE = 0.01  # that measurement may take this share of the paths that the goal needs
_SHIFTS, _LAST_SHIFTS = (1, 0.25, 0.5, 2, 4, 8, 16), (1, 4)  # factors on the inner samples
_MOST_INNER = 4_096  # more inner samples of one state would not fit the cache
_SAFE = 0.6  # a forecast gap is rough, so it must be under this share of the widest that is allowed
_FOR_A_GAP = 3  # a gap that the user did not ask about is worth this many times the shortest time


class Option(NamedTuple):
    """A way to score a fit. The least is the quickest of those that leave the gap narrow."""

    is_loose: bool
    seconds: float
    inner: int
    last: int  # the factor on `inner` for the step to the horizon


@dataclass(frozen=True)
class Forecast:
    """A forecast of the time that other sample sizes would take, from the paths scored so far."""

    bracket: Bracket
    goal: Goal
    misfit: float  # the fit's part of the variance
    noise: Array  # the inner samples' part: for all steps but the last, and for the last
    powers: Array  # each of those two falls as this power of the number of inner samples

    @classmethod
    def of(cls, bracket: Bracket, goal: Goal) -> "Forecast":
        """Measure the noise of `bracket`, with more care if the `goal` still needs many paths."""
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
        """Another number of inner samples for this fit, if starting again with it is quicker."""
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
    """Whether the bracket with `fewer` inner samples is quicker, and keeps any gap asked for."""

    def as_it_is(scored: Bracket, benefit: float = 1.0) -> Option:
        variance = scored.stderr() ** 2 * scored.paths
        return Forecast(scored, goal, variance, np.zeros(2), np.ones(2)).options(benefit)[0]

    is_too_loose = goal.share and as_it_is(fewer).is_loose
    return min(as_it_is(fewer), as_it_is(fewer, _BENEFIT)) < as_it_is(bracket) and not is_too_loose
