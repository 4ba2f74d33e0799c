"""A horizon for the cycles of a renewal: the date after which more dates do not raise the rate."""

import math

import numpy as np

from stopenv.environments.ordinary.batching import OrdinaryProblem, peek
from stopenv.environments.ordinary.findings import SET_CYCLE_HORIZON
from stopenv.environments.ordinary.horizon import LONGEST, affordable_paths, last_paying
from stopenv.problems.episodic import ENDED
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed

_FIRST, _SHORTEST = 16, 8  # the first horizon that is tried, and the shortest that is chosen
_NEGLIGIBLE = 0.001  # later dates are dropped if they add at most this share of a cycle's gain
_SAFETY = 1.5  # the horizon is this many times the last date that pays
_AGES = 2  # the horizon is also at least this many times the best fixed age of renewal
_LIVE_AGES = 4  # the same for an env that is played live, where nothing else is known


def choose_cycle_horizon(problem: OrdinaryProblem, longest: int, seed: Seed) -> str:
    """Set the horizon of `problem`, at most `longest`, and return a note that says so."""
    source, most = problem.source, min(longest, LONGEST)
    find = _needed_in_hindsight if problem.upper_kind else _needed_live
    source.horizon = min(_FIRST, most)
    while (needed := find(problem, seed.rng(source.horizon))) > source.horizon < most:
        source.horizon = min(2 * source.horizon, most)
    source.horizon = min(max(needed, _SHORTEST), most)
    reason = "longer cycles add next to nothing"
    if needed > most:
        reason = "stopenv does not try longer cycles, which may pay more"
    return f"A renewal is forced at date {source.horizon}, since {reason}. {SET_CYCLE_HORIZON}"


def _needed_in_hindsight(problem: OrdinaryProblem, rng: np.random.Generator) -> int:
    """Return the horizon that the best stops in hindsight need, if each date is charged a rate.

    The charge is the rate of the best fixed age. That is below the optimal rate, so the result errs
    towards longer cycles.
    """
    process, head = Simulator(problem), int(problem.driver.stops_take_a_step)
    path = process.path(affordable_paths(problem, sum(problem.examination_costs())), rng)
    runs = np.array([state.seen[:, ENDED] == 0 for state in path])
    first = 1 - head  # a cycle needs some length
    lengths = (np.cumsum(runs, axis=0) - first * runs)[first:]
    rewards = np.array([process.reward(*step) for step in enumerate(path)])[first:]
    rates = rewards.mean(axis=1) / lengths.mean(axis=1)
    paying = first + last_paying(rewards - rates.max() * lengths, _NEGLIGIBLE)
    return max(math.ceil(_SAFETY * paying) + 2, _AGES * (first + int(rates.argmax())))


def _needed_live(problem: OrdinaryProblem, rng: np.random.Generator) -> int:
    """Return a multiple of the best of a few fixed ages. A live episode can try only one stop."""
    driver, n = problem.driver, affordable_paths(problem, 2 * problem.examination_costs()[0])
    ages = [problem.horizon >> halvings for halvings in range(problem.horizon.bit_length())][::-1]
    rates = []
    with driver.real(peek(rng)) as restart:
        for age in ages:
            played = [driver.play(driver.env, restart(None), age) for _ in range(n)]
            stops = sum(not episode.rows[-1][ENDED] for episode in played)
            steps = sum(len(e.rows) - 1 for e in played) + driver.stops_take_a_step * stops
            rates.append(sum(episode.total for episode in played) / steps)
    return _LIVE_AGES * ages[int(np.argmax(rates))]
