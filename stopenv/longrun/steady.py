"""The rule of a problem with no horizon at one price after another, on the same states."""

from typing import Any

import numpy as np

from stopenv.core.prices import Prices
from stopenv.longrun.cycles import Cycles, Outcome
from stopenv.longrun.fixed_point import FixedPoint
from stopenv.problems.simulator import Simulator
from stopenv.runtime.states import Array

_ROUNDS = 3  # refits of the hinges; a rough rule is enough, and each price starts from the last fit
_CREDIBLE = 1.0  # a fit has failed if it misses the episodes' mean by this many standard deviations
_NEARLY_ALL = 0.9  # with no discount, the share that must stop for the fit's value to be finite


class SteadySolver:
    """Finds a stationary rule at any given prices.

    After `outcome`, `reach` holds the discount factor at each date of each episode, or 0 once the
    rule has stopped it. Its shape is (dates, n).
    """

    def __init__(self, process: Simulator, cycles: Cycles, model: FixedPoint, fit: Any) -> None:
        self._process, self.cycles, self._model, self.fit = process, cycles, model, fit
        self._inputs, self._nearly_all_stop = np.hstack(cycles.inputs), False

    def outcome(self, prices: Prices) -> Outcome:
        cycles, process = self.cycles, self._process.priced(prices)
        # With no discount, the values of a rule that never stops would sustain themselves.
        start = self.fit if process.fading or self._nearly_all_stop else None
        self.fit = self._model.fit(self._model.targets(process, start, _ROUNDS))
        later = self.fit(self._inputs).reshape(cycles.stops.shape)
        stops = np.array([cycles.priced_stops(prices, process, t) for t in range(len(later))])
        dates = cycles.stop_dates(stops - later)
        self.reach: Array = cycles.reach * (np.arange(len(later))[:, None] <= dates)
        outcome = cycles.outcome(prices, dates)
        is_cut = (dates == process.horizon) & ~cycles.ended[-1]
        self._nearly_all_stop = bool(is_cut.mean() <= 1 - _NEARLY_ALL)
        if not prices.renews:
            return outcome
        error = abs(later[0].mean() - outcome.value) / (outcome.deviation or 1)
        if not process.fading and not (self._nearly_all_stop and error < _CREDIBLE):
            return outcome
        # The fit's own value has far less noise, and counts the dates after the window. For their
        # length, episodes are taken to go on stopping as they did in its second half.
        half = process.horizon // 2
        hazard = np.log((np.sum(dates >= half) + 1) / (is_cut.sum() + 1)) / (process.horizon - half)
        rest = np.mean(self.reach[-1] * is_cut) * process.fading / (process.fading + hazard or 1)
        return outcome._replace(value=float(later[0].mean()), length=outcome.length + float(rest))
