"""The check that every nested run passes before it starts."""

import math

from stopenv import limits
from stopenv.effort import step_seconds
from stopenv.errors import StopEnvError
from stopenv.simulator import Simulator

_DEFAULT_SECONDS = 600  # of one core
COUNTED_DEPTH = 64  # past it a count is a floor: the number itself would be too long to work out


def in_words(calls: int) -> str:
    if calls < 10**15:
        return f"{calls:,}"
    exponent = math.floor(math.log10(calls))
    return f"{calls / 10**exponent:.1f}e+{exponent}"


def approve(simulator: Simulator, calls: int, budget: int | None, depth: int) -> None:
    """Refuse a run of more than `budget` simulator calls. A call is one path advanced one date."""
    cost = step_seconds(simulator)
    allowed = int(_DEFAULT_SECONDS / cost) if budget is None else budget
    if calls <= limits.whole("budget", allowed, 0, 10**30) and depth <= COUNTED_DEPTH:
        return
    seconds = calls * round(cost * 1e9) // 10**9
    units = ((31_557_600, "years"), (3_600, "hours"), (1, "seconds"))
    size, unit = next((pair for pair in units if seconds >= 2 * pair[0]), units[-1])
    raise StopEnvError(
        f"This nested run, of depth {depth:,}, needs {'at least ' * (depth > COUNTED_DEPTH)}"
        f"{in_words(calls)} simulator calls (about {in_words(seconds // size)} {unit} on one "
        f"core). The budget is {in_words(allowed)} calls, and depth {COUNTED_DEPTH}. Use the "
        "fitted method, a smaller depth with sample sizes of your own, or a larger budget."
    )
