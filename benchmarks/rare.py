"""Problems whose value rests on rare events, at medium effort. Arguments: a seed."""

import sys
import time

from common import ARGUMENTS, ROOT, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from rare_problems import RARE

if __name__ == "__main__":
    seed, effort = int(ARGUMENTS[0]) if ARGUMENTS else 0, size("medium", "low")
    with table(
        "rare-events",
        "problem | optimum | lower | upper | holds it | width | error | seconds",
        is_whole=not ARGUMENTS,
    ) as row:
        for name in size(RARE, ["put, spot 95, strike 40"]):
            make, optimum = RARE[name]
            start = time.perf_counter()
            solution = stopenv.solve(make(), effort=effort, seed=seed)
            seconds, (low, high) = time.perf_counter() - start, solution.interval
            error = max(solution.lower.stderr, solution.upper.stderr)
            shares = (f"{part / optimum:.2%}" for part in (high - low, error))
            bounds = solution.lower, solution.upper, bool(low <= optimum <= high)
            row(name, optimum, *bounds, *shares, f"{seconds:.0f}")
