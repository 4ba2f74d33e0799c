"""Problems whose value rests on rare events, at medium effort. Arguments: a seed."""

import sys
import time
from decimal import Decimal

from common import ARGUMENTS, ROOT, percent, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from rare_problems import RARE

if __name__ == "__main__":
    seed, effort = int(ARGUMENTS[0]) if ARGUMENTS else 0, size("medium", "low")
    with table(
        "rare-events",
        "problem | optimum | lower | upper | holds it | 95% width | seconds",
        is_whole=not ARGUMENTS,
    ) as row:
        for name in size(RARE, ["put, spot 95, strike 40"]):
            make, optimum = RARE[name]
            start = time.perf_counter()
            solution = stopenv.solve(make(), effort=effort, seed=seed)
            seconds, (low, high) = time.perf_counter() - start, solution.interval
            rounding = 0.5 * 10.0 ** Decimal(repr(optimum)).as_tuple().exponent
            holds = bool(low - rounding <= optimum <= high + rounding)
            bounds = solution.lower, solution.upper, holds
            row(name, optimum, *bounds, percent((high - low) / optimum), f"{seconds:.0f}")
