"""Least-squares Monte Carlo at one price after another, on the same episodes and hinges."""

from dataclasses import replace

import numpy as np

from stopenv.core.prices import Prices
from stopenv.longrun.cycles import Cycles, Outcome
from stopenv.longrun.rough_rule import RoughRule
from stopenv.problems.simulator import Simulator
from stopenv.regression.least_squares import Regression
from stopenv.regression.surface import Surface
from stopenv.runtime.states import Array

_SURE = 0.8  # the share of episodes that may have stopped by a date whose fit is to be trusted


class DatedSolver:
    """Finds a rule for a problem with a horizon, at any given prices.

    Each date's regression is of the continuation value less the stopping reward, so the rule can
    decide without the measure.
    """

    def __init__(self, process: Simulator, cycles: Cycles, regression: Regression) -> None:
        self._process, self.cycles, self._regression = process, cycles, regression
        self._regressions: dict[int, Regression] = {}
        self.rule = RoughRule({}, 0)  # the rule for the last prices

    def first_rate(self) -> float:
        """The rate of renewing at the best fixed age, from which the search starts."""
        cycles, prices = self.cycles, replace(self._process.prices, rate=0.0)
        earned, lengths = cycles.totals(prices)
        return max(
            float(cycles.weights[at] @ earned[at] / (cycles.weights[at] @ lengths[at]))
            for at in cycles.fixed_ages(self._process.first_stop)
        )

    def outcome(self, prices: Prices) -> Outcome:
        cycles, last = self.cycles, self._process.horizon
        earned, choices = cycles.priced_stops(prices, self._process, last), cycles.choices
        margins, gains = np.zeros(choices.shape), {}
        for t in range(last - 1, -1, -1):
            stops = cycles.priced_stops(prices, self._process, t)
            level = np.where(stops > -np.inf, stops, 0.0)
            ratios = cycles.weights[t + 1] / cycles.weights[t].clip(1e-300)
            going_on = cycles.running[t] - prices.rate * cycles.going[t]
            going_on += cycles.discounts[t] * (level + ratios * (earned - level))
            if (rows := choices[t]).any():
                x = np.ascontiguousarray(cycles.inputs[t][:, rows])
                gains[t] = self._fit(t, x, (going_on - level)[rows])
                margins[t, rows] = -gains[t](x)
            earned = np.where((margins[t] > 0) | cycles.ended[t], stops, going_on)
        dates = cycles.stop_dates(margins)
        sure = min(int(np.quantile(dates, _SURE)), last - 1)
        self.rule = RoughRule(gains, max((t for t in gains if t <= sure), default=0))
        return cycles.outcome(prices, dates)

    def _fit(self, t: int, inputs: Array, targets: Array) -> Surface:
        """Fit date `t`, starting from its last fit or, the first time, from the next date's."""
        if t not in self._regressions:
            self._regression = self._regressions[t] = replace(self._regression)
        return self._regressions[t].fit(inputs, targets)
