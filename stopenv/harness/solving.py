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
    """Fit the expansion's policy, and bracket the optimal value on fresh paths.

    By default the work is that of medium `effort`, and it ends early once the 95% interval is
    within 0.01% of the value. It can be set by `effort`, `paths` and their `inner` samples; or it
    grows until both standard errors are at most `tolerance`, until the 95% interval is a share
    `gap` of the value, or until `time_limit` seconds have passed. Those include the examination of
    an ordinary env, unless `make` has done it already. `scheduler` is a Dask address.
    The upper bound sums so many `terms` of the series, or by default those that pay.
    `hinges` fixes the size of the fit, which otherwise grows where the gap asks for it.
    `sensitivities` names parameters in which to differentiate the value.

    `measures` are functions of `(t, state)` at the stop, by name, whose means the score shows. A
    name alone is a method of the problem. `at_most` limits one of those means, and the bracket is
    then on the best value that keeps the limit.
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
