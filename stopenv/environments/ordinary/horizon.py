"""Choosing a horizon for an env that has none: the date after which more dates add no value."""

import math

import numpy as np

from stopenv.core.process import REWARD
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.findings import SET_HORIZON
from stopenv.environments.ordinary.sources import Copies
from stopenv.information.learning import as_agents_see_it
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

_SECONDS = 1.0  # the time that each sample of paths may take
_NEGLIGIBLE = 0.005  # later dates are dropped if they add at most this share of the whole gain
_SAFETY = 1.5  # the horizon is this many times the last date that pays
LONGEST = 256  # the longest horizon that is chosen
_SHORTEST, _SHORTEST_HIDDEN = 8, 32  # the shortest, and the same where rewards are estimated
# The fewest and the most paths in a sample. The fewest very likely include a kind of episode whose
# probability is 5%.
_PATHS = (60, 2_000)
_LONG = "has no `horizon` attribute or time limit, and its episodes can be long."
_FOR_THAT = f"the results are for that horizon. {SET_HORIZON}"


def choose_horizon(problem: OrdinaryProblem, longest: int, seed: Seed) -> str:
    """Set the horizon of `problem`, at most `longest`, and return a note that says so.

    A date pays if it still adds to the best reward in hindsight. If something is hidden, a date can
    also pay through what it reveals, so the same test is applied to an agent's estimate of the
    reward.
    """
    source, most = problem.source, min(longest, LONGEST)
    source.horizon = longest
    needed = paths = 0
    if isinstance(source, Copies):
        process = Simulator(problem)
        paths = affordable_paths(problem, sum(problem.examination_costs()))
        path = process.path(paths, seed.rng("hindsight"))
        needed = last_paying(np.array([process.reward(*step) for step in enumerate(path)]))
    source.horizon = min(max(math.ceil(_SAFETY * needed) + 2, _SHORTEST), most)
    while not problem.reward_is_settled and needed * _SAFETY < most:
        source.horizon = min(max(source.horizon, _SHORTEST_HIDDEN), most)
        observed = as_agents_see_it(Simulator(problem), "low", seed, Workers())
        paths = affordable_paths(problem, problem.examination_costs()[0])
        shown = observed.observations(paths, seed.rng("estimates"))
        needed = max(needed, last_paying(shown[..., REWARD]))
        if needed * _SAFETY <= source.horizon:
            break
        source.horizon = min(2 * source.horizon, most)
    if needed * _SAFETY > most:
        return cut_horizon(problem, source.horizon)
    return (
        f"{problem.driver.name} {_LONG} Dates after {source.horizon} add next to nothing in "
        f"{paths:,} episodes, so {_FOR_THAT}"
    )


def about_a_moved_horizon(problem: OrdinaryProblem) -> str:
    """Return the note on a horizon that an exact table has extended."""
    name, date = problem.driver.name, problem.horizon
    return f"{name} {_LONG} Dates up to {date} add to its exact value, so {_FOR_THAT}"


def cut_horizon(problem: OrdinaryProblem, date: int) -> str:
    """Set a horizon after which dates may still pay, add a warning, and return a note."""
    problem.source.horizon = horizon = min(date, LONGEST)
    problem.warnings.append(f"Dates after {horizon} may well pay more, but {_FOR_THAT}")
    return f"{problem.driver.name} {_LONG} The policy must stop by date {horizon}, so {_FOR_THAT}"


def least_seconds(problem: OrdinaryProblem, longest: int) -> float:
    """About the least time that `choose_horizon` takes."""
    if isinstance(problem.source, Copies):  # each date takes a step and a stop
        return 2 * _PATHS[0] * problem.driver.times.episode_seconds(longest)
    return 2 * _PATHS[0] * problem.driver.times.episode_seconds(_SHORTEST_HIDDEN)


def affordable_paths(problem: OrdinaryProblem, cost: float) -> int:
    """The size of a sample of whole paths, each of whose dates takes `cost` seconds."""
    return int(np.clip(_SECONDS / (cost * (problem.horizon + 1)), *_PATHS))


def last_paying(rewards: Array, negligible: float = _NEGLIGIBLE) -> int:
    """Return the date after which the running maximum of `rewards`, (dates, n), gains little."""
    best = np.maximum.accumulate(rewards, axis=0).mean(axis=1)
    return int(np.argmax(best[-1] - best <= negligible * (best[-1] - best[0])))
