"""`solve`: a fitted policy, and a bracket on the optimal value."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

from stopenv.environments.making import EnvLike
from stopenv.errors import StopEnvError
from stopenv.expansion.nested.recursion import COUNTED_DEPTH
from stopenv.harness.advice import about_the_width
from stopenv.harness.allocation import Goal
from stopenv.harness.arena import Arena
from stopenv.harness.later_terms import LaterTerms
from stopenv.harness.results.solution import Solution
from stopenv.harness.search import Search, about_the_time_limit, missed
from stopenv.harness.sensitivities.moved_solves import Sensitivities
from stopenv.harness.sensitivities.requests import requests
from stopenv.plugins.parameters import Positive, Share, validated
from stopenv.problems.effort import Effort, allowance
from stopenv.problems.tails.setbacks import with_fallbacks
from stopenv.runtime import limits
from stopenv.runtime.workers import Workers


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

    The work is set by `effort` (default medium), `paths` and their `inner` continuations; or it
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
            "A tolerance, gap or time limit sets the continuations. Leave inner out."
        )
    if paths is not None and adaptive:
        raise StopEnvError("A tolerance, gap or time limit sets the number of paths. Leave it out.")
    sensitivities = tuple(sensitivities) if isinstance(sensitivities, Iterator) else sensitivities

    def attempt(workers: Workers) -> Solution:
        level = "medium" if effort is None else effort
        arena = Arena(env, seed, level, paths, workers, is_timed=bool(time_limit))
        if terms and terms > 1:
            arena.plain.require_one_stop("A later term")
            if not arena.plain.continues:
                arena.plain.require_look_ahead("A later term")
        wanted = requests(arena.plain, sensitivities)
        end = start + (time_limit or math.inf)
        seconds = time_limit and time_limit / (1 + 2 * len(wanted))
        if seconds and seconds < allowance(arena.effort):
            arena.trainings.view_effort = "low"
        deadline = start + (seconds or math.inf)
        if adaptive and not arena.plain.replayed:
            search = Search(arena, goal, deadline, effort is not None, terms, hinges)
            (board, sizes), doubts = search.run(), search.doubts
        else:
            if inner is not None and not arena.plain.replayed:
                checked = limits.whole("inner", inner, 1, limits.INNER)
                arena.sizes = replace(arena.sizes, evaluation_inner=checked)
            sizes = arena.planned.with_hinges(hinges)
            board, count = arena.fitted_board(sizes, deadline=deadline)
            board.run(count)
            doubts = LaterTerms(board, arena.sizes).add(terms)
            doubts += missed(goal, board, "The episodes ran out")
        slopes = Sensitivities(arena, board, sizes, workers, end)
        if wanted:
            slopes.find(wanted)
        run = arena.record(board, *doubts, *slopes.doubts)
        run = replace(run, notes=[*run.notes, *about_the_width(board, adaptive), *slopes.notes])
        if time_limit:
            run = replace(run, notes=[*run.notes, about_the_time_limit(board)])
        run = replace(run, effort="adaptive") if adaptive and effort is None else run
        return Solution(board.scores()[0], run, board.series(), slopes.estimates)

    return with_fallbacks(attempt, jobs, scheduler)
