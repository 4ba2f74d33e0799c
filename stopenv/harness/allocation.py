"""Where more work does most: in a larger fit, more continuations or more paths.

The variance of a path's `Z - M` is the fit's part, which falls about as its cost grows, and the
continuations', which falls as a power of their number. The gap shrinks with the sum.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.harness.scoreboard import Scoreboard
from stopenv.problems import effort
from stopenv.runtime import states
from stopenv.runtime.estimates import Z_95

FEWEST_PATHS = 400  # for a standard error that can be trusted
_OUTER_STEPS = 6  # that drawing, playing and tallying a path cost, for each date
_PARENTS = 64
_MOST_INNER = 4_096
_LOOSE = 4.0  # tolerances; a wider gap is worth work of its own
_SAFE = 0.6  # of the widest gap, since a forecast of it is rough
_GAP_SHARE = 0.8  # of the width asked for, that the gap may take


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
    is_loose: bool
    seconds: float
    inner: int
    gap: float


@dataclass(frozen=True)
class Outlook:
    """What the paths scored so far say of other sizes."""

    board: Scoreboard
    misfit: float
    noise: float
    power: float

    @classmethod
    def of(cls, board: Scoreboard) -> "Outlook":
        variance = board.stderr() ** 2 * board.paths
        few, many = _noises(board)
        noise = min(few, 0.9 * variance)
        power = float(np.clip(math.log(few / many, 4), 1, 3)) if few and many else 1.0
        return cls(board, variance - noise, noise, power)

    def options(self, goal: Goal, growth: float) -> Iterator[Option]:
        """For scoring a fit of `growth` times the cost."""
        board, value = self.board, self.board.scores()[0].value.mean
        step = (board.simulator.horizon + 1) * effort.step_seconds(board.simulator)
        for shift in (1, 0.25, 0.5, 2, 4, 8, 16) if self.noise else (1,):
            if shift != 1 and not 2 <= shift * board.inner <= _MOST_INNER:
                continue
            variance = self.misfit / growth + self.noise / shift**self.power
            gap = max(board.gap(), 0) * variance / (self.misfit + self.noise or 1)
            # Where the gap leaves no room, a small part of it is a fair standard error.
            error = max(goal.stderr(value, gap), min(goal.tolerance or gap, gap / 16), 1e-100)
            paths = max(variance / error**2, FEWEST_PATHS) - board.paths * (shift == growth == 1)
            seconds = max(paths, 0) * (shift * board.inner + _OUTER_STEPS) * step
            yield Option(
                gap > _SAFE * goal.widest_gap(value), seconds, int(shift * board.inner), gap
            )


def _noises(board: Scoreboard) -> tuple[float, float]:
    """The variance that the board's continuations add to a path, and four times as many."""
    if board.martingale is None or not board.simulator.horizon:
        return 0.0, 0.0
    features, simulator, rng = board.martingale.features, board.simulator, board.seed.rng("noise")
    n, last = int(np.clip(board.paths // 6, 4, _PARENTS)), simulator.horizon - 1
    # Each date stands for those around it, but the last, where the value has kinks, for itself.
    dates = [int(last * share) for share in (0.25, 0.75)] + [last]
    weights = np.bincount(dates, [last / 2, last / 2, 1])
    squares = np.zeros(2)
    for t, state in simulator.walk(0, simulator.initial(n, rng), rng):
        for i, inner in enumerate((board.inner, 4 * board.inner) if t in dates else ()):
            twice = states.tile(state, 2)
            means = features.expected(t + 1, twice, 2 * n, inner, rng, features.waiting(t, twice))
            squares[i] += weights[t] * np.mean((means[0, :n] - means[0, n:]) ** 2) / 2
        if t == last:
            break
    # A path counts only until it stops.
    few, many = squares * board.scores()[0].stopping_date.mean / simulator.horizon
    return float(few), float(many)
