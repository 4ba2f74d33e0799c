"""Running rewards and switching at the default effort, as whole processes, beside StOpt."""

import math
import time
from importlib.util import find_spec

import numpy as np

from common import ROOT, TINY, command, estimate, percent, size
from stopenv_envs.switching import Storage
from stored import table

OWN = f"{ROOT / 'tests' / 'running_problems.py'}:"
TWO_FACTORS = "Storage-v0 --set factors=2"
# Each reference comes from a grid. That of two factors is 685.20 less its grid's bias of 0.03.
CASES = {
    f"{OWN}Firm": 3.70766,
    f"{OWN}RoundTrip": 0.95288,
    "Storage-v0": 656.153,
    TWO_FACTORS: 685.17,
    "Mine-v0": 7.8979,
    "Mine-v0 --set is_open=false": 8.0710,
    "Plant-v0": 82.553,
}


def stopt_storage(store: Storage, n: int) -> tuple[float, float, float]:
    """Least squares by local planes on 8 by 4 cells, for every inventory. It is in sample."""
    from pystopt.regression import LocalLinearRegression

    start, rng = time.perf_counter(), np.random.default_rng(0)
    path = [store.initial(n, rng)]
    for t in range(store.horizon):
        path.append(store.advance(t, path[-1].copy(), rng))
    regression, earned = LocalLinearRegression(np.array([8, 4], np.int32)), np.zeros((1, n))
    for t in range(store.horizon, -1, -1):  # `earned` has a row for each inventory that can be met
        regression.updateSimulations(t == 0, path[t].T)
        fitted, price = regression.getAllSimulationsMultiple(earned), store.price(t, path[t])
        levels = min(store.capacity, t, store.horizon + 1 - t) + 1
        best, paid = np.full((levels, n), -np.inf), np.zeros((levels, n))
        for change in (0, 1, -1):
            own = slice(max(-change, 0), min(levels, len(earned) - change))
            following = slice(own.start + change, own.stop + change)
            worth = fitted[following] - change * price
            np.copyto(paid[own], earned[following] - change * price, where=worth > best[own])
            np.maximum(best[own], worth, out=best[own])
        earned = paid
    return earned[0].mean(), earned[0].std() / math.sqrt(n), time.perf_counter() - start


def beside_stopt(ours: dict, our_seconds: float) -> None:
    store, n = Storage(factors=2, horizon=size(364, 4)), size(20_000, 1_000)
    value, error, seconds = stopt_storage(store, n)
    scaled = seconds * (error / ours["lower"]["stderr"]) ** 2  # its time is linear in its paths
    with table(
        "storage-beside-stopt",
        "StOpt's paths | value | seconds | scaled to our standard error | times our seconds",
    ) as row:
        figures = f"{seconds:.0f}", f"{scaled:,.0f}", f"{scaled / our_seconds:,.0f}"
        row(f"{n:,}", f"{value:.2f} ± {error:.2f}", *figures)


if __name__ == "__main__":
    small, results = size("", " --set horizon=4 --effort low"), {}
    with table("switching", "problem | known | lower | upper | 95% width | seconds | GB") as row:
        for name in size(CASES, [TWO_FACTORS]):
            result, seconds, memory = results[name] = command(f"solve {name}{small}")
            width = percent(np.ptp(result["interval"]) / result["lower"]["mean"])
            bounds = estimate(result["lower"]), estimate(result["upper"])
            row(
                name.removeprefix(OWN).replace("-v0", "").replace("--set ", ""),
                CASES[name],
                *bounds,
                width,
                f"{seconds:.0f}",
                f"{memory:.1f}",
            )

    if find_spec("pystopt"):  # it is built for some platforms only
        beside_stopt(*results[TWO_FACTORS][:2])
    if TINY:
        raise SystemExit

    with table("storage-modes", "the storage's modes | seconds | GB") as row:
        for modes in (10, 101, 1_010):
            _, seconds, memory = (
                results["Storage-v0"]
                if modes == 101
                else command(f"solve Storage-v0 --set capacity={modes - 1}")
            )
            row(modes, f"{seconds:.0f}", f"{memory:.1f}")
