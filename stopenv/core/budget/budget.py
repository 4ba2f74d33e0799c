"""The budget of a solve: which piece of work comes next, from the goal and the results so far.

The pieces are a fit, other inner samples for it, more paths, and a later term. Each leaves a valid
bracket. With no deadline every choice is made on counts, so a seed fixes the numbers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from stopenv.core.budget import effort as efforts
from stopenv.core.budget.bracket import FEWEST_PATHS, Bracket
from stopenv.core.budget.deadline import NEVER, Deadline, OutOfTime
from stopenv.core.budget.effort import Effort
from stopenv.core.budget.forecast import WORTH_A_CHANGE, Forecast, Option, saves
from stopenv.core.budget.goal import ENOUGH, Goal
from stopenv.core.budget.sizes import FEWEST, FEWEST_IN_HASTE, Sizes
from stopenv.core.budget.terms import Terms
from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.runtime import limits

Result = TypeVar("Result", bound=Bracket)

# A fit's scale is its work relative to that of medium effort. Seconds are those of one core.
_QUICKEST = 1 / 512  # the scale of the smallest fit
_FIRST_SECONDS = 0.6  # the time for the first fit, which is often all that a goal needs
_GROWTHS, _USUAL_GROWTH = (3, 6, 12, 24, 48), 12  # factors from one fit's scale to the next one's
_LEAST_GROWTH = 2.5  # a smaller factor is not worth a new fit
_BLIND_GROWTH = 8  # the largest factor where there is no forecast
_UNASKED_SCALE = 4  # the largest scale that is spent on a gap which the user did not ask about
_PROGRESS = 0.8  # a larger fit must cut the gap or the variance to this share, or it is the last

# Shares of the time that is left before a deadline.
_FIT_SHARE = 0.6  # for a larger fit; it is halved if later terms are wanted
_QUICKEST_SHARE = 0.15  # if the smallest fit would take more than this, only one fit is made
_ONLY_PLAN_SHARE = 0.7  # that one fit and its paths are planned to take this much

_MOST_PATHS_STEP = 16  # the paths grow by at most this factor, since few misjudge the variance
_SPARE = 1.1  # a margin on the paths that a goal seems to need, so that one step is enough
_LONGEST_SECONDS = 7_200  # the most that a tolerance may take if there is no time limit
_PATIENCE_SECONDS = 600  # the most that the paths for a gap may take

# The early end of a default solve.
_TRY_SHARE = 0.1  # a small fit is tried if it costs under this share of the effort's work
_SHORTCUT_SHARE = 0.4  # it is given up if reaching `ENOUGH` would cost over this share
_SECONDS_PER_REGRESSION = 2.5e-3  # the fixed cost of a regression, however few its paths
_SECONDS_PER_LATE_DATE = 4e-4  # the fixed cost of each date that is scored after the window
_PLAIN_SHARE = 16  # the effort's evaluation has this many times the steps of the outlier search


@dataclass
class Budget(Generic[Result]):
    """Decides what a solve does next, and does it.

    `fit` takes sizes, names for the random streams of its paths, and a deadline. `lattice` gives
    the number of a step's quasi-random draws, and whether a spherical rule suits them.
    """

    process: Process
    fit: Callable[[Sizes, tuple[object, ...], Deadline], Result]
    lattice: Callable[[], tuple[int, bool]]
    effort: Effort | None = None  # if the user chose one, a goal changes only the scoring
    goal: Goal = field(default_factory=Goal)
    deadline: Deadline = NEVER
    terms: int | None = None
    hinges: int | None = None
    most_seconds: float = math.inf  # the goal is given up if it is counted to take longer
    warnings: list[str] = field(default_factory=list)
    ended_early: bool = False
    is_out_of_time: bool = False  # whether more paths were wanted, and would have ended too late

    def spend(self) -> Result:
        """Work until the goal or the deadline, or with neither, do what the effort plans."""
        if self.process.workload.episodes or not (self.goal or self.deadline):
            return self._as_planned()
        if not self.process.pace.limit.has_room_for(self._quickest_seconds(), _QUICKEST_SHARE):
            return self._only_fit()
        bracket = self._best_fit()
        if self.goal and not (self.deadline and self.terms):
            self._add_paths(bracket)
        if self.terms or not self.goal or self.goal.is_loose(bracket):
            self._add_terms(bracket)
        self._add_paths(bracket)
        return bracket

    def spend_until_enough(self) -> Result:
        """Do what medium effort plans, but end as soon as the interval meets the goal `ENOUGH`.

        A much smaller fit may get there first, so one is tried if it costs little. A short run
        would miss events that the whole effort meets, so any sign of one rules out the early end.
        """
        planned = efforts.plan(self.process, "medium")
        whole, goal = self._seconds(planned), ENOUGH
        plain_paths = planned.evaluation_paths * max(planned.evaluation_inner // _PLAIN_SHARE, 1)

        def is_enough(bracket: Bracket) -> bool:
            nonlocal goal
            if not goal or bracket.paths < FEWEST_PATHS or not goal.is_narrow(bracket):
                return False
            if bracket.may_have_missed(plain_paths):
                goal = Goal()
            return bool(goal)

        shortcut = replace(self, goal=ENOUGH, most_seconds=_SHORTCUT_SHARE * whole)
        first = shortcut._planned(shortcut._first_scale())
        regressions = self.process.horizon * min(self.process.graph.choosing_modes, efforts.LEADERS)
        trying = max(self._fit_seconds(first), regressions * _SECONDS_PER_REGRESSION)
        trying += self.process.fading and _SECONDS_PER_LATE_DATE / self.process.fading
        if self.process.hides_nothing and trying < _TRY_SHARE * whole:
            shortcut._add_paths(bracket := shortcut._best_fit())
            if is_enough(bracket):
                self.ended_early = True
                return bracket
        return self._as_planned(is_enough)

    def _as_planned(self, is_enough: Callable[[Bracket], bool] = lambda bracket: False) -> Result:
        """Make one fit and score it, at the sizes of the effort."""
        sizes = efforts.plan(self.process, self.effort or "medium").with_hinges(self.hinges)
        bracket = self.fit(sizes, (), self.deadline)

        def is_done() -> bool:
            self.ended_early = bracket.paths < bracket.planned_paths and is_enough(bracket)
            return self.ended_early

        bracket.run(bracket.planned_paths, is_enough=is_done)
        if not self.ended_early:
            self.warnings += Terms(bracket).add(self.terms)
        return bracket

    # Fits

    def _quickest_seconds(self) -> float:
        sizes = self._planned(_QUICKEST)
        return sizes.seconds(self.process.horizon + 1, *efforts.costs(self.process))

    def _only_fit(self) -> Result:
        """Make one fit that leaves time to score it, when there is no time for a series of fits."""
        limit = self.process.pace.limit
        seconds = _ONLY_PLAN_SHARE * limit.end.seconds_left()
        sizes = efforts.plan(self.process, self.effort or "high", seconds=seconds)
        sizes = replace(sizes, growth=0.0).with_hinges(self.hinges)
        bracket = self.fit(sizes, (), self._first_end())
        self._score(bracket, FEWEST, limit.latest, FEWEST_IN_HASTE)
        self._score(bracket, FEWEST_PATHS - bracket.paths, self.deadline)
        self._add_paths(bracket)
        return bracket

    def _first_end(self) -> Deadline:
        """The deadline of a first fit. It always finishes, so that there is a bracket to give."""
        scoring = FEWEST * sum(efforts.path_costs(self.process))
        end = self.process.pace.limit.end.earlier(scoring * bool(self.process.upper_kind))
        return replace(end.share(_FIT_SHARE), is_firm=False)

    def _best_fit(self) -> Result:
        """Make ever larger fits while they pay, and return the best with its first paths scored."""
        scale, grows = _QUICKEST if self.deadline else self._first_scale(), not self.goal
        best: tuple[Result, Forecast | None] | None = None
        while True:
            before = self.deadline.seconds_left()
            try:
                end = self.deadline if best else self._first_end()
                bracket = self.fit(self._sizes(scale, grows), (scale,), end)
            except OutOfTime:
                break
            # With a goal, the first paths are few: they only tell how to go on.
            paths = min(bracket.planned_paths, FEWEST_PATHS if self.goal else math.inf)
            self._score(bracket, int(paths), self.deadline)
            left = _left_of(best[0], bracket) if best else 0.0
            has_time = self.goal and not self.deadline.has_passed()
            forecast = Forecast.of(bracket, self.goal) if has_time else None
            if best is None or left <= 1:
                best = bracket, forecast
            growth = self._affordable_growth(before)
            if forecast and scale >= self._first_scale():
                has_helped = left < _PROGRESS or scale < 1 or scale == self._first_scale()
                growth = self._growth(forecast, scale, growth) if has_helped else 1
                grows = grows or self.goal.is_loose(bracket)  # or a later fit would undo the gain
            else:
                growth = min(growth, _BLIND_GROWTH)
            if growth < _LEAST_GROWTH or not self._is_larger(scale * growth, scale):
                break
            scale *= growth
        assert best is not None
        return self._rescored(*best)

    def _affordable_growth(self, seconds_before: float) -> float:
        """The largest factor on the scale that time allows, judged by the last fit's time."""
        if not self.deadline:
            return math.inf
        left = self.deadline.seconds_left()
        share = _FIT_SHARE / (2 if (self.terms or 1) > 1 else 1)
        return share * left / max(seconds_before - left, 1e-9)

    def _growth(self, forecast: Forecast, scale: float, most: float) -> float:
        """The factor by which to enlarge the fit, or 1 if scoring this one is quicker."""
        options, present = {1.0: min(forecast.options())}, self._fit_seconds(forecast.bracket.sizes)
        for growth in (float(g) for g in _GROWTHS if g <= most and self.process.continues):
            larger = self._fit_seconds(self._sizes(scale * growth, False))
            best = min(forecast.options(max(larger / present, 1.001)))
            option = best._replace(seconds=WORTH_A_CHANGE * (best.seconds + larger))
            if self.most_seconds == math.inf or option < Option(False, self.most_seconds, 0, 0):
                options[growth] = option
        return min(options, key=lambda growth: self._rank(options[growth], scale * growth, growth))

    def _rank(self, option: Option, scale: float, growth: float) -> tuple[int, float]:
        """A sort key for the options; the least is best.

        With only a tolerance, a narrow gap is worth a limited amount of work.
        """
        wanted, bearable, too_loose = range(3)
        if self.goal.share:
            kind = too_loose if option.is_loose else wanted
        elif not self.process.hides_nothing:
            kind = wanted
        elif option.is_loose:
            kind = bearable if scale >= efforts.scale("medium") else too_loose
        else:
            kind = wanted if scale <= _UNASKED_SCALE else bearable
        # If no fit is forecast to be enough, take a middling step and look again.
        return kind, abs(growth - _USUAL_GROWTH) if kind == too_loose else option.seconds

    def _first_scale(self) -> float:
        if self.effort:
            return efforts.scale(self.effort)
        scale = efforts.scale("low") / 2
        while scale > _QUICKEST and self._seconds(Sizes.at(scale)) > _FIRST_SECONDS:
            scale /= 2
        return scale

    def _planned(self, scale: float) -> Sizes:
        return efforts.plan(self.process, self.effort or "high", scale)

    def _is_larger(self, scale: float, than: float) -> bool:
        """Whether `scale` gives clearly more training paths. Time or memory may cap them."""
        return self._planned(scale).paths >= WORTH_A_CHANGE * self._planned(than).paths

    def _sizes(self, scale: float, grows: bool) -> Sizes:
        sizes = self._planned(scale)
        if self.goal and not self.effort:
            sizes = sizes.lean(*self.lattice())
        most = max(self.deadline.seconds_left() / 2, 0) if grows or self.effort else 0.0
        return replace(sizes, growth=min(sizes.growth, most)).with_hinges(self.hinges)

    def _seconds(self, sizes: Sizes) -> float:
        return sizes.seconds(self.process.horizon + 1, efforts.step_seconds(self.process))

    def _fit_seconds(self, sizes: Sizes) -> float:
        """The counted seconds of a fit and its first paths."""
        return self._seconds(
            replace(sizes, evaluation_paths=min(sizes.evaluation_paths, FEWEST_PATHS))
        )

    # Scoring

    def _rescored(self, bracket: Result, forecast: Forecast | None) -> Result:
        """The same fit with another number of inner samples, if that meets the goal sooner."""
        left = min(self.deadline.seconds_left(), self.most_seconds)
        best = forecast.better_scoring(left) if forecast and left > 0 else None
        if best is None or (best.is_loose and self.most_seconds < math.inf):
            return bracket
        other = bracket.rescored(best.inner, best.last, ("inner", best.inner))
        self._score(other, FEWEST_PATHS, self.deadline)
        if other.paths < min(FEWEST_PATHS, bracket.paths):
            return bracket
        # A smaller lattice may suit a problem far worse than the forecast says.
        return (
            other if other.inner >= bracket.inner or saves(other, bracket, self.goal) else bracket
        )

    def _add_terms(self, bracket: Bracket) -> None:
        value = bracket.lower.mean
        tolerance = self.goal.stderr(value, self.goal.widest_gap(value)) if self.goal else None
        self.warnings += Terms(bracket, tolerance or None, self.deadline).add(self.terms)

    def _add_paths(self, bracket: Bracket) -> None:
        """Score more paths until the goal is met, is given up, or time runs out."""
        while not self.deadline.has_passed() and bracket.paths < limits.PATHS:
            if not (missing := self._missing(bracket)):
                return
            if self.most_seconds < math.inf:
                seconds = _steps(bracket, bracket.paths + missing) * efforts.step_seconds(
                    self.process
                )
                if seconds > self.most_seconds or bracket.gap() >= self._width(bracket):
                    return
            elif not self.deadline:
                self._refuse_if_hopeless(bracket, missing)
            most = bracket.paths * (1 if self.deadline else _MOST_PATHS_STEP)
            if self.process.pace.limit and not self.goal:  # `_score` takes them in portions
                most = limits.PATHS - bracket.paths
            if not self._score(bracket, math.ceil(min(missing, most)), self.deadline):
                self.is_out_of_time = True
                return

    def _score(self, bracket: Bracket, paths: int, end: Deadline, fewest: int = FEWEST) -> bool:
        """Score this many more paths, and return whether there may be time for others.

        One chunk of an env's paths can outlast a time limit, so those come in timed portions.
        """
        if not self.process.pace.limit:
            bracket.run(paths, end)
            return True
        if bracket.paths and end.has_passed():
            return False
        wanted = bracket.paths + paths
        for portion in end.portions(paths, FEWEST_IN_HASTE if bracket.paths else fewest):
            bracket.run(portion, end)
        return bracket.paths == wanted

    def _width(self, bracket: Bracket) -> float:
        """The width of the interval that the goal allows."""
        return (self.goal.share or math.inf) * abs(bracket.lower.mean)

    def _missing(self, bracket: Bracket) -> float:
        """The further paths that the goal needs."""
        if not self.goal:
            return math.inf if bracket.stderr() else 0
        ratios = [bracket.stderr() / (self.goal.tolerance or math.inf)]
        if self.goal.share and bracket.upper:
            ratios.append(self._for_the_gap(bracket))
        ratio = min(max(ratios), 1e100)
        return bracket.paths * (_SPARE * ratio**2 - 1) if ratio > 1 else 0

    def _for_the_gap(self, bracket: Bracket) -> float:
        """The factor by which to cut the noise: to meet the goal, or failing that, to the gap."""
        gap, noise, width = bracket.gap(), bracket.width() - bracket.gap(), self._width(bracket)
        steps, cut = _steps(bracket, bracket.paths), noise / max(abs(width - gap), 1e-100)
        if self.most_seconds < math.inf:
            return cut
        wanted = steps * min(cut, 1e100) ** 2
        most = math.sqrt(efforts.affordable_steps(self.process, _PATIENCE_SECONDS, wanted) / steps)
        return cut if noise < most * (width - gap) else min(noise / max(gap, 1e-300), most / 4)

    def _refuse_if_hopeless(self, bracket: Bracket, paths: float) -> None:
        steps = _steps(bracket, paths)
        if steps > (most := efforts.affordable_steps(self.process, _LONGEST_SECONDS, steps)):
            raise StopEnvError(
                f"A standard error of {self.goal.tolerance:g} needs about "
                f"{steps / most * _LONGEST_SECONDS / 3600:.3g} hours on one core. So far it is "
                f"{bracket.stderr():.2g}. Ask for a larger tolerance, or set a time limit."
            )


def _steps(bracket: Bracket, paths: float) -> float:
    return paths * max(bracket.inner, 1) * (bracket.process.horizon + 1)


def _left_of(before: Bracket, after: Bracket) -> float:
    """The share of the gap that a larger fit leaves, or of the variance if that is less."""
    variances = [bracket.stderr() ** 2 * bracket.paths for bracket in (after, before)]
    pairs = (after.gap(), before.gap()), variances
    return min((new / old for new, old in pairs if old > 0), default=1.0)
