"""Solving to a standard error or a gap, or within a time, by ever larger runs, each one valid."""

import math
import time
from dataclasses import dataclass, field, replace

from stopenv.errors import StopEnvError
from stopenv.expansion.fitted.backward import OutOfTime
from stopenv.harness.allocation import FEWEST_PATHS, WORTH_A_CHANGE, Goal, Option, Outlook, saves
from stopenv.harness.arena import Arena
from stopenv.harness.later_terms import LaterTerms
from stopenv.harness.scoreboard import Scoreboard
from stopenv.problems import effort
from stopenv.problems.effort import Sizes
from stopenv.runtime import limits

_QUICKEST = 1 / 512  # as a share of the default work
_FIRST_SECONDS = 0.6  # of one core; often the first run is all that a goal needs
_GROWTHS, _USUAL_GROWTH = (3, 6, 12, 24, 48), 12
_UNASKED_SCALE = 4  # the most that a fit is worth for a gap that the user did not ask about
_PROGRESS = 0.8  # a larger fit must cut the gap or the variance to this share, or it is the last
_LONGEST_SECONDS = 7_200  # of one core, for a tolerance with no time limit
_PATIENCE_SECONDS = 600  # likewise for a gap


@dataclass
class Search:
    """Without a time limit every choice is made on counts, so a seed still fixes the numbers."""

    arena: Arena
    goal: Goal
    deadline: float
    fixed_effort: bool  # the user chose the fit, and only its scoring may grow
    terms: int | None = None
    hinges: int | None = None
    doubts: list[str] = field(default_factory=list)

    def run(self) -> tuple[Scoreboard, Sizes]:
        """The scores, and the sizes of their fit."""
        timed = math.isfinite(self.deadline)
        board, sizes = self._fit(timed)
        if self.goal and not (timed and self.terms):
            self._add_paths(board)
        if self.terms or not self.goal or self._is_loose(board):
            self._add_terms(board, sizes)
        self._add_paths(board)
        cause = "Time ran out" if time.monotonic() > self.deadline else None
        self.doubts += missed(self.goal, board, cause)
        return board, sizes

    def _fit(self, timed: bool) -> tuple[Scoreboard, Sizes]:
        """The last of ever larger fits, with its first paths."""
        scale, grows = _QUICKEST if timed else self._first_scale(), not self.goal
        best: tuple[Scoreboard, Sizes, Outlook | None] | None = None
        while True:
            start, sizes = time.monotonic(), self._sizes(scale, grows)
            try:  # the first run always finishes, so that there is a bracket to give
                deadline = self.deadline if best else math.inf
                board, paths = self.arena.fitted_board(sizes, scale, deadline=deadline)
            except OutOfTime:
                break
            # With a goal, the first paths are few: they only tell how to go on.
            board.run(min(paths, FEWEST_PATHS) if self.goal else paths, self.deadline)
            helped = not best or _gains(best[0], board) < _PROGRESS or scale <= self._first_scale()
            outlook = (
                Outlook.of(board, self.goal)
                if self.goal and time.monotonic() < self.deadline
                else None
            )
            if best is None or _gains(best[0], board) <= 1:
                best = board, sizes, outlook
            share = 0.6 if (self.terms or 1) == 1 else 0.3  # of the time left, for a larger run
            growth = share * (self.deadline - time.monotonic()) / (time.monotonic() - start)
            if outlook and scale >= self._first_scale():
                growth = self._growth(outlook, scale, sizes, growth) if helped or scale < 1 else 1
                grows = grows or self._is_loose(board)  # or a later fit would undo the gain
            else:
                growth = min(growth, 8)
            if (
                growth < 2.5
                or self._planned(scale * growth).paths < 1.2 * self._planned(scale).paths
            ):
                break
            scale *= growth
        assert best is not None
        return self._rescored(best[0], best[2]), best[1]

    def _growth(self, outlook: Outlook, scale: float, sizes: Sizes, most: float) -> float:
        """By how much to enlarge the fit; 1 if scoring this one is the shorter way."""
        options = {1.0: min(outlook.options(self.goal, 1))}
        for growth in (float(g) for g in _GROWTHS if g <= most and outlook.board.martingale):
            larger = self._fit_seconds(self._sizes(scale * growth, False))
            best = min(outlook.options(self.goal, max(larger / self._fit_seconds(sizes), 1.001)))
            options[growth] = best._replace(seconds=WORTH_A_CHANGE * (best.seconds + larger))
        return min(options, key=lambda growth: self._rank(options[growth], scale * growth, growth))

    def _rank(self, option: Option, scale: float, growth: float) -> tuple[int, float]:
        """The least is best. With only a tolerance, a narrow gap is worth just so much work."""
        wanted, bearable, too_loose = range(3)
        if self.goal.share:
            kind = too_loose if option.is_loose else wanted
        elif self.arena.plain.upper_kind != "observed":
            kind = wanted
        elif option.is_loose:
            kind = bearable if scale >= effort.scale("medium") else too_loose
        else:
            kind = wanted if scale <= _UNASKED_SCALE else bearable
        # If no fit is forecast to be enough, take a middling step and look again.
        return kind, abs(growth - _USUAL_GROWTH) if kind == too_loose else option.seconds

    def _rescored(self, board: Scoreboard, outlook: Outlook | None) -> Scoreboard:
        """With other continuations, if those are the shorter way."""
        left = self.deadline - time.monotonic()
        best = outlook.better_scoring(self.goal, left) if outlook and left > 0 else None
        if best is None or board.martingale is None:
            return board
        martingale = board.martingale.with_last(best.last)
        other = self.arena.board(board.agents, martingale, best.inner, "inner", best.inner)
        other.run(FEWEST_PATHS, self.deadline)
        if other.paths < min(FEWEST_PATHS, board.paths):
            return board
        # A smaller lattice may suit a problem far worse than the forecast says.
        return other if other.inner >= board.inner or saves(other, board, self.goal) else board

    def _add_terms(self, board: Scoreboard, sizes: Sizes) -> None:
        value = board.scores()[0].value.mean
        tolerance = self.goal.stderr(value, self.goal.widest_gap(value)) if self.goal else None
        later = LaterTerms(board, sizes, tolerance=tolerance or None, deadline=self.deadline)
        self.doubts += later.add(self.terms)

    def _first_scale(self) -> float:
        if self.fixed_effort:
            return effort.scale(self.arena.effort)
        scale, plain = effort.scale("low") / 2, self.arena.plain
        costs = plain.horizon + 1, effort.step_seconds(plain)
        while scale > _QUICKEST and Sizes.at(scale).seconds(*costs) > _FIRST_SECONDS:
            scale /= 2
        return scale

    def _planned(self, scale: float) -> Sizes:
        return effort.plan(
            self.arena.plain, self.arena.effort if self.fixed_effort else "high", scale
        )

    def _sizes(self, scale: float, grows: bool) -> Sizes:
        sizes, left = self._planned(scale), self.deadline - time.monotonic()
        if self.goal and not self.fixed_effort:
            tails = self.arena.trainings.tails()
            sizes = sizes.lean(tails.even_draws, tails.smooth)
        growth = min(sizes.growth, max(left / 2, 0)) * (grows or self.fixed_effort)
        return replace(sizes, growth=growth).with_hinges(self.hinges)

    def _fit_seconds(self, sizes: Sizes) -> float:
        """With its first paths."""
        plain, paths = self.arena.plain, min(sizes.evaluation_paths, FEWEST_PATHS)
        sizes = replace(sizes, evaluation_paths=paths)
        return sizes.seconds(plain.horizon + 1, effort.step_seconds(plain))

    def _is_loose(self, board: Scoreboard) -> bool:
        return board.gap() > self.goal.widest_gap(board.scores()[0].value.mean)

    def _missing(self, board: Scoreboard) -> float:
        """The further paths that the goal needs, with a little to spare."""
        if not self.goal:
            return math.inf if board.stderr() else 0
        score, ratios = board.scores()[0], [0.0]
        if self.goal.tolerance:
            ratios.append(board.stderr() / self.goal.tolerance)
        if self.goal.share and score.upper:
            ratios.append(self._for_the_gap(board, self.goal.share * abs(score.value.mean)))
        ratio = min(max(ratios), 1e100)
        return board.paths * (1.1 * ratio**2 - 1) if ratio > 1 else 0

    def _for_the_gap(self, board: Scoreboard, width: float) -> float:
        """By how many times to cut the noise. Short of `width`, to the size of the gap itself."""
        gap, noise = board.gap(), board.width() - board.gap()
        steps, cut = self._steps(board, board.paths), noise / max(abs(width - gap), 1e-100)
        wanted = steps * min(cut, 1e100) ** 2
        most = math.sqrt(
            effort.affordable_steps(board.simulator, _PATIENCE_SECONDS, wanted) / steps
        )
        if noise < most * (width - gap):
            return noise / (width - gap)
        return min(noise / max(gap, 1e-300), most / 4)

    def _steps(self, board: Scoreboard, paths: float) -> float:
        return paths * max(board.inner, 1) * (board.simulator.horizon + 1)

    def _refuse_if_hopeless(self, board: Scoreboard, paths: float) -> None:
        steps = self._steps(board, paths)
        most = effort.affordable_steps(board.simulator, _LONGEST_SECONDS, steps)
        if steps > most:
            raise StopEnvError(
                f"A standard error of {self.goal.tolerance:g} needs about "
                f"{steps / most * _LONGEST_SECONDS / 3600:.3g} hours on one core; it stands at "
                f"{board.stderr():.2g}. Ask for a larger tolerance, or set a time limit."
            )

    def _add_paths(self, board: Scoreboard) -> None:
        while time.monotonic() < self.deadline and board.paths < limits.PATHS:
            if not (missing := self._missing(board)):
                return
            if math.isinf(self.deadline):
                self._refuse_if_hopeless(board, missing)
            # The first few paths misjudge the variance, so a long run is taken in steps.
            most = board.paths * (16 if math.isinf(self.deadline) else 1)
            board.run(math.ceil(min(missing, most)), self.deadline)


def about_the_time_limit(board: Scoreboard) -> str:
    """A note that the run cannot be repeated, with the nearest options that can."""
    start = (
        "Under a time limit the clock sets the sample sizes, so a seed does not fix the numbers."
    )
    if board.simulator.replayed or not board.stderr():
        return f"{start} For a run that can be repeated, leave the limit out."
    return (
        f"{start} The nearest run that can be repeated has tolerance={board.stderr():.2g} "
        f"(--tolerance {board.stderr():.2g}) in place of the limit."
    )


def missed(goal: Goal, board: Scoreboard, cause: str | None) -> list[str]:
    """Warnings of the goals that were not met."""
    doubts, score = [], board.scores()[0]
    if goal.tolerance and board.stderr() > goal.tolerance:
        doubts.append(
            f"{cause or 'Time ran out'} at a standard error of {board.stderr():.2g}, "
            f"over {goal.tolerance:g}."
        )
    if not goal.share or board.width() <= goal.share * abs(score.value.mean):
        return doubts
    value = abs(score.value.mean)
    if score.upper_kind != "observed":
        cause = "This problem has no tight upper bound; `stopenv check` tells why"
    elif cause is None and (board.gap() < goal.share * value or score.value.covers(0)):
        cause = "More paths would take too long, as they do for a value near 0. Set a tolerance"
    elif cause is None:
        cause = (
            f"The bounds alone are {100 * board.gap() / value:.2g}% apart, and larger fits and "
            "later terms no longer pay. Give the problem `features`"
        )
    share = board.width() / value if value else math.inf
    return [
        *doubts,
        f"A gap of {goal.share:g} ({100 * goal.share:g}%) is out of reach: the interval is "
        f"{100 * share:.3g}% of the value. {cause}.",
    ]


def _gains(before: Scoreboard, after: Scoreboard) -> float:
    """The share of the gap, or of the variance if that is less, that is left."""
    variances = [board.stderr() ** 2 * board.paths for board in (before, after)]
    pairs = (after.gap(), before.gap()), variances[::-1]
    return min((new / old for new, old in pairs if old > 0), default=1.0)
