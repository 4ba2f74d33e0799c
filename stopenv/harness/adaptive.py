"""Solving to a standard error, or within a time, by ever larger runs, each of them valid."""

import math
import time
from dataclasses import dataclass, field, replace

from stopenv.errors import StopEnvError
from stopenv.expansion.fitted.backward import OutOfTime
from stopenv.expansion.fitted.fitting import fit_expansion
from stopenv.harness.arena import Arena
from stopenv.harness.later_terms import LaterTerms
from stopenv.harness.scoreboard import Scoreboard
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.budget import OverBudget
from stopenv.policies.lineup import make_agent
from stopenv.policies.training import Training
from stopenv.problems import effort
from stopenv.problems.effort import Sizes
from stopenv.runtime import limits

_QUICKEST = 1 / 512  # as a share of the default work
_FIRST_SECONDS = 0.6  # of one core; often the first run is all that a tolerance needs
_LONGEST_SECONDS = 7_200  # of one core, for a tolerance with no time limit


def fitted_board(
    arena: Arena, sizes: Sizes, *names: object, deadline: float = math.inf
) -> tuple[Scoreboard, int]:
    """The fitted policy, ready to be scored against its own martingale, and the paths to take.

    The fit may trade paths for continuations, unless the user chose either.
    """
    handler, fitted = Handler(make_agent("expansion")), []

    def learn(training: Training) -> None:
        """The agent takes the policy as it would from a file."""
        fitted.append(fit_expansion(training, sizes, deadline=deadline))
        handler.agent.restore(fitted[0].rule.export())

    handler.train(arena.trainings.new(), learn)
    paths, inner = fitted[0].evaluation(sizes)
    if arena.sizes is not arena.planned:
        paths, inner = arena.sizes.evaluation_paths, arena.sizes.evaluation_inner
    return arena.board({"expansion": handler}, fitted[0].martingale, inner, *names), paths


def add_terms(later: LaterTerms, terms: int | None) -> list[str]:
    """`terms` in all, or those that pay. Gives a warning if some had to be left out."""
    if terms is None:
        later.while_they_pay()
        return []
    cause = "Time ran out."
    try:
        later.up_to(terms)
    except OverBudget as error:
        cause = error.need
    taken = 1 + len(later.board.terms)
    return [f"The series stops after term {taken}. {cause}"] if taken < terms else []


def planned_seconds(board: Scoreboard, sizes: Sizes) -> float:
    """Of the fit and the paths so far."""
    done = replace(sizes, evaluation_paths=board.paths, evaluation_inner=board.inner)
    return done.seconds(board.simulator.horizon + 1, *effort.valued_costs(board.simulator))


def stderr(board: Scoreboard) -> float:
    score = board.scores()[0]
    return max(score.value.stderr, (score.upper or score.value).stderr)


@dataclass
class Search:
    """Without a time limit every choice is made on counts, so a seed still fixes the numbers."""

    arena: Arena
    tolerance: float | None
    deadline: float
    fixed_effort: bool  # the user chose the fit, and only the paths may grow
    terms: int | None = None
    hinges: int | None = None
    doubts: list[str] = field(default_factory=list)

    def run(self) -> Scoreboard:
        timed = math.isfinite(self.deadline)
        scale, best = _QUICKEST if timed else self._first_scale(), None
        while True:
            start, sizes = time.monotonic(), self._sizes(scale)
            try:  # the first run always finishes, so that there is a bracket to give
                board, paths = fitted_board(
                    self.arena, sizes, scale, deadline=self.deadline if best else math.inf
                )
            except OutOfTime:
                break
            board.run(paths // (1 if self.tolerance is None else 3), self.deadline)
            if best is None or not timed or _width(board) <= _width(best):
                best, best_sizes = board, sizes
            share = 0.6 if (self.terms or 1) == 1 else 0.3  # of the time left, for a larger run
            growth = min(8, share * (self.deadline - time.monotonic()) / (time.monotonic() - start))
            larger = self._sizes(scale * max(growth, 1))
            if (
                growth < 2.5
                or larger.paths < 1.2 * sizes.paths
                or not self._worth(best, scale, larger)
            ):
                break
            scale *= growth
        assert best is not None
        if self.tolerance is not None and not (timed and self.terms):
            self._add_paths(best)
        self._add_terms(best, best_sizes)
        self._add_paths(best)
        return best

    def _add_terms(self, board: Scoreboard, sizes: Sizes) -> None:
        """A tolerance needs none while the gap is within its own noise."""
        if self.terms is None and self.tolerance is not None and _gap(board) <= 4 * self.tolerance:
            return
        later = LaterTerms(
            board,
            planned_seconds(board, sizes),
            tolerance=self.tolerance,
            deadline=self.deadline,
        )
        self.doubts += add_terms(later, self.terms)

    def _first_scale(self) -> float:
        if self.fixed_effort:
            return effort.scale(self.arena.effort)
        scale = effort.scale("low")
        while scale > _QUICKEST and Sizes.at(scale).seconds(*self._costs()) > _FIRST_SECONDS:
            scale /= 2
        return scale

    def _sizes(self, scale: float) -> Sizes:
        level = self.arena.effort if self.fixed_effort else "high"
        sizes, left = effort.plan(self.arena.plain, level, scale), self.deadline - time.monotonic()
        return replace(sizes, growth=min(sizes.growth, max(left / 2, 0))).with_hinges(self.hinges)

    def _worth(self, board: Scoreboard, scale: float, larger: Sizes) -> bool:
        """Whether a better fit would serve better than more paths."""
        if self.tolerance is None or scale < self._first_scale():
            return True
        loose = _gap(board) > 4 * self.tolerance and scale < effort.scale("medium")
        return loose or self._seconds(board) > 2 * larger.seconds(*self._costs())

    def _costs(self) -> tuple[int, float]:
        return self.arena.plain.horizon + 1, effort.step_seconds(self.arena.plain)

    def _missing(self, board: Scoreboard) -> float:
        """The further paths that the tolerance needs, with a little to spare."""
        if self.tolerance is None:
            return math.inf if stderr(board) else 0
        ratio = min(stderr(board) / self.tolerance, 1e100)
        return board.paths * (1.1 * ratio**2 - 1) if ratio > 1 else 0

    def _seconds(self, board: Scoreboard) -> float:
        return self._missing(board) * max(board.inner, 1) * math.prod(self._costs())

    def _add_paths(self, board: Scoreboard) -> None:
        while (
            self._missing(board) and time.monotonic() < self.deadline and board.paths < limits.PATHS
        ):
            if math.isinf(self.deadline) and self._seconds(board) > _LONGEST_SECONDS:
                raise StopEnvError(
                    f"A standard error of {self.tolerance:g} needs about "
                    f"{self._seconds(board) / 3600:.3g} hours on one core; it stands at "
                    f"{stderr(board):.2g}. Ask for a larger tolerance, or set a time limit."
                )
            most = limits.PATHS if math.isinf(self.deadline) else board.paths
            board.run(math.ceil(min(self._missing(board), most)), self.deadline)


def _width(board: Scoreboard) -> float:
    return _gap(board) + 4 * stderr(board)


def _gap(board: Scoreboard) -> float:
    regret = board.scores()[0].regret
    return regret.mean if regret else 0.0
