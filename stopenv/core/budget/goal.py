"""The precision that a solve is asked to reach."""

import math
from dataclasses import dataclass

from stopenv.core.budget.bracket import Bracket
from stopenv.runtime.estimates import Z_95

_LOOSE = 4.0  # a gap wider than this many tolerances is worth work of its own
_GAP_SHARE = 0.8  # the gap may take this share of the width asked for; the rest is for the noise


@dataclass(frozen=True)
class Goal:
    """A limit on the standard error, on the interval as a share of the value, or on both."""

    tolerance: float | None = None
    share: float | None = None

    def __bool__(self) -> bool:
        return bool(self.tolerance or self.share)

    def stderr(self, value: float, gap: float) -> float:
        """The largest standard error that meets the goal, or 0 or less if the gap is too wide."""
        room = (self.share * abs(value) - gap) / (2 * Z_95) if self.share else math.inf
        return min(self.tolerance or math.inf, room)

    def widest_gap(self, value: float) -> float:
        if self.share:
            return _GAP_SHARE * self.share * abs(value)
        return _LOOSE * (self.tolerance or 0)

    def is_narrow(self, bracket: Bracket) -> bool:
        """Whether the interval is within any `share` that was asked for."""
        return not self.share or bracket.width() <= self.share * abs(bracket.lower.mean)

    def is_loose(self, bracket: Bracket) -> bool:
        """Whether the bounds are too far apart for more paths to be enough."""
        return bracket.gap() > self.widest_gap(bracket.lower.mean)


# A solve that is asked for nothing ends here, since few models' inputs are known any better.
ENOUGH = Goal(share=1e-4)
