"""Measuring what an env's steps and stops cost, so that a run can be sized."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stopenv.core.budget.pace import COPIED_STEP, STOP, Pace
from stopenv.environments.ordinary.sources import Copies, Replays, Source
from stopenv.problems.episodic import ENDED
from stopenv.runtime import clock
from stopenv.sampling.rows import RowGenerator

_SECONDS_PER_RESET = 3e-5  # the time to seed a generator, which a count of lines misses
_SECONDS_PER_ROW = 1.5e-6  # the time to gather a step's result into a batch
_DATES = 64  # only so many dates of a long episode are measured
_TIMED_STEPS, _TIMED_STOPS = 32, 4  # enough to outweigh the setting up of a generator
_COUNTED_SECONDS, _MOST_DOUBLINGS = 0.03, 7  # bounds on the episodes whose lines are counted
_COUNTED_STOPS = 37  # a prime, so that the sampled stops fall on all dates


class FoundCosts(NamedTuple):
    """The seconds that one date of a path takes: for its step, and for all its ways to stop.

    `counted` comes from lines of Python, and `timed` from the clock. Both are means over a few
    paths, so episodes that end early count for less.
    """

    counted: tuple[float, float]
    timed: tuple[float, float]


def find_costs(source: Source, pace: Pace) -> FoundCosts:
    """Measure the costs of the env's steps and stops, by a count of lines and by the clock.

    The env does the same work whether or not timings are given, since it may count its episodes.
    """
    if pace.limit and isinstance(source, Replays):
        return _forecast(source)
    dates = min(source.horizon + 1, _DATES) if isinstance(source, Copies) else source.horizon + 1
    handles: list[Any] = []

    def walk(episodes: int) -> None:
        rows = RowGenerator(np.random.default_rng(0), episodes * dates)
        handles.clear()
        for i in range(episodes):
            handle, row = source.start(rows.at(i * dates))
            for t in range(1, dates + 1):
                handles.append(handle)
                if t < dates:
                    handle, row = source.advance(handle, row, rows.at(i * dates + t))
                if row[ENDED]:
                    break

    def stop(places: list[Any]) -> None:
        rows = RowGenerator(np.random.default_rng(0), len(places))
        for action in source.driver.stops:
            for i, handle in enumerate(places):
                source.pay(handle, action, rows.at(i))

    with source.session(0):
        first = clock.counted_seconds(partial(walk, 1))
        length = len(handles)
        seconds = clock.timed_seconds(partial(walk, math.ceil(_TIMED_STEPS / length)))
        timed_step = pace.keep(COPIED_STEP, seconds / len(handles))
        few = handles[:: 1 + len(handles) // _TIMED_STOPS]
        timed_stop = pace.keep(STOP, clock.timed_seconds(partial(stop, few)) / len(few))

        episode = length * pace.for_examining(first / length, timed_step)
        n = 2 ** int(np.clip(np.log2(_COUNTED_SECONDS / episode), 0, _MOST_DOUBLINGS))
        walking = clock.rounded(clock.counted_seconds(partial(walk, n)) + n * _SECONDS_PER_RESET)
        sampled = handles[:: 1 + len(handles) // _COUNTED_STOPS]
        stopping = clock.rounded(clock.counted_seconds(partial(stop, sampled))) / len(sampled)
    running = len(handles) / (n * dates)
    crowding = pace.limit.crowding()  # timings leave it out, but it counts towards a time limit
    return FoundCosts(
        (walking / (n * dates) + _SECONDS_PER_ROW, stopping * running),
        (timed_step * running * crowding, timed_stop * running * crowding),
    )


def _forecast(source: Replays) -> FoundCosts:
    """Estimate the costs from the episodes so far, since timing replays could use up the limit."""
    times, dates = source.driver.times, source.horizon + 1
    step = times.episode_seconds(source.horizon) / dates + _SECONDS_PER_ROW
    costs = step, len(source.driver.stops) * times.replay_seconds(source.horizon) / dates
    return FoundCosts(costs, costs)
