"""Choosing a simulator that conditions on the observations, for an env that hides state.

A table is tried first, since it is exact and quick to sample. Redraws come next. Each is valid by
construction, and its episodes are also compared with those that were checked against the real env.
"""

import copy
from contextlib import suppress
from functools import partial

import numpy as np

from stopenv.core.budget.sizes import FEWEST
from stopenv.core.process import UpperKind
from stopenv.environments.conditioned.redrawn import (
    RedrawnProblem,
    redraws_of,
    stops_read_unshown_draws,
)
from stopenv.environments.conditioned.supply import Unsupplied
from stopenv.environments.conditioned.tabulated import problem_of
from stopenv.environments.conditioned.tabulating import TooLarge, tabulate
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.copying import Copier
from stopenv.environments.ordinary.fidelity import compared_dates
from stopenv.environments.ordinary.findings import KEEP_A_BELIEF, Examined, Finding
from stopenv.environments.ordinary.sources import Copies, stopping_is_random
from stopenv.information import table as tables
from stopenv.information.table import CHANCES, SIGNAL, Table
from stopenv.problems.episodic import ENDED
from stopenv.problems.simulator import Simulator
from stopenv.runtime import evidence
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.setbacks import is_ours

# The time that each search may take, in counted seconds. The search for a table is quick if nothing
# seems to be hidden.
_TABLE_SECONDS, _QUICK_TABLE_SECONDS, _SCHEDULE_SECONDS, _CHECK_SECONDS = 8.0, 1.0, 1.5, 0.5
_CHECKED = (30, 300)  # the fewest and the most episodes whose distributions are compared
# The paths that show how long episodes last, and the stops that are tested for randomness.
_FEW_PATHS, _STOPS_TRIED = 12, 150
_LEAST_PATHS = 8 * FEWEST  # the size of the smallest solve, counting inner samples as paths
_LONGEST_SECONDS = 40.0  # redraws are not used if the smallest solve would take longer
# How many trials a random stop is averaged over, with a tight and a loose bound.
_TRIALS, _LOOSE_TRIALS = 32, 4
_NEGLIGIBLE = 1e-6  # a longer horizon must add more than this share of the range of rewards
_OUR_FAULT = (
    "stopenv itself failed in its search for a tighter upper bound ({cause:.200}). The bound that "
    "it gives is still valid. Please report this as a bug."
)
_REDRAWS = (
    "The state of {name} holds random draws that it has not yet revealed. The upper bound comes "
    "from simulated futures in which stopenv resamples those draws."
)
_RARE_IN_A_STOP = (
    "A rare outcome of a random draw in {name}.reset changes the reward for stopping, and shows in "
    "no observation. stopenv cannot oversample that outcome, so the interval may miss its effect. "
    "Have the env pay the expected reward instead."
)
_TABLE = (
    "{name} has few enough states that stopenv listed them all, with their exact transition "
    "probabilities. The upper bound comes from that model, given what an agent has observed."
)


def conditioned(
    problem: OrdinaryProblem, findings: list[Finding], longest: int, seed: Seed
) -> Examined:
    """Return the problem with the tightest bound that the env allows, and what still loosens it.

    Both methods are also tried where the probe found nothing hidden, since they find causes that
    are too rare for its samples. `problem` stays valid if this is interrupted. A table may extend
    the horizon up to `longest`.
    """
    if not (copies := _independent_copies(problem)):
        return problem, findings
    for method in (partial(_by_a_table, longest), _by_redraws):
        try:
            if (found := method(problem, copies, seed)) and _same_distribution(
                found[0], problem, seed
            ):
                better, remaining = found
                better.warnings, better.runs_out = problem.warnings, problem.runs_out
                better.is_portable = problem.is_portable
                return better, remaining
        except (Unsupplied, TooLarge):
            pass
        except Exception as error:  # the env may refuse our generators in any way
            if is_ours(error):
                problem.warnings.append(_OUR_FAULT.format(cause=f"{type(error).__name__}: {error}"))
    return problem, findings


def _independent_copies(problem: OrdinaryProblem) -> Copies | None:
    """Return copies whose every `reset` starts an independent episode, if the env allows them."""
    source, driver = problem.source, problem.driver
    if problem.upper_kind is None or driver.repeats_unseeded:
        return None
    if isinstance(source, Copies):
        return None if source.played_out or source.copier.clones_itself else source
    copier = Copier(driver)
    copier.share_obstacles(driver.env)
    with suppress(Exception):
        copies = Copies(driver, copier, problem.horizon)
        copies.can_step = False
        return None if copier.clones_itself else copies
    return None


def _by_a_table(
    longest: int, problem: OrdinaryProblem, copies: Copies, seed: Seed
) -> Examined | None:
    if not copies.can_step:
        return None
    seconds = _QUICK_TABLE_SECONDS if problem.reward_is_settled else _TABLE_SECONDS
    runs = seconds / _step_seconds(problem, seed)
    tabulated = tabulate(copies, runs, seed.rng("stops"))
    if problem.reward_is_settled and not tables.hides_a_state(tabulated.table):
        return None
    if _replays_a_data_set(tabulated.table, seed.rng("heart")):
        return None
    better = problem_of(copies, tabulated, problem.pace, seed)
    # The horizon was chosen from samples. An exact table tells whether later dates still pay.
    with suppress(TooLarge):
        while better.reward_is_settled and better.horizon < longest:
            copies = copy.copy(copies)
            copies.horizon = min(2 * copies.horizon, longest)
            longer = problem_of(
                copies, tabulate(copies, runs, seed.rng("stops")), problem.pace, seed
            )
            if longer.value - better.value <= _NEGLIGIBLE * better.averaged_range:
                break
            better = longer
    better.trials, better.notes = _TRIALS, [_TABLE.format(name=problem.driver.name)]
    return better, []


def _replays_a_data_set(table: Table, rng: np.random.Generator) -> bool:
    """Whether steps draw nothing, and most episodes can be identified by their midpoint.

    That is the case if each episode is a row of a data set. The table's policy would only look the
    row up, and would be useless on new data.
    """
    if np.diff(table.edge_starts)[1:].max(initial=0) > 1:
        return False
    beliefs, running, known = tables.root(table, _CHECKED[1]), [], []
    for _ in range(len(table.date_starts) - 2):
        beliefs = tables.drawn(table, beliefs, rng.random(len(beliefs)))
        running.append(table.signals[beliefs[:, SIGNAL].astype(int), ENDED] == 0)
        known.append(running[-1] & (beliefs[:, CHANCES:].max(axis=1) == 1))
    return bool(np.mean(2 * np.sum(known, axis=0) > np.sum(running, axis=0)) > 0.5)


def _by_redraws(problem: OrdinaryProblem, copies: Copies, seed: Seed) -> Examined | None:
    if _is_too_slow(problem):
        return None
    episodes = _SCHEDULE_SECONDS / _path_seconds(problem)
    seems_observed = problem.upper_kind == "observed"
    if not (found := redraws_of(copies, problem.horizon, episodes, seed, seems_observed)):
        return None
    source, hides_nothing = found
    if not hides_nothing and problem.upper_kind == "informed":  # copies are as tight, and quicker
        return None
    kind: UpperKind = "observed" if hides_nothing else "informed"
    better = RedrawnProblem(problem.driver, source, kind, problem.pace)
    better.entries_held = problem.entries_held + len(source.schedule.dates)
    better.count_draws(_FEW_PATHS)
    source.redraws_for_stops = is_random = _has_a_random_stop(better, seed.rng("stopping"))
    better.reward_is_settled = hides_nothing and not is_random
    better.trials = (_TRIALS if hides_nothing else _LOOSE_TRIALS) if is_random else 1
    name = problem.driver.name
    if not is_random and stops_read_unshown_draws(source, seed.rng("extremes")):
        problem.warnings.append(_RARE_IN_A_STOP.format(name=name))
    if not (source.has_later_draws or (is_random and hides_nothing)) or _is_too_slow(better):
        return None
    if hides_nothing:
        better.notes = [_REDRAWS.format(name=name)]
        return better, []
    cause = (
        f"{name} holds state that its observations do not show, even after stopenv resamples the "
        "random draws of its `reset`"
    )
    return better, [Finding(cause, KEEP_A_BELIEF)]


def _path_seconds(problem: OrdinaryProblem) -> float:
    return (problem.horizon + 1) * problem.examination_costs()[0]


def _is_too_slow(problem: OrdinaryProblem) -> bool:
    return _path_seconds(problem) * _LEAST_PATHS > _LONGEST_SECONDS


def _paths(problem: OrdinaryProblem, n: int, rng: np.random.Generator) -> list[State]:
    return Simulator(problem).path(n, rng)


def _step_seconds(problem: OrdinaryProblem, seed: Seed) -> float:
    """The cost of one step of an episode that is still running."""
    path = _paths(problem, _FEW_PATHS, seed.rng("lengths"))
    return problem.examination_costs()[0] / np.mean([s.seen[:, ENDED] == 0 for s in path])


def _has_a_random_stop(problem: OrdinaryProblem, rng: np.random.Generator) -> bool:
    path = _paths(problem, _FEW_PATHS, rng)
    handles = [place.handle for state in path for place in state.places if not place.row[ENDED]]
    return stopping_is_random(problem.source, handles[:: 1 + len(handles) // _STOPS_TRIED], rng)


def _same_distribution(better: OrdinaryProblem, problem: OrdinaryProblem, seed: Seed) -> bool:
    """Whether no test can tell the observations and rewards of the two problems apart."""
    cost = max((problem.horizon + 1) * better.costs()[0], _path_seconds(problem))
    n, dates = int(np.clip(_CHECK_SECONDS / cost, *_CHECKED)), compared_dates(problem.horizon)

    def sample(each: OrdinaryProblem, name: str) -> Array:
        path = _paths(each, n, seed.rng("law", name))
        return np.hstack([path[t].seen for t in dates])

    return not evidence.laws_differ(sample(better, "new"), sample(problem, "old"))
