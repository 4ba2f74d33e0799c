"""The rule of a problem with no horizon at one price after another, on the same states."""

from typing import Any

import numpy as np

from stopenv.core.prices import Prices
from stopenv.longrun.cycles import Cycles, Outcome
from stopenv.longrun.fixed_point import FixedPoint
from stopenv.problems.simulator import Simulator
from stopenv.runtime.states import Array

_ROUNDS = 3  # of hinges; the search needs only a rough rule, and each price starts from the last
_NEARLY_ALL = 0.9  # of a unit; if the window sees so much stop, the fit's own value is the better


class SteadySolver:
    """`reach` is what the last rule leaves of a unit at each date, shape (dates, n)."""

    def __init__(self, process: Simulator, cycles: Cycles, model: FixedPoint, fit: Any) -> None:
        self._process, self.cycles, self._model, self.fit = process, cycles, model, fit
        self._inputs = np.hstack(cycles.inputs)

    def outcome(self, prices: Prices) -> Outcome:
        cycles, process = self.cycles, self._process.priced(prices)
        self.fit = self._model.fit(self._model.targets(process, self.fit, _ROUNDS))
        later = self.fit(self._inputs).reshape(cycles.stops.shape)
        stops = np.array([cycles.priced_stops(prices, process, t) for t in range(len(later))])
        dates = cycles.stop_dates(stops - later)
        self.reach: Array = cycles.reach * (np.arange(len(later))[:, None] <= dates)
        is_cut = (dates == process.horizon) & ~cycles.ended[-1]
        gains = is_cut * bool(process.fading) * np.maximum(later[-1] - stops[-1], 0)
        outcome = cycles.outcome(prices, dates, gains)
        if not prices.renews or np.mean(self.reach[-1] * is_cut) > 1 - _NEARLY_ALL:
            return outcome
        return outcome._replace(value=float(later[0].mean()))
