"""Solving to a standard error or a gap, or within a time, by ever larger runs, each one valid."""

import math
import time
from dataclasses import dataclass, field, replace

from stopenv.core.budget import effort
from stopenv.core.budget.deadline import OutOfTime
from stopenv.core.budget.effort import Sizes
from stopenv.errors import StopEnvError
from stopenv.harness.allocation import FEWEST_PATHS, WORTH_A_CHANGE, Goal, Option, Outlook, saves
from stopenv.harness.evaluator import Evaluator
from stopenv.harness.experiment import Experiment
from stopenv.harness.later_terms import LaterTerms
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

    experiment: Experiment
    goal: Goal
    deadline: float
    fixed_effort: bool  # the user chose the fit, and only its scoring may grow
    terms: int | None = None
    hinges: int | None = None
    warnings: list[str] = field(default_factory=list)

    def run(self) -> tuple[Evaluator, Sizes]:
        """The scores, and the sizes of their fit."""
        timed = math.isfinite(self.deadline)
        evaluator, sizes = self._fit(timed)
        if self.goal and not (timed and self.terms):
            self._add_paths(evaluator)
        if self.terms or not self.goal or self._is_loose(evaluator):
            self._add_terms(evaluator, sizes)
        self._add_paths(evaluator)
        cause = "Time ran out" if time.monotonic() > self.deadline else None
        self.warnings += missed(self.goal, evaluator, cause)
        return evaluator, sizes

    def _fit(self, timed: bool) -> tuple[Evaluator, Sizes]:
        """The last of ever larger fits, with its first paths."""
        scale, grows = _QUICKEST if timed else self._first_scale(), not self.goal
        best: tuple[Evaluator, Sizes, Outlook | None] | None = None
        while True:
            start, sizes = time.monotonic(), self._sizes(scale, grows)
            try:  # the first run always finishes, so that there is a bracket to give
                deadline = self.deadline if best else math.inf
                evaluator, paths = self.experiment.fitted_evaluator(sizes, scale, deadline=deadline)
            except OutOfTime:
                break
            # With a goal, the first paths are few: they only tell how to go on.
            evaluator.run(min(paths, FEWEST_PATHS) if self.goal else paths, self.deadline)
            helped = (
                not best or _gains(best[0], evaluator) < _PROGRESS or scale <= self._first_scale()
            )
            outlook = (
                Outlook.of(evaluator, self.goal)
                if self.goal and time.monotonic() < self.deadline
                else None
            )
            if best is None or _gains(best[0], evaluator) <= 1:
                best = evaluator, sizes, outlook
            share = 0.6 if (self.terms or 1) == 1 else 0.3  # of the time left, for a larger run
            growth = share * (self.deadline - time.monotonic()) / (time.monotonic() - start)
            if outlook and scale >= self._first_scale():
                growth = self._growth(outlook, scale, sizes, growth) if helped or scale < 1 else 1
                grows = grows or self._is_loose(evaluator)  # or a later fit would undo the gain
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
        for growth in (float(g) for g in _GROWTHS if g <= most and outlook.evaluator.martingale):
            larger = self._fit_seconds(self._sizes(scale * growth, False))
            best = min(outlook.options(self.goal, max(larger / self._fit_seconds(sizes), 1.001)))
            options[growth] = best._replace(seconds=WORTH_A_CHANGE * (best.seconds + larger))
        return min(options, key=lambda growth: self._rank(options[growth], scale * growth, growth))

    def _rank(self, option: Option, scale: float, growth: float) -> tuple[int, float]:
        """The least is best. With only a tolerance, a narrow gap is worth just so much work."""
        wanted, bearable, too_loose = range(3)
        if self.goal.share:
            kind = too_loose if option.is_loose else wanted
        elif not self.experiment.plain.hides_nothing:
            kind = wanted
        elif option.is_loose:
            kind = bearable if scale >= effort.scale("medium") else too_loose
        else:
            kind = wanted if scale <= _UNASKED_SCALE else bearable
        # If no fit is forecast to be enough, take a middling step and look again.
        return kind, abs(growth - _USUAL_GROWTH) if kind == too_loose else option.seconds

    def _rescored(self, evaluator: Evaluator, outlook: Outlook | None) -> Evaluator:
        """With other inner samples, if those are the shorter way."""
        left = self.deadline - time.monotonic()
        best = outlook.better_scoring(self.goal, left) if outlook and left > 0 else None
        if best is None or evaluator.martingale is None:
            return evaluator
        martingale = evaluator.martingale.with_last(best.last)
        other = self.experiment.evaluator(
            evaluator.agents, martingale, best.inner, "inner", best.inner
        )
        other.run(FEWEST_PATHS, self.deadline)
        if other.paths < min(FEWEST_PATHS, evaluator.paths):
            return evaluator
        # A smaller lattice may suit a problem far worse than the forecast says.
        return (
            other
            if other.inner >= evaluator.inner or saves(other, evaluator, self.goal)
            else evaluator
        )

    def _add_terms(self, evaluator: Evaluator, sizes: Sizes) -> None:
        value = evaluator.scores()[0].value.mean
        tolerance = self.goal.stderr(value, self.goal.widest_gap(value)) if self.goal else None
        later = LaterTerms(evaluator, sizes, tolerance=tolerance or None, deadline=self.deadline)
        self.warnings += later.add(self.terms)

    def _first_scale(self) -> float:
        if self.fixed_effort:
            return effort.scale(self.experiment.effort)
        scale, plain = effort.scale("low") / 2, self.experiment.plain
        costs = plain.horizon + 1, effort.step_seconds(plain)
        while scale > _QUICKEST and Sizes.at(scale).seconds(*costs) > _FIRST_SECONDS:
            scale /= 2
        return scale

    def _planned(self, scale: float) -> Sizes:
        return effort.plan(
            self.experiment.plain, self.experiment.effort if self.fixed_effort else "high", scale
        )

    def _sizes(self, scale: float, grows: bool) -> Sizes:
        sizes, left = self._planned(scale), self.deadline - time.monotonic()
        if self.goal and not self.fixed_effort:
            sampling = self.experiment.trainings.sampling()
            sizes = sizes.lean(sampling.even_draws, sampling.smooth)
        growth = min(sizes.growth, max(left / 2, 0)) * (grows or self.fixed_effort)
        return replace(sizes, growth=growth).with_hinges(self.hinges)

    def _fit_seconds(self, sizes: Sizes) -> float:
        """With its first paths."""
        plain, paths = self.experiment.plain, min(sizes.evaluation_paths, FEWEST_PATHS)
        sizes = replace(sizes, evaluation_paths=paths)
        return sizes.seconds(plain.horizon + 1, effort.step_seconds(plain))

    def _is_loose(self, evaluator: Evaluator) -> bool:
        return evaluator.gap() > self.goal.widest_gap(evaluator.scores()[0].value.mean)

    def _missing(self, evaluator: Evaluator) -> float:
        """The further paths that the goal needs, with a little to spare."""
        if not self.goal:
            return math.inf if evaluator.stderr() else 0
        score, ratios = evaluator.scores()[0], [0.0]
        if self.goal.tolerance:
            ratios.append(evaluator.stderr() / self.goal.tolerance)
        if self.goal.share and score.upper:
            ratios.append(self._for_the_gap(evaluator, self.goal.share * abs(score.value.mean)))
        ratio = min(max(ratios), 1e100)
        return evaluator.paths * (1.1 * ratio**2 - 1) if ratio > 1 else 0

    def _for_the_gap(self, evaluator: Evaluator, width: float) -> float:
        """By how many times to cut the noise. Short of `width`, to the size of the gap itself."""
        gap, noise = evaluator.gap(), evaluator.width() - evaluator.gap()
        steps, cut = self._steps(evaluator, evaluator.paths), noise / max(abs(width - gap), 1e-100)
        wanted = steps * min(cut, 1e100) ** 2
        most = math.sqrt(
            effort.affordable_steps(evaluator.process, _PATIENCE_SECONDS, wanted) / steps
        )
        if noise < most * (width - gap):
            return noise / (width - gap)
        return min(noise / max(gap, 1e-300), most / 4)

    def _steps(self, evaluator: Evaluator, paths: float) -> float:
        return paths * max(evaluator.inner, 1) * (evaluator.process.horizon + 1)

    def _refuse_if_hopeless(self, evaluator: Evaluator, paths: float) -> None:
        steps = self._steps(evaluator, paths)
        most = effort.affordable_steps(evaluator.process, _LONGEST_SECONDS, steps)
        if steps > most:
            raise StopEnvError(
                f"A standard error of {self.goal.tolerance:g} needs about "
                f"{steps / most * _LONGEST_SECONDS / 3600:.3g} hours on one core; it stands at "
                f"{evaluator.stderr():.2g}. Ask for a larger tolerance, or set a time limit."
            )

    def _add_paths(self, evaluator: Evaluator) -> None:
        while time.monotonic() < self.deadline and evaluator.paths < limits.PATHS:
            if not (missing := self._missing(evaluator)):
                return
            if math.isinf(self.deadline):
                self._refuse_if_hopeless(evaluator, missing)
            # The first few paths misjudge the variance, so a long run is taken in steps.
            most = evaluator.paths * (16 if math.isinf(self.deadline) else 1)
            evaluator.run(math.ceil(min(missing, most)), self.deadline)


def about_the_time_limit(evaluator: Evaluator) -> str:
    """A note that the run cannot be repeated, with the nearest options that can."""
    start = (
        "Under a time limit the clock sets the sample sizes, so a seed does not fix the numbers."
    )
    if evaluator.process.workload.episodes or not evaluator.stderr():
        return f"{start} For a run that can be repeated, leave the limit out."
    return (
        f"{start} The nearest run that can be repeated has tolerance={evaluator.stderr():.2g} "
        f"(--tolerance {evaluator.stderr():.2g}) in place of the limit."
    )


def missed(goal: Goal, evaluator: Evaluator, cause: str | None) -> list[str]:
    """Warnings of the goals that were not met."""
    messages, score = [], evaluator.scores()[0]
    if goal.tolerance and evaluator.stderr() > goal.tolerance:
        messages.append(
            f"{cause or 'Time ran out'} at a standard error of {evaluator.stderr():.2g}, "
            f"over {goal.tolerance:g}."
        )
    if not goal.share or evaluator.width() <= goal.share * abs(score.value.mean):
        return messages
    value = abs(score.value.mean)
    if score.upper_kind != "observed":
        cause = "This problem has no tight upper bound; `stopenv check` tells why"
    elif cause is None and (evaluator.gap() < goal.share * value or score.value.covers(0)):
        cause = "More paths would take too long, as they do for a value near 0. Set a tolerance"
    elif cause is None:
        cause = (
            f"The bounds alone are {100 * evaluator.gap() / value:.2g}% apart, and larger fits and "
            "later terms no longer pay. Give the problem `features`"
        )
    share = evaluator.width() / value if value else math.inf
    return [
        *messages,
        f"A gap of {goal.share:g} ({100 * goal.share:g}%) is out of reach: the interval is "
        f"{100 * share:.3g}% of the value. {cause}.",
    ]


def _gains(before: Evaluator, after: Evaluator) -> float:
    """The share of the gap, or of the variance if that is less, that is left."""
    variances = [evaluator.stderr() ** 2 * evaluator.paths for evaluator in (before, after)]
    pairs = (after.gap(), before.gap()), variances[::-1]
    return min((new / old for new, old in pairs if old > 0), default=1.0)
