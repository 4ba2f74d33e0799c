"""The search for the Lagrange multipliers: the rate of a renewal, and the fine of a limit."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from stopenv.core.prices import Limit, Prices
from stopenv.errors import StopEnvError
from stopenv.longrun.cycles import Outcome

Solver = Callable[[Prices], Outcome]  # gives the outcome of the best rule that it finds at prices

# The loss from an error in a multiplier is of second order, so these are coarse.
_CLOSE = 2e-3  # a change of rate that ends the search, in the rate's `unit`
_MOST_RATES = 8  # Dinkelbach's method is Newton's method, and seldom needs four steps
_FACTOR, _MOST_FACTORS, _HALVINGS = 4.0, 10, 6  # to bracket the fine, and then to narrow that


def search(solver: Solver, prices: Prices) -> tuple[Prices, Outcome]:
    """The rate at which the priced value is 0, and the least fine at which the limit is kept.

    It starts from the rate of `prices`. If no fine is enough, the outcome shows the least excess.
    """
    rate = partial(_rate, solver, [])
    low, outcome = rate(replace(prices, fine=0.0))
    if not prices.limit or outcome.excess <= 0:
        return low, outcome
    # A fine matters once the excess costs about what is at stake.
    fine = (outcome.deviation or 1.0) / outcome.excess
    nearest = low, outcome
    for _ in range(_MOST_FACTORS):
        high, outcome = rate(replace(low, fine=fine))
        if outcome.excess <= 0:
            break
        low, fine = high, _FACTOR * fine
        nearest = min(nearest, (high, outcome), key=lambda pair: pair[1].excess)
    else:
        return nearest
    halvings = 0
    for _ in range(_MOST_FACTORS + _HALVINGS):
        fine = math.sqrt(low.fine * high.fine) or high.fine / _FACTOR
        middle, found = rate(replace(high, fine=fine))
        low, high, outcome = (middle, high, outcome) if found.excess > 0 else (low, middle, found)
        if (halvings := halvings + bool(low.fine)) == _HALVINGS:
            break
    return high, outcome


def _rate(solver: Solver, known: list[Outcome], prices: Prices) -> tuple[Prices, Outcome]:
    """Dinkelbach's method: solve at a rate, take the best rate of any rule so far, and repeat.

    `known` collects each rule's outcome without prices, so that it can be reused at every fine.
    """
    if not prices.renews:
        return prices, solver(prices)

    def best_rate() -> float:
        return max((own.value - prices.fine * own.excess) / own.length for own in known)

    prices = replace(prices, rate=best_rate()) if known else prices
    for _ in range(_MOST_RATES):
        outcome = solver(prices)
        value = outcome.value + prices.rate * outcome.length + prices.fine * outcome.excess
        known.append(outcome._replace(value=value))
        before, unit = prices.rate, outcome.deviation / outcome.length or 1.0
        prices = replace(prices, rate=best_rate(), unit=unit)
        if abs(prices.rate - before) <= _CLOSE * unit:
            break
    return prices, outcome


def out_of_reach(name: str, limit: Limit, excess: float, episodes: int) -> StopEnvError:
    return StopEnvError(
        f"No policy that was found for {name} keeps the mean of {limit.name!r} at or under "
        f"{limit.most:g}. The least that was reached is {limit.most + excess:.4g}, on "
        f"{episodes:,} episodes. Raise the limit in `at_most`."
    )
