"""stopenv beside StOpt and QuantLib.

All in one process with kernels loaded, on two cores, and turn by turn, so that a machine whose
speed drifts treats all alike. Times are medians.
"""

import statistics
import time
from functools import partial
from importlib.util import find_spec

import peers
import stopenv
from common import size
from stored import table


def ours(env, tolerance: float, seed: int) -> tuple[float, float, float]:
    start = time.perf_counter()
    solution = stopenv.solve(env, tolerance=size(tolerance, 1), seed=seed, jobs=2)
    return solution.lower.mean, solution.lower.stderr, time.perf_counter() - start


def stopt(seed: int) -> tuple[float, float, float]:
    value, error, seconds = peers.stopt_call(seed)
    return value, error, seconds * (error / 0.01) ** 2


def side_by_side(work: str, peer: str, mine, theirs, rounds: int) -> tuple[str, ...]:
    mine(0)
    pairs = [(mine(seed), theirs(seed)) for seed in range(size(rounds, 1))]
    one, other = (statistics.median(pair[i][2] for pair in pairs) for i in (0, 1))
    values = (f"{stopenv.Estimate(*found[:2])}: " if found[0] else "" for found in pairs[0])
    ratio = (
        f"{other / one:.3g} times as fast" if other > one else f"{one / other:.3g} times as slow"
    )
    return work, f"{next(values)}{one:.3g} s", f"{peer}, {next(values)}{other:.3g} s", ratio


if __name__ == "__main__":
    call, put = partial(ours, "MaxCall-v0", 0.01), partial(ours, "Bermudan-v0", 1e-4)
    calls, puts = "five-asset call, ± 0.01", "put, ± 0.0001"
    cases = [
        (calls, "QuantLib's least squares", call, lambda _: peers.quantlib_call(0.01), 1),
        (puts, "QuantLib's grid", put, lambda _: peers.quantlib_grid_put(), 7),
    ]
    if find_spec("pystopt"):  # it has no build for some machines
        cases.insert(0, (calls, "StOpt", call, stopt, 7))
    with table("peers", "work | stopenv | peer | stopenv is") as row:
        for case in cases:
            row(*side_by_side(*case))
