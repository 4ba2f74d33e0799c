"""The check that a nested simulation is affordable, made before it starts."""

import math

from stopenv.core.budget.effort import affordable_steps, step_seconds
from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.runtime import limits

_DEFAULT_SECONDS = 600  # the default budget, in seconds of one core


class OverBudget(StopEnvError):
    """A run that would need more simulator calls than its budget allows."""

    need = ""  # the message without its advice


def in_words(calls: int) -> str:
    """A count as text, in scientific notation if it is huge. It may be too large for a float."""
    if calls < 10**15:
        return f"{calls:,}"
    exponent = math.floor(math.log10(calls))
    return f"{calls / 10**exponent:.1f}e+{exponent}"


def checked_budget(budget: int) -> int:
    return limits.whole("budget", budget, 0, 10**30)


def approve(
    process: Process, calls: int, budget: int | None, what: str, at_least: bool = False
) -> None:
    """Refuse a run of more than `budget` simulator calls. A call is one path advanced one date."""
    cost, allowed = step_seconds(process), budget
    if allowed is None:
        steps = affordable_steps(process, _DEFAULT_SECONDS, calls)
        cost, allowed = _DEFAULT_SECONDS / steps, int(steps)
    if calls <= checked_budget(allowed):
        return
    seconds = calls * round(cost * 1e9) // 10**9
    units = ((31_557_600, "years"), (3_600, "hours"), (1, "seconds"))
    size, unit = next((pair for pair in units if seconds >= 2 * pair[0]), units[-1])
    need = (
        f"{what} needs {'at least ' * at_least}{in_words(calls)} simulator calls (about "
        f"{in_words(seconds // size)} {unit} on one core). The budget is {in_words(allowed)} calls."
    )
    error = OverBudget(
        f"{need} Use fewer paths or inner samples, a larger budget, or the fitted method."
    )
    error.need = need
    raise error
