"""`solve`: a fitted policy, and a bracket on the optimal value."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from stopenv.core.budget.budget import Budget
from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.budget.effort import Effort, allowance, checked_effort
from stopenv.core.budget.goal import Goal
from stopenv.core.budget.time_limit import TimeLimit
from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError
from stopenv.expansion.nested.recursion import COUNTED_DEPTH
from stopenv.harness import advice, scope
from stopenv.harness.bracket import FittedBracket
from stopenv.harness.experiment import Experiment
from stopenv.harness.results.solution import KeptLimit, Solution
from stopenv.harness.sensitivities.moved_solves import Sensitivities
from stopenv.harness.sensitivities.requests import requests
from stopenv.plugins.parameters import Positive, Share, validated
from stopenv.problems.measures import Measures, checked_limits
from stopenv.problems.problem import Problem
from stopenv.runtime import limits
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.setbacks import with_fallbacks

_SOLVES_PER_SENSITIVITY = 2  # roughly; it is used to share out a time limit


def solve(
    env: EnvLike,
    *,
    seed: int = 0,
    effort: Effort | None = None,
    jobs: int | None = None,
    paths: int | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    inner: int | None = None,
    terms: int | None = None,
    hinges: int | None = None,
    gap: float | None = None,
    scheduler: str | None = None,
    sensitivities: Iterable[str] | None = None,
    measures: Measures | None = None,
    at_most: Mapping[str, float] | None = None,
) -> Solution:
    """Find a near-optimal policy, with a lower and an upper bound on the optimal value.

    The policy is fitted on training paths and scored on fresh ones. Its value is the lower bound.
    The upper bound is the martingale dual of the same fit, and is valid however poor the fit is.

    Set the amount of work with `effort`, `paths` and `inner`, or ask for a result with `tolerance`,
    `gap` or `time_limit`. If you give several of the last three, the work goes on until both goals
    are met or the time is up.

    Parameters
    ----------
    env : str, Path, class, Problem or gymnasium.Env
        The problem: a registered id, `"file.py:Name"`, `"package.module:Name"`, a `Problem` or an
        env, or the class of either. Use `make` to set its parameters, and `Recorded` for a log.
    seed : int, default 0
        The seed of all random draws, 0 or more. The results do not depend on `jobs`.
    effort : {"low", "medium", "high"}, optional
        How much work to spend. If you give no effort, sample size, goal or sensitivities, the
        effort is medium, but the solve ends early once the 95% interval is within 0.01% of the
        value. Together with `tolerance` or `gap`, it sets only the size of the fit.
    jobs : int, optional
        The number of cores to use. By default, or with -1, all available cores are used.
    paths : int, optional
        The number of evaluation paths, from 2 to 1 billion. By default the effort sets it. It
        cannot be combined with `tolerance`, `gap` or `time_limit`.
    tolerance : float, optional
        Work until the standard errors of both bounds are at most this positive number, in the units
        of the reward. It limits the noise, not the distance between the bounds.
    time_limit : float, optional
        Return the narrowest bracket that can be found in about this many seconds. The smallest
        possible run always finishes, even if it takes longer. The limit covers the examination of
        an ordinary env, unless `make` has already done that. The sample sizes then depend on the
        clock, so the seed does not fix the results.
    inner : int, optional
        The number of inner samples of the next state at each date of an evaluation path, from 1 to
        65,536. More of them tighten the upper bound. By default the effort sets it. It cannot be
        combined with `tolerance`, `gap` or `time_limit`, and has no effect on a log.
    terms : int, optional
        The number of terms of Chen and Goldberg's series in the upper bound, from 1 to 64. By
        default terms are added while they narrow the interval enough to be worth their time. More
        than one needs a problem with one stop, a horizon and no hidden state, and without renewal
        or `at_most`.
    hinges : int, optional
        The number of nonlinear basis functions (smooth hinges) in each date's regression, from 0 to
        128. With 0 the fit is linear. By default the effort sets it, and it grows if the gap is
        wide.
    gap : float, optional
        Work until the 95% interval on the optimal value is at most this share of the value, between
        0 and 1. For example, 0.001 is 0.1%.
    scheduler : str, optional
        The address of a Dask scheduler to simulate on, such as `"tcp://127.0.0.1:8786"`. This needs
        the `cluster` extra.
    sensitivities : list of str, optional
        The parameters of the problem with respect to which the value is differentiated. `"rate^2"`
        also gives the second derivative, and `"spot[1]"` names one entry of a list. Each costs up
        to about two more solves. The results are in `Solution.sensitivities`.
    measures : dict, list of str or str, optional
        Quantities to average at the stop, such as whether a machine had failed. A dict maps each
        name to a function of `(t, state)` that returns an array of shape (n,). A name alone stands
        for a method of the problem, or a column of a log or an env. The means are in
        `Score.measures`.
    at_most : dict of str to float, optional
        A limit on the mean of one measure, such as `{"failed": 0.01}`. The policy then keeps the
        limit, and the bounds are on the best value of any policy that does. It needs a problem with
        one stop, and cannot be combined with `sensitivities`.

    Returns
    -------
    Solution
        The fitted policy as `agent`, the bounds as `lower` and `upper`, and a record of the run.

    Raises
    ------
    StopEnvError
        If an argument is invalid, the problem fails the quick version of `check`, its value is
        unbounded, no policy is found that keeps `at_most`, or a `tolerance` with no time limit
        would take more than about two hours of one core.

    Warns
    -----
    StopEnvWarning
        If a goal was not met, or the result deserves less trust than usual, as when a few paths
        make up most of the variance. The warnings are also kept in `solution.run.warnings`.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> solution = stopenv.solve(env, effort="low")
    >>> print(f"{solution.lower.mean:.3f} to {solution.upper.mean:.3f}")
    0.775 to 0.775

    Ask for a standard error instead of an effort:

    >>> solution = stopenv.solve(env, tolerance=0.001)
    >>> bool(solution.lower.stderr <= 0.001)
    True
    """
    goal = Goal(
        validated("tolerance", Positive | None, tolerance),
        validated("gap (0.001 for 0.1%)", Share | None, gap),
    )
    request = _Request(
        seed=seed,
        effort=None if effort is None else checked_effort(effort),
        goal=goal,
        time_limit=validated("time_limit", Positive | None, time_limit),
        paths=paths,
        inner=inner,
        terms=None if terms is None else limits.whole("terms", terms, 1, COUNTED_DEPTH),
        hinges=None if hinges is None else limits.whole("hinges", hinges, 0, limits.HINGES),
        # A second attempt would find an iterator used up.
        sensitivities=(*sensitivities,) if isinstance(sensitivities, Iterator) else sensitivities,
        measures=(*measures,) if isinstance(measures, Iterator) else measures,
        at_most=at_most,
    )
    request.require_compatible()
    return with_fallbacks(_Solve(env, request).attempt, jobs, scheduler)


@dataclass(frozen=True)
class _Request:
    """The arguments of `solve` that say what to compute."""

    seed: int
    effort: Effort | None
    goal: Goal
    time_limit: float | None
    paths: int | None
    inner: int | None
    terms: int | None
    hinges: int | None
    sensitivities: Iterable[str] | None
    measures: Measures | None
    at_most: Mapping[str, float] | None

    @property
    def is_adaptive(self) -> bool:
        """Whether the solve chooses its own sample sizes, to meet a goal or a time limit."""
        return bool(self.goal or self.time_limit)

    @property
    def may_end_early(self) -> bool:
        """Whether the user left the amount of work entirely to the solve."""
        sizes = self.effort, self.paths, self.inner, self.terms, self.hinges
        return not self.is_adaptive and all(size is None for size in sizes)

    @property
    def has_later_terms(self) -> bool:
        return (self.terms or 1) > 1

    def require_compatible(self) -> None:
        """Refuse arguments that exclude each other, before the problem is even made."""
        for name, size in (("inner", self.inner), ("paths", self.paths)):
            if size is not None and self.is_adaptive:
                raise StopEnvError(
                    f"`{name}` cannot be combined with a tolerance, a gap or a time limit, since "
                    f"those set the sample sizes. Leave {name} out."
                )
        if checked_limits(self.at_most) and self.sensitivities:
            raise StopEnvError(
                "A solve with a limit on a measure (`at_most`) has no sensitivities. Leave one of "
                "the two out."
            )


class _Solve:
    """One call of `solve`. Its clock and its problem are shared by all its attempts."""

    def __init__(self, env: EnvLike, request: _Request) -> None:
        self._env, self._request = env, request
        self._start, self._end = time.perf_counter(), Deadline.after(request.time_limit)
        # Later terms and sensitivities need the whole examination of an ordinary env.
        is_whole = request.sensitivities or request.has_later_terms
        self._time_limit = TimeLimit.starting(None if is_whole else request.time_limit)

    @cached_property
    def _problem(self) -> Problem:
        return as_problem(self._env, limit=self._time_limit)

    def attempt(self, workers: Workers) -> Solution:
        """Solve the problem. This is called again if its way of sampling has to be given up."""
        request, experiment = self._request, self._experiment(workers)
        wanted = requests(experiment.plain, request.sensitivities)
        budget = self._budget(experiment, self._share_the_time(experiment, len(wanted)))
        may_end_early = request.may_end_early and not wanted
        bracket = budget.spend_until_enough() if may_end_early else budget.spend()
        warnings = self._warnings(experiment, budget, bracket)

        sensitivities = Sensitivities(experiment, bracket, workers, self._end)
        if wanted:
            sensitivities.find(wanted)

        run = experiment.record(bracket, *warnings, *sensitivities.warnings)
        run = replace(
            run,
            notes=[*run.notes, *self._notes(experiment, budget, bracket, sensitivities)],
            effort="adaptive" if request.is_adaptive and not request.effort else run.effort,
            seconds=time.perf_counter() - self._start,
        )
        limit = _kept_limit(experiment, bracket)
        return Solution(bracket.scores()[0], run, bracket.series(), sensitivities.estimates, limit)

    def _experiment(self, workers: Workers) -> Experiment:
        """Set the problem up, and refuse what it cannot do."""
        request = self._request
        experiment = Experiment(
            self._problem,
            request.seed,
            request.effort or "medium",
            request.paths,
            workers,
            is_timed=bool(request.time_limit),
            measures=request.measures,
            at_most=request.at_most,
        )
        plain = experiment.plain
        if request.has_later_terms:
            plain.require_series("A later term")
            if not plain.continues:
                plain.require_look_ahead("A later term")
        if request.inner is not None and not plain.workload.episodes:  # a log has no inner samples
            inner = limits.whole("inner", request.inner, 1, limits.INNER)
            experiment.sizes = replace(experiment.sizes, evaluation_inner=inner)
        return experiment

    def _share_the_time(self, experiment: Experiment, sensitivities: int) -> Deadline:
        """Fit the preparations into any time limit, and return the deadline of the bracket."""
        if not (time_limit := self._request.time_limit):
            return NEVER
        seconds = time_limit / (1 + _SOLVES_PER_SENSITIVITY * sensitivities)
        if seconds < allowance(experiment.effort):
            experiment.trainings.information_effort = "low"
        if experiment.plain.pace.limit:
            experiment.prepare_within_limit()
        return self._end.earlier(time_limit - seconds + experiment.closing_seconds)

    def _budget(self, experiment: Experiment, deadline: Deadline) -> Budget[FittedBracket]:
        request = self._request
        return Budget(
            experiment.plain,
            experiment.bracket,
            experiment.lattice,
            effort=request.effort,
            goal=request.goal,
            deadline=deadline,
            terms=request.terms,
            hinges=request.hinges,
        )

    def _warnings(
        self, experiment: Experiment, budget: Budget[FittedBracket], bracket: FittedBracket
    ) -> list[str]:
        cause = None
        if experiment.plain.workload.episodes:
            cause = "The recorded episodes ran out"
        elif budget.is_out_of_time or budget.deadline.has_passed():
            cause = "Time ran out"
        return [
            *budget.warnings,
            *advice.about_missed_goals(self._request.goal, bracket, cause),
            *advice.about_few_paths(bracket),
            *scope.about_the_limit(experiment.plain.prices.limit, bracket.scores()[0].measures),
        ]

    def _notes(
        self,
        experiment: Experiment,
        budget: Budget[FittedBracket],
        bracket: FittedBracket,
        sensitivities: Sensitivities,
    ) -> list[str]:
        limit, measures = experiment.plain.prices.limit, bracket.scores()[0].measures
        notes = [
            *advice.about_the_width(bracket, self._request.is_adaptive),
            *sensitivities.notes,
            *scope.about_a_rare_measure(limit, measures, bracket.paths),
        ]
        if budget.ended_early:
            notes.append(advice.ENDED_EARLY)
        if self._request.time_limit:
            notes += [*self._time_limit.notes(), advice.about_the_time_limit(bracket)]
        return notes


def _kept_limit(experiment: Experiment, bracket: FittedBracket) -> KeptLimit | None:
    prices = experiment.plain.prices
    if not prices.limit:
        return None
    return KeptLimit(prices.limit.name, prices.limit.most, prices.fine / bracket.mean_length())
