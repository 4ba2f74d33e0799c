"""From a problem as it is stated to the one that agents train on: with a window, and prices."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stopenv.core.budget import effort as efforts
from stopenv.core.budget.effort import Effort
from stopenv.core.budget.sizes import FEWEST
from stopenv.longrun import growth, multipliers
from stopenv.longrun.cycles import Cycles, Outcome
from stopenv.longrun.dated import DatedSolver
from stopenv.longrun.fixed_point import FixedPoint
from stopenv.longrun.occupation import unusual_states, usual_states
from stopenv.longrun.rough_rule import RoughRule
from stopenv.longrun.steady import SteadySolver
from stopenv.problems.simulator import Simulator
from stopenv.regression.least_squares import Regression
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.plan import SamplingPlan

_PATHS = {"low": 4_096, "medium": 8_192, "high": 32_768}  # the most episodes of the search
_ENTRIES = 16_000_000  # the numbers that those may hold
_SHARE = 0.1  # the share of the effort's time that drawing them may take
_HINGES, _ITERATIONS = 6, 2  # the regression is small, since a rough rule is enough for the prices
_STATES, _INNER, _STEADY_HINGES = 2_048, 32, 10  # the sizes of the rough fit with no horizon
_STATES_PER_DATE = 4  # the fewest states of that fit for each date of the window
_LATE = 0.005  # with no discount, the share of episodes that may pass the middle of the window
# With a discount, the dates after the window have no control variate. They may make up this share
# of the plain variance in a window of `_USUAL_DATES`. The share that is allowed grows as the cube
# of the window's length, since a longer window leaves time for fewer paths.
_UNCONTROLLED, _USUAL_DATES = 1e-6, 40


def settled(
    process: Simulator, sampling: SamplingPlan, effort: Effort, seed: Seed, workers: Workers
) -> tuple[Simulator, RoughRule | None]:
    """Give `process` its window and prices. Also return the rough rule, if it has a horizon.

    `process` is the problem as agents see it, and carries the limit if there is one.
    """
    rule = None
    if process.is_endless:
        process = _windowed(process, sampling, effort, seed, workers)
    else:
        cycles = Cycles.drawn(process, _paths(process, effort), sampling, seed.rng("cycles"))
        regression = Regression(_HINGES, _ITERATIONS, seed.rng("hinges"), workers)
        solver = DatedSolver(process, cycles, regression)
        start = replace(process.prices, rate=solver.first_rate() if process.prices.renews else 0.0)
        prices, outcome = multipliers.search(solver.outcome, start)
        _require_within_reach(process, cycles, outcome)
        process, rule = process.priced(prices), solver.rule
    return process, rule


def _require_within_reach(process: Simulator, cycles: Cycles, outcome: Outcome) -> None:
    """Refuse a limit that neither the rule that was found nor any fixed age keeps.

    Fixed ages are tried since under renewal a fine that cannot be escaped favours long cycles, so
    the search may miss a rule that keeps the limit.
    """
    if (limit := process.prices.limit) and outcome.excess > 0:
        by_age = (
            float(np.average(cycles.excess[at], weights=cycles.weights[at]))
            for at in cycles.fixed_ages(process.first_stop)
        )
        if (least := min(outcome.excess, *by_age)) > 0:
            raise multipliers.out_of_reach(process.name, limit, least, cycles.excess.shape[1])


def _paths(process: Simulator, effort: Effort) -> int:
    by_time = _SHARE * efforts.allowance(effort) / sum(efforts.path_costs(process))
    by_memory = _ENTRIES / ((process.horizon + 1) * (3 * process.width + 12))
    most = process.workload.episodes[0] if process.workload.episodes else _PATHS[effort]
    return int(min(max(min(by_time, by_memory), 4 * FEWEST), most, _PATHS["high"]))


def _windowed(
    process: Simulator, sampling: SamplingPlan, effort: Effort, seed: Seed, workers: Workers
) -> Simulator:
    """Double the window until the rule stops nearly all episodes, or the rest hardly count."""
    found = growth.survey(process, seed.rng("survey"))
    process = process.priced(replace(process.prices, rate=found.rate))
    dates = found.dates
    if not process.graph.is_one_stop:  # its episodes need not end, so a rule would not help
        if not found.fading:  # a rule needs more dates than hindsight does
            dates = min(2 * dates, growth.LONGEST)
        while found.fading and not _is_enough(dates, (1 - found.fading) ** (2 * dates)):
            dates *= 2
        most = limits.EDGES // process.graph.edges(0).targets.size - 1
        return process.windowed(min(dates, most), found.fading)
    first = process.windowed(process.horizon, found.fading)  # `sampling` was planned for this
    further = unusual_states(first, sampling, _STATES // 4, seed.rng("further"))
    fit: Callable[..., Any] | None = None
    while True:
        process, rng = process.windowed(dates, found.fading), seed.rng("window", dates)
        # An error in the values adds up over a cycle, so a longer one needs more states.
        usual = usual_states(process, fit, max(_STATES, _STATES_PER_DATE * dates), rng)
        regression = Regression(_STEADY_HINGES, 2 * _ITERATIONS, rng, workers)
        parents = states.concatenate([usual, *further])
        model = FixedPoint(process, parents, states.count(usual), _INNER, sampling, regression, rng)
        cycles = Cycles.drawn(process, _paths(process, effort) // 2, None, rng)
        solver = SteadySolver(process, cycles, model, fit)
        prices, outcome = multipliers.search(solver.outcome, process.prices)
        process, fit = process.priced(prices), solver.fit
        if found.fading:
            is_enough = _is_enough(dates, float(np.mean(solver.reach[-1] ** 2)))
        else:
            is_enough = bool(np.mean(solver.reach[dates // 2] > 0) <= _LATE)
        if is_enough or 2 * dates > growth.LONGEST:
            _require_within_reach(process, cycles, outcome)
            return process
        dates = 2 * dates


def _is_enough(dates: int, uncontrolled: float) -> bool:
    return bool(
        uncontrolled <= _UNCONTROLLED * (dates / _USUAL_DATES) ** 3 or 2 * dates > growth.LONGEST
    )
