"""The one search for the rate of a renewal and the fine of a limit."""

import math
from collections.abc import Callable
from dataclasses import replace

from stopenv.core.prices import Limit, Prices
from stopenv.errors import StopEnvError
from stopenv.longrun.cycles import Outcome

Solver = Callable[[Prices], Outcome]  # of the best rule that it finds at these prices

# An error in a multiplier costs only its square, so these are coarse.
_CLOSE = 2e-3  # the priced value that is taken for 0, in deviations of an episode's reward
_MOST_RATES = 8  # Dinkelbach's method is Newton's, and seldom needs four
_FACTOR, _MOST_FACTORS, _HALVINGS = 4.0, 10, 6  # to bracket the fine, and then to narrow that


def search(solver: Solver, prices: Prices) -> tuple[Prices, Outcome]:
    """The rate at which the priced value is 0, and the least fine at which the limit is kept.

    It starts from the rate of `prices`. If no fine is enough, the outcome shows the least excess.
    """
    low, outcome = _rate(solver, replace(prices, fine=0.0))
    if not prices.limit or outcome.excess <= 0:
        return low, outcome
    # A fine matters once the excess costs about what is at stake.
    fine = prices.fine or (outcome.deviation or abs(outcome.value) or 1.0) / outcome.excess
    nearest = low, outcome
    for _ in range(_MOST_FACTORS):
        high, outcome = _rate(solver, replace(low, fine=fine))
        if outcome.excess <= 0:
            break
        low, fine = high, _FACTOR * fine
        nearest = min(nearest, (high, outcome), key=lambda pair: pair[1].excess)
    else:
        return nearest
    halvings = 0
    for _ in range(_MOST_FACTORS + _HALVINGS):
        fine = math.sqrt(low.fine * high.fine) or high.fine / _FACTOR
        middle, found = _rate(solver, replace(high, fine=fine))
        low, high, outcome = (middle, high, outcome) if found.excess > 0 else (low, middle, found)
        if (halvings := halvings + bool(low.fine)) == _HALVINGS:
            break
    return high, outcome


def _rate(solver: Solver, prices: Prices) -> tuple[Prices, Outcome]:
    """Solve, take the rule's own rate, and repeat."""
    for _ in range(_MOST_RATES):
        outcome = solver(prices)
        if not prices.renews:
            break
        rate = prices.rate + outcome.value / outcome.length
        unit = outcome.deviation / outcome.length or abs(rate) or 1.0
        prices = replace(prices, rate=rate, unit=unit)
        if abs(outcome.value) <= _CLOSE * unit * outcome.length:
            break
    return prices, outcome


def out_of_reach(name: str, limit: Limit, excess: float) -> StopEnvError:
    return StopEnvError(
        f"No policy that was found for {name} keeps the mean of {limit.name!r} at or under "
        f"{limit.most:g}. The least that was reached is {limit.most + excess:.4g}. Raise the limit."
    )
