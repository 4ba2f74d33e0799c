"""When a fit's gap asks for a second, larger fit, and how large a one the time allows."""

import math
from typing import NamedTuple

from stopenv.core.budget import effort
from stopenv.core.budget.sizes import Sizes
from stopenv.core.process import Process
from stopenv.runtime.estimates import Z_95

ITERATIONS = 3  # each date starts from the last one's fit, so a few are enough
# These two are gaps, as shares of the rewards' standard deviation.
_SLIGHT = 1e-5  # a smaller gap is never worth a second fit
_LARGE = 0.002  # a larger one always is, since rare errors of the fit also swell the standard error
_UNITS = (128, 96, 64, 48, 32, 24)  # the numbers of hinges and sines to try, from the largest down
_PLANNED_UNITS = 16  # the planned cost of a step allows for this many
_ROWS_PER_PARAMETER = (8, 20)  # the fewest that avoid overfitting, and those past which none help
_SECONDS_PER_PRODUCT = 2.5e-11  # in a Gram matrix; this and the next two were measured
_SECONDS_PER_WEIGHT = 1e-10  # to value one state
_SECONDS_PER_DATE = 0.03


class Growth(NamedTuple):
    units: int
    rows: int


def is_wide(gap: float, deviation: float, reward_deviation: float, sizes: Sizes) -> bool:
    """Whether a gap would make up over half of the interval, or is large in itself.

    `deviation` is that of the policy's `Z - M`, and `reward_deviation` that of its `Z`.
    """
    leads = gap > 2 * Z_95 * deviation / math.sqrt(sizes.evaluation_paths)
    return gap > _SLIGHT * reward_deviation and (leads or gap > _LARGE * reward_deviation > 0)


def growth_for(process: Process, sizes: Sizes, inputs: int, directions: int) -> Growth | None:
    """The largest fit that takes at most `sizes.growth` seconds, if there is one.

    A unit's weights on the `inputs` are fitted along at most this many `directions`.
    """
    fewest, most = _ROWS_PER_PARAMETER
    for units in _UNITS:
        parameters = units * (min(inputs, directions) + 2)
        rows = min(most * parameters, effort.most_training_paths(process))
        each = (sizes.inner + 2) * _step_seconds(process, units, inputs)
        each += ITERATIONS * parameters**2 * _SECONDS_PER_PRODUCT
        seconds = process.horizon * (rows * each + _SECONDS_PER_DATE)
        if seconds <= sizes.growth and rows >= fewest * parameters:
            return Growth(units, rows)
    return None


def slowdown(process: Process, units: float, inputs: int) -> float:
    """The factor by which a fit with this many `units` makes a step slower than planned."""
    return _step_seconds(process, units, inputs) / effort.step_seconds(process)


def _step_seconds(process: Process, units: float, inputs: int) -> float:
    weights = max(units - _PLANNED_UNITS, 0) * (inputs + 10)
    return effort.step_seconds(process) + weights * _SECONDS_PER_WEIGHT
