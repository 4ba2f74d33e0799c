"""What it costs to advance and value one state of a batched problem."""

import math
from collections.abc import Callable

from stopenv.core.budget.pace import STEP
from stopenv.core.process import Process
from stopenv.problems.problem import Problem, Traits
from stopenv.runtime import clock, states
from stopenv.runtime.seeds import Seed

# Measured on the built-in problems. Generic inputs sort and weigh every coordinate, which costs
# more than the step itself.
_SECONDS_PER_STATE, _SECONDS_PER_NUMBER, _SECONDS_PER_GENERIC_NUMBER = 30e-9, 6e-9, 12e-9
_TRIAL_INNER = 4  # Each parent state in a trial batch has so many inner samples.
_FEW_PARENTS = 5  # The first count is this small, since the problem may be very slow.
_MOST_PARENTS, _COUNTED_SECONDS = 255, 0.02  # These limit the size of a second count.
_NOTABLE = 2  # A count under this multiple of the formula is the usual overhead of numpy code.
_GROWTH = 8  # Each timed batch is so many times larger than the last.
# A timing takes enough seconds to outlast noise, but too few to delay a run.
_SHORTEST_TIMING, _LONGEST_TIMING = 5e-3, 0.1
_MOST_NUMBERS = 32_768  # Timed batches stop growing at so many numbers, below those of a solve.


def counted(process: Process, problem: Problem, traits: Traits) -> float:
    """Estimate a step's seconds without a clock, so that they are the same on any machine.

    The estimate is a formula in the size of a state and the number of draws. If the step runs many
    lines of Python, as when it loops over its paths or calls pandas, it is a count of those lines.
    """
    draws = max(_trial_step(process, n)() for n in (1, _FEW_PARENTS)) if process.horizon else 0
    generic = type(problem).features is Problem.features
    each = _SECONDS_PER_GENERIC_NUMBER if generic else _SECONDS_PER_NUMBER
    by_width = _SECONDS_PER_STATE + each * max(process.width, draws)
    formula = traits.step_seconds or by_width
    by_lines = _by_lines(process, formula) if process.horizon else 0.0
    return clock.rounded(by_lines) if by_lines > _NOTABLE * formula else formula


def _by_lines(process: Process, formula: float) -> float:
    """The counted seconds that one more state adds, plus its share of a batch's fixed cost."""
    one, few = (clock.counted_seconds(_trial_step(process, n)) for n in (1, _FEW_PARENTS))
    each = (few - one) / (_TRIAL_INNER * (_FEW_PARENTS - 1))
    # A larger batch tells a loop over paths from a branch that few paths take.
    if each > formula:
        cost = process.pace.for_examining(each, timed(process, each))
        parents = int(min(_COUNTED_SECONDS / (_TRIAL_INNER * cost), _MOST_PARENTS))
        if parents > 2 * _FEW_PARENTS:
            many = clock.counted_seconds(_trial_step(process, parents))
            each = (many - few) / (_TRIAL_INNER * (parents - _FEW_PARENTS))
    return max(each, 0) + one / process.batch_rows


def timed(process: Process, counted: float) -> float:
    """A step's seconds by the clock, on batches that grow until their size shows in their time."""
    pace, parents, before = process.pace, 1, math.inf
    while process.horizon and STEP not in pace.timings:
        seconds, rows = clock.timed_seconds(_trial_step(process, parents)), parents * _TRIAL_INNER
        is_full = rows * max(process.width, 2) >= _MOST_NUMBERS
        has_grown = seconds > max(_SHORTEST_TIMING, before * _GROWTH / 2)
        if is_full or has_grown or max(seconds, rows * counted) > _LONGEST_TIMING:
            pace.keep(STEP, seconds / rows)
        parents, before = _GROWTH * parents, seconds
    return pace.timings.get(STEP, 0.0)


def _trial_step(process: Process, parents: int) -> Callable[[], int]:
    """A function that takes the same first step at every call, and gives its number of draws."""
    from stopenv.sampling.inner import InnerGenerator

    probe, seed = process.again(), Seed(0).child("timing")  # Its steps are not training.
    start, rng = probe.initial(parents, seed.rng("start")), seed.rng("step")
    before = rng.bit_generator.state

    def step() -> int:
        rng.bit_generator.state = before
        generator = InnerGenerator(rng, parents, _TRIAL_INNER, probe.column_major)
        probe.stakes(
            1, probe.consume(0, states.tile(start, _TRIAL_INNER, probe.column_major), generator)
        )
        return generator.dimensions_used

    return step
