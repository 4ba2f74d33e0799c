"""A stored sample of one-stop episodes, on which any prices and any rule can be tried."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.core.prices import Prices
from stopenv.problems.simulator import Simulator
from stopenv.regression.inputs import inputs
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.plan import SamplingPlan

_ROUNDING = 1e-6  # the least deviation, as a share of the value, in case all stops pay alike


class Outcome(NamedTuple):
    """The means of an episode under some rule."""

    value: float  # net of the prices
    length: float
    excess: float  # the measure less its limit
    deviation: float  # the standard deviation of the totals, up to a date after the rule's stop


@dataclass(frozen=True)
class Cycles:
    """The episodes. Each array has shape (dates, n), and amounts are undiscounted and unpriced."""

    inputs: list[Array]  # the regression's inputs at each date, shape (k, n)
    stops: Array  # what a stop pays, or -inf where none is allowed
    running: Array
    discounts: Array
    going: Array  # what going on adds to the length of a cycle
    stopping: Array  # what a stop adds to it
    excess: Array  # the measure less its limit
    ended: Array
    weights: Array  # likelihood ratios

    @classmethod
    def drawn(
        cls, process: Simulator, n: int, sampling: SamplingPlan | None, rng: np.random.Generator
    ) -> "Cycles":
        """Draw `n` episodes. They are weighted only if `sampling` has found a rare event."""
        weights = None
        if sampling and sampling.has_rare_events:
            with sampling.guard():
                path, weights = sampling.draw(process, n, rng)[:2]
        elif (starts := process.plain.training_starts(n, rng)) is not None:
            path = [state for _, state in process.walk(0, process.lifted(0, starts, None), rng)]
        else:
            path = process.path(n, rng)
        return cls.of(process, path, weights)

    @classmethod
    def of(cls, process: Simulator, path: list[State], weights: Array | None = None) -> "Cycles":
        weights = np.ones((len(path), states.count(path[0]))) if weights is None else weights
        prices = process.prices
        free = process.priced(Prices(prices.renews, head=prices.head, limit=prices.limit))
        x, *rest = zip(*(_date(free, *step) for step in enumerate(path)), strict=True)
        return cls(list(x), *map(np.array, rest), weights)  # type: ignore[call-arg]

    @property
    def choices(self) -> Array:
        """Where an episode that has come so far has a choice."""
        free: Array = ~self.ended & (self.stops > -np.inf)
        free[-1] = False
        return free

    @property
    def reach(self) -> Array:
        """The discount factor from each date back to date 0."""
        return np.cumprod(
            np.vstack([np.ones_like(self.discounts[:1]), self.discounts[:-1]]), axis=0
        )

    def stop_dates(self, margins: Array) -> Array:
        """The first date on which each path has a positive margin and a choice, or must stop."""
        stops = ((margins > 0) & self.choices) | self.ended
        stops[-1] = True
        return np.asarray(stops.argmax(axis=0))

    def fixed_ages(self, first: int) -> Iterator[tuple[Array, Array]]:
        """For each age down to `first`, the index of each path's first possible stop from then."""
        dates, choices = self.stop_dates(0 * self.weights), self.choices
        for t in range(len(choices) - 1, first - 1, -1):
            dates = np.where(choices[t], t, dates)
            yield dates, np.arange(len(dates))

    def totals(self, prices: Prices) -> tuple[Array, Array]:
        """What a stop at each date has earned in all, net of the rate, and the cycle's length."""
        reach = self.reach

        def summed(going: Array, stopping: Array) -> Array:
            return np.asarray(np.cumsum(reach * going, axis=0) + reach * (stopping - going))

        lengths = summed(self.going, self.stopping) + prices.head
        stops = np.where(self.stops > -np.inf, self.stops, 0.0)
        return summed(self.running, stops) - prices.rate * lengths, lengths

    def outcome(self, prices: Prices, dates: Array) -> Outcome:
        """The outcome of stopping each episode at its entry of `dates`."""
        at = dates, np.arange(len(dates))
        weights = self.weights[at] / self.weights[at].sum()
        totals, lengths = self.totals(prices)
        mean, excess = float(weights @ totals[at]), float(weights @ self.excess[at])
        near = (np.arange(len(totals))[:, None] <= dates + 1) & (self.stops > -np.inf)
        with np.errstate(over="ignore"):
            deviation = float(totals[near].std()) + _ROUNDING * abs(mean)
        if deviation == np.inf:
            raise limits.too_large("The total rewards of some episodes")
        return Outcome(mean - prices.fine * excess, float(weights @ lengths[at]), excess, deviation)

    def priced_stops(self, prices: Prices, process: Simulator, t: int) -> Array:
        """What a stop at date `t` pays net of the `prices`, shape (n,)."""
        fines = prices.fine and prices.fine * self.excess[t] / process.plain.discount_until(t)
        return np.asarray(self.stops[t] - prices.rate * self.stopping[t] - fines)


def _date(process: Simulator, t: int, state: State) -> tuple[Array, ...]:
    """The entries of each field of `Cycles` at date `t`, in order, without the weights."""
    graph, limit = process.graph, process.prices.limit
    shown, known = graph.known_rewards(t, state)
    x = inputs(process, t, shown, process.finite("state (or observe)", t, process.seen(t, state)))
    stops, zeros = known.max(axis=0), np.zeros(len(shown))
    if process.information.estimates_reward:
        stops = np.where(stops > -np.inf, process.earned(t, state), stops)
    carry = graph.carry(t, state) if t < process.horizon else (zeros, zeros)
    lengths = graph.lengths(t, state) if process.prices.renews else (zeros, zeros)
    excess = limit.measure(t, process.inner(state)) - limit.most if limit else zeros
    ended = process.has_ended(t, state)
    ended = np.zeros(len(shown), bool) if ended is None else ended
    return process.finite("features", t, x), stops, *carry, *lengths, excess, ended
