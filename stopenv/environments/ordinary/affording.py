"""Fitting the examination and the solve of an ordinary env into a time limit."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from stopenv.core.budget.pace import Pace
from stopenv.core.budget.time_limit import (
    HINDSIGHT_RUN,
    INNER_RUN,
    REAL_EPISODES,
    LeastWork,
    TimeLimit,
)
from stopenv.core.process import UpperKind
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.driver import Driver, Interrupted
from stopenv.environments.ordinary.findings import TIME_IS_SHORT, described
from stopenv.environments.ordinary.sources import Copies, Replays
from stopenv.problems.timings import carry

Result = TypeVar("Result")


def attempt(
    driver: Driver, limit: TimeLimit, name: str, seconds: float, work: Callable[[], Result]
) -> Result | None:
    """Run one stage of the examination, and return its result, or None if time runs out.

    The stage is skipped if the `seconds` that it should take exceed the time that is left.
    """
    if limit.examines(seconds):
        with suppress(Interrupted), driver.until(limit.examination):
            return work()
    limit.cut_short(name)
    return None


def affordable_kind(problem: OrdinaryProblem, limit: TimeLimit) -> UpperKind:
    """Return the problem's kind of upper bound, or a looser one if there is no time for it."""
    if not limit or problem.upper_kind is None:
        return problem.upper_kind
    horizon = problem.horizon
    episode = problem.driver.times.episode_seconds(horizon)

    plays_the_env = isinstance(problem.source, Copies | Replays)

    def has_room(run: LeastWork) -> bool:
        # The time of real episodes is known already, and may rule the run out with no further
        # timing.
        real = run.seconds(horizon, episode) if plays_the_env else REAL_EPISODES * episode
        if not limit.has_room_for(real):
            return False
        path, pay = ((horizon + 1) * each for each in problem.timed_costs())
        if plays_the_env:
            return limit.has_room_for(run.seconds(horizon, max(path, episode), pay))
        return limit.has_room_for(run.seconds(horizon, path, pay) + real)

    if problem.upper_kind != "hindsight" and has_room(INNER_RUN):
        return problem.upper_kind
    return "hindsight" if plays_the_env and has_room(HINDSIGHT_RUN) else None


def within(problem: OrdinaryProblem, limit: TimeLimit) -> OrdinaryProblem:
    """Return a copy of `problem` that fits into `limit`, with a looser bound or fewer dates."""
    limited = _with_pace(problem, replace(problem.pace, limit=limit))
    if (kind := affordable_kind(limited, limit)) is None:
        limited = _live(limited, limit)
    if kind != problem.upper_kind:
        limit.cut_short("the inner samples" if kind else "the upper bound")
        limited.upper_kind = kind
        limited.faults, summary = described(kind, [TIME_IS_SHORT])
        # Every note on the old bound has the words "upper bound", and no longer holds.
        limited.notes = [*summary, *(note for note in limited.notes if "upper bound" not in note)]
    limit.episode_seconds = problem.driver.times.episode_seconds(limited.horizon)
    return limited


def _with_pace(problem: OrdinaryProblem, pace: Pace) -> OrdinaryProblem:
    twin = copy.copy(problem)
    twin.pace = pace
    carry(twin, pace)
    return twin


def _live(problem: OrdinaryProblem, limit: TimeLimit) -> OrdinaryProblem:
    """Return the env as played live, with a horizon that leaves time for enough episodes."""
    driver = problem.driver
    horizon = driver.times.longest_horizon(problem.horizon, limit)
    live = OrdinaryProblem(driver, Replays(driver, horizon, seeded=False), None, problem.pace)
    live.faults, live.notes, live.warnings = problem.faults, problem.notes, [*problem.warnings]
    live.runs_out = problem.runs_out and horizon == problem.horizon
    if horizon < problem.horizon:
        limit.cut_short("the episodes")
        live.notes, live.warnings = (  # what they say of the old horizon no longer holds
            [text for text in texts if "horizon" not in text]
            for texts in (live.notes, live.warnings)
        )
        live.warnings.append(
            f"Episodes of {driver.name} are too long for the time limit, so the policy must stop "
            f"by date {horizon}, and not {problem.horizon}. The value shown is what that policy "
            "earns, but later dates may pay far more. Raise the time limit to include them."
        )
    return live
