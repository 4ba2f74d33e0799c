"""From an effort to sample sizes, cut down where a problem is long, wide or slow."""

import math
from dataclasses import replace
from typing import Literal, TypeAlias

from stopenv.core.budget.pace import PATIENCE
from stopenv.core.budget.sizes import FEWEST, PATHS, Sizes
from stopenv.core.process import Costs, Process
from stopenv.errors import unknown

Effort: TypeAlias = Literal["low", "medium", "high"]

# Work relative to the default, and the most processor seconds that a solve may plan for.
_LEVELS = {"low": (1 / 8, 6.0), "medium": (1.0, 32.0), "high": (24.0, 100.0)}
LEADERS = 3  # the most regressions at one date, however many modes there are
_SEVERAL_SHARE = 0.5  # with several modes, the rest of the time is for more regressions and a pilot
_GROWTH_SECONDS = 24.0  # the time for a second, larger fit at the default effort
_RECORDED_ROWS = 4_000_000  # the most rows of a log to train on at the default effort
_TRAINING_ENTRIES = 160_000_000  # the numbers that training paths may hold, about 1.3 GB
_HELD_TABLES = 10  # the arrays of shape (modes, paths) that the fit of one date holds
_WORTH_TIMING = 2  # a timed cost replaces the counted one only if it is this many times as high
# The measured time to value one state: for each regression, each mode and each row of rewards.
_SECONDS_PER_LEADER, _SECONDS_PER_MODE, _SECONDS_PER_ROW = 1.2e-8, 2e-9, 3e-9


def checked_effort(effort: str) -> Effort:
    if not isinstance(effort, str) or effort not in _LEVELS:
        raise unknown("effort", effort, _LEVELS)
    return effort  # type: ignore[return-value]


def scale(effort: Effort) -> float:
    """The work relative to the default."""
    return _LEVELS[effort][0]


def allowance(effort: Effort) -> float:
    """The processor seconds that one piece of work may plan for."""
    return _LEVELS[effort][1]


def plan(
    process: Process, effort: Effort, most: float = math.inf, seconds: float = math.inf
) -> Sizes:
    """The sizes of an effort, at a scale up to `most`, cut down to fit in time and memory.

    The time is the effort's, or `seconds` if those are fewer.
    """
    return _plan(process, effort, most, costs(process), seconds)


def _planned_seconds(process: Process, effort: Effort) -> float:
    """The part of the effort's time that the fit and its evaluation get."""
    seconds = allowance(effort) * process.workload.share
    return seconds * (_SEVERAL_SHARE if process.graph.modes > 1 else 1)


def _plan(
    process: Process, effort: Effort, most: float, each: Costs, seconds: float = math.inf
) -> Sizes:
    scale, dates = min(most, _LEVELS[effort][0]), process.horizon + 1
    seconds = min(seconds, _planned_seconds(process, effort))
    most_paths = most_training_paths(process)
    if episodes := process.workload.episodes:
        n = min(episodes[0], int(_RECORDED_ROWS * scale**0.7 / dates), most_paths // 2)
        return Sizes(max(n, 2), 0, Sizes.at(scale).hinges, 5, episodes[1], 0)
    if not process.continues:  # all the work goes into paths, and only scoring needs rewards
        sizes, (step, reward) = Sizes.at(scale), each
        paths = min(4 * sizes.paths, 0.4 * seconds / (dates * step), most_paths)
        scored = min(4 * sizes.evaluation_paths, 0.6 * seconds / (dates * (step + reward)))
        hinges = Sizes.at(min(scale, (paths / PATHS) ** 2)).hinges
        return Sizes(
            max(int(paths), FEWEST), 0, hinges, sizes.iterations, max(int(scored), FEWEST), 0
        )
    growth = _GROWTH_SECONDS * scale * (scale >= 1 and process.hides_nothing)
    wanted = scale
    while True:
        sizes = Sizes.at(scale)
        if not process.hides_nothing:
            sizes = sizes.thinned()
        left = seconds - sizes.seconds(dates, *_valued(process, each))
        if (left >= 0 and sizes.paths <= most_paths) or sizes.paths <= FEWEST:
            if process.workload.is_python and process.hides_nothing:
                if scale < wanted and left > 0:  # a halving of the inner samples frees much time
                    sizes, left = sizes.times(min(seconds / (seconds - left), 2), most_paths), 0
                sizes = sizes.with_more_training().with_enough_inner(each[1] / each[0])
            if process.graph.is_endless and scale < wanted:  # its window is long
                sizes = sizes.deepened()
            if process.workload.outcomes:
                sizes = sizes.for_listed(process.workload.outcomes)
            if process.graph.modes > 1 and not process.workload.is_python:
                sizes = replace(sizes, hinges=_shared_hinges(wanted, dates, each, seconds))
            # At high effort growth has an allowance of its own.
            return replace(sizes, growth=min(growth, seconds if effort == "high" else max(left, 0)))
        scale *= 0.9


def _shared_hinges(scale: float, dates: int, each: Costs, seconds: float) -> int:
    """The hinges that one mode could afford. All modes share them, so more modes cost none."""
    while (sizes := Sizes.at(scale)).seconds(dates, *each) > seconds and sizes.paths > FEWEST:
        scale *= 0.9
    return sizes.hinges


def most_training_paths(process: Process) -> int:
    one_date = _HELD_TABLES * (process.graph.modes + process.graph.rows - 2)
    return _TRAINING_ENTRIES // ((process.horizon + 1) * (process.width + 5) + one_date)


def step_seconds(process: Process) -> float:
    """The processor time to advance one state and value it."""
    return sum(valued_costs(process))


def path_costs(process: Process) -> Costs:
    """The seconds to draw one whole path, and to find all its rewards."""
    step, reward = costs(process)
    return (process.horizon + 1) * step, (process.horizon + 1) * reward


def valued_costs(process: Process) -> Costs:
    return _valued(process, costs(process))


def _valued(process: Process, each: Costs) -> Costs:
    """The costs `each`, plus that of valuing every mode of the graph."""
    (step, reward), graph = each, process.graph
    if graph.modes > 1:
        step += (
            min(graph.choosing_modes, LEADERS) * _SECONDS_PER_LEADER
            + graph.modes * _SECONDS_PER_MODE
        )
        step += (graph.rows - 1) * _SECONDS_PER_ROW
    return step, reward


def costs(process: Process) -> Costs:
    """The seconds of one step and of one reward, with which every sample size is planned.

    Work that has no effort of its own settles them at low effort.
    """
    return process.plain.costs or settle_costs(process.plain, "low")


def settle_costs(plain: Process, effort: Effort, patience: float = PATIENCE) -> Costs:
    """Fix the `costs` of a run. They are counted, so that a seed fixes the numbers anywhere.

    They are timed only if the counted plan would take over `patience` times the effort's time.
    """
    patience = 0 if plain.pace.limit else patience  # under a time limit only the clock counts
    counted = plain.costs = plain.counted_costs()
    timed, sizes = _timed(plain, counted), _plan(plain, effort, math.inf, counted)
    hoped, real = (sizes.seconds(plain.horizon + 1, *each) for each in (counted, timed))
    if real > max(patience * _planned_seconds(plain, effort), _WORTH_TIMING * hoped):
        plain.costs, plain.pace.set_sizes = timed, True
    return plain.costs


def affordable_steps(process: Process, seconds: float, wanted: float = math.inf) -> float:
    """The steps that fit in `seconds`, for work outside the plan that needs `wanted` steps.

    As in `settle_costs`, the cost is counted unless the work would then overrun its time badly.
    """
    plain, steps = process.plain, seconds / step_seconds(process)
    timed = sum(_timed(plain, costs(plain)))
    if min(steps, wanted) * timed <= PATIENCE * seconds:
        return steps
    plain.pace.set_sizes = True
    return seconds / timed


def _timed(plain: Process, counted: Costs) -> Costs:
    """The timed costs, but at least the `counted`, which include stopenv's work on a state."""
    step, reward = plain.timed_costs(counted)
    return max(step, counted[0]), max(reward, counted[1])
