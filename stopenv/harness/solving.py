"""`solve`: a fitted policy, and a bracket on the optimal value."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache

from stopenv.core.budget.budget import Budget
from stopenv.core.budget.deadline import Deadline
from stopenv.core.budget.effort import Effort, allowance
from stopenv.core.budget.goal import Goal
from stopenv.core.budget.time_limit import TimeLimit
from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError
from stopenv.expansion.nested.recursion import COUNTED_DEPTH
from stopenv.harness import advice, scope
from stopenv.harness.experiment import Experiment
from stopenv.harness.results.solution import KeptLimit, Solution
from stopenv.harness.sensitivities.moved_solves import Sensitivities
from stopenv.harness.sensitivities.requests import requests
from stopenv.plugins.parameters import Positive, Share, validated
from stopenv.problems.measures import Measures
from stopenv.runtime import limits
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.setbacks import with_fallbacks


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
    time_limit = validated("time_limit", Positive | None, time_limit)
    start, end = time.perf_counter(), Deadline.after(time_limit)
    terms = None if terms is None else limits.whole("terms", terms, 1, COUNTED_DEPTH)
    hinges = None if hinges is None else limits.whole("hinges", hinges, 0, limits.HINGES)
    adaptive = bool(goal or time_limit)
    if inner is not None and adaptive:
        raise StopEnvError(
            "A tolerance, gap or time limit sets the inner samples. Leave inner out."
        )
    if paths is not None and adaptive:
        raise StopEnvError("A tolerance, gap or time limit sets the number of paths. Leave it out.")
    sensitivities = tuple(sensitivities) if isinstance(sensitivities, Iterator) else sensitivities
    measures = tuple(measures) if isinstance(measures, Iterator) else measures
    # Later terms and sensitivities cannot do without the whole examination of an ordinary env.
    limit = TimeLimit.starting(None if sensitivities or (terms or 1) > 1 else time_limit)
    problem = cache(lambda: as_problem(env, limit=limit))  # a setback must not examine it again

    def attempt(workers: Workers) -> Solution:
        level = "medium" if effort is None else effort
        experiment = Experiment(
            problem(), seed, level, paths, workers, None, bool(time_limit), measures, at_most
        )
        prices = experiment.plain.prices
        if prices.limit and sensitivities:
            raise StopEnvError("A solve under a limit has no sensitivities. Leave one of them out.")
        if terms and terms > 1:
            experiment.plain.require_series("A later term")
            if not experiment.plain.continues:
                experiment.plain.require_look_ahead("A later term")
        wanted = requests(experiment.plain, sensitivities)
        # Each sensitivity takes about two solves.
        seconds = time_limit and time_limit / (1 + 2 * len(wanted))
        if seconds and seconds < allowance(experiment.effort):
            experiment.trainings.information_effort = "low"
        if experiment.plain.pace.limit:
            experiment.prepare_within_limit()
        deadline = end.earlier((time_limit or 0) - (seconds or 0) + experiment.closing_seconds)
        if inner is not None and not experiment.plain.workload.episodes:
            checked = limits.whole("inner", inner, 1, limits.INNER)
            experiment.sizes = replace(experiment.sizes, evaluation_inner=checked)
        budget = Budget(
            experiment.plain,
            experiment.bracket,
            experiment.lattice,
            effort,
            goal,
            deadline,
            terms,
            hinges,
        )
        is_default = (
            not adaptive and not wanted and [effort, paths, inner, terms, hinges] == [None] * 5
        )
        bracket = budget.spend_until_enough() if is_default else budget.spend()
        cause = "Time ran out" if budget.is_out_of_time or deadline.has_passed() else None
        cause = "The episodes ran out" if experiment.plain.workload.episodes else cause
        messages = [*budget.warnings, *advice.missed(goal, bracket, cause)]
        messages += advice.about_few_paths(bracket)
        measured = bracket.scores()[0].measures
        messages += scope.about_the_limit(prices.limit, measured)
        slopes = Sensitivities(experiment, bracket, workers, end)
        if wanted:
            slopes.find(wanted)
        run = experiment.record(bracket, *messages, *slopes.warnings)
        notes = [*run.notes, *advice.about_the_width(bracket, adaptive), *slopes.notes]
        notes += scope.about_a_rare_measure(prices.limit, measured, run.paths)
        notes += [advice.ENDED_EARLY] * budget.ended_early
        notes += [*limit.notes(), advice.about_the_time_limit(bracket)] if time_limit else []
        named = "adaptive" if adaptive and not effort else run.effort
        run = replace(run, notes=notes, effort=named, seconds=time.perf_counter() - start)
        score, kept = bracket.scores()[0], None
        if prices.limit:
            length = bracket.mean_length()
            kept = KeptLimit(prices.limit.name, prices.limit.most, prices.fine / length)
        return Solution(score, run, bracket.series(), slopes.estimates, kept)

    return with_fallbacks(attempt, jobs, scheduler)
