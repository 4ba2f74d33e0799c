"""`solve`: a fitted policy, and a bracket on the optimal value."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

from stopenv.core.budget.effort import Effort, allowance
from stopenv.environments.making import EnvLike
from stopenv.errors import StopEnvError
from stopenv.expansion.nested.recursion import COUNTED_DEPTH
from stopenv.harness.advice import about_the_width
from stopenv.harness.allocation import Goal
from stopenv.harness.experiment import Experiment
from stopenv.harness.later_terms import LaterTerms
from stopenv.harness.results.solution import Solution
from stopenv.harness.search import Search, about_the_time_limit, missed
from stopenv.harness.sensitivities.moved_solves import Sensitivities
from stopenv.harness.sensitivities.requests import requests
from stopenv.plugins.parameters import Positive, Share, validated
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
) -> Solution:
    """Fit the expansion's policy, and bracket the optimal value on fresh paths.

    The work is set by `effort` (default medium), `paths` and their `inner` inner samples; or it
    grows until both standard errors are at most `tolerance`, until the 95% interval is a share
    `gap` of the value, or until `time_limit` seconds have passed. `scheduler` is a Dask address.
    The upper bound sums so many `terms` of the series, or by default those that pay.
    `hinges` fixes the size of the fit, which otherwise grows where the gap asks for it.
    `sensitivities` names parameters in which to differentiate the value.
    """
    start = time.monotonic()
    goal = Goal(
        validated("tolerance", Positive | None, tolerance),
        validated("gap (0.001 for 0.1%)", Share | None, gap),
    )
    time_limit = validated("time_limit", Positive | None, time_limit)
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

    def attempt(workers: Workers) -> Solution:
        level = "medium" if effort is None else effort
        experiment = Experiment(env, seed, level, paths, workers, is_timed=bool(time_limit))
        if terms and terms > 1:
            experiment.plain.require_one_stop("A later term")
            if not experiment.plain.continues:
                experiment.plain.require_look_ahead("A later term")
        wanted = requests(experiment.plain, sensitivities)
        end = start + (time_limit or math.inf)
        seconds = time_limit and time_limit / (1 + 2 * len(wanted))
        if seconds and seconds < allowance(experiment.effort):
            experiment.trainings.information_effort = "low"
        deadline = start + (seconds or math.inf)
        if adaptive and not experiment.plain.workload.episodes:
            search = Search(experiment, goal, deadline, effort is not None, terms, hinges)
            (evaluator, sizes), messages = search.run(), search.warnings
        else:
            if inner is not None and not experiment.plain.workload.episodes:
                checked = limits.whole("inner", inner, 1, limits.INNER)
                experiment.sizes = replace(experiment.sizes, evaluation_inner=checked)
            sizes = experiment.planned.with_hinges(hinges)
            evaluator, count = experiment.fitted_evaluator(sizes, deadline=deadline)
            evaluator.run(count)
            messages = LaterTerms(evaluator, experiment.sizes).add(terms)
            messages += missed(goal, evaluator, "The episodes ran out")
        slopes = Sensitivities(experiment, evaluator, sizes, workers, end)
        if wanted:
            slopes.find(wanted)
        run = experiment.record(evaluator, *messages, *slopes.warnings)
        run = replace(run, notes=[*run.notes, *about_the_width(evaluator, adaptive), *slopes.notes])
        if time_limit:
            run = replace(run, notes=[*run.notes, about_the_time_limit(evaluator)])
        run = replace(run, effort="adaptive") if adaptive and effort is None else run
        return Solution(evaluator.scores()[0], run, evaluator.series(), slopes.estimates)

    return with_fallbacks(attempt, jobs, scheduler)
