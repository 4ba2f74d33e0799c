"""Logs. Arguments: which of `accuracy`, `coverage`, `honesty`, `size` and `engines` to run.

The last runs only if it is named, and reads NASA's `train_FD001.txt` from the working folder.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import stopenv
from common import ARGUMENTS, ROOT, command, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

from generated import logs


def simulated(problem: stopenv.Problem, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    path = [problem.initial(n, rng)]
    for t in range(problem.horizon):
        path.append(problem.advance(t, path[-1].copy(), rng))
    return np.stack([problem.reward(*step) for step in enumerate(path)], 1), np.stack(path, 1)


def accuracy() -> None:
    with table(
        "logs-accuracy", "problem | episodes | seed | held out | true value | upper bound | seconds"
    ) as row:
        cases = [("Offers-v0", {"draws": 10}, 500)]
        cases += [("MaxCall-v0", {"assets": assets}, 40_000) for assets in size((20, 100), ())]
        for name, params, n in cases:
            env, agents, found = stopenv.make(name, **params), {}, {}
            for seed in range(size(3, 1)):
                arrays, start = simulated(env.problem, n, seed), time.perf_counter()
                solution = stopenv.solve(stopenv.Recorded(*arrays))
                agents[str(seed)] = solution.agent
                found[str(seed)] = solution.lower, f"{time.perf_counter() - start:.1f}"
            true = stopenv.compare(env, agents, effort=size("medium", "low"))
            for seed, (held_out, seconds) in found.items():
                title = " ".join(
                    [name.removesuffix("-v0"), *map("{0[0]}={0[1]}".format, params.items())]
                )
                row(title, f"{n:,}", seed, held_out, true[seed].value, true.upper, seconds)


def covers(kind: str, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    if kind == "episodes":
        steps = rng.normal(size=(400, 20))
        problem = stopenv.Recorded(np.cumsum(steps, axis=1) - steps[:, :1])
    else:
        walk = np.cumsum(rng.normal(size=2_500))
        problem = stopenv.Recorded.from_series(walk, 20, lambda window: window[-1] - window[0])
    with warnings.catch_warnings(action="ignore"):
        return stopenv.solve(problem, seed=seed, jobs=1).lower.covers(0)


def coverage() -> None:
    with table("logs-random-walks", "random walks as | seeds | intervals that hold 0") as row:
        for kind in ("episodes", "windows"):
            seeds = range(size(400, 1))
            held = Parallel(size(-1, 1))(delayed(covers)(kind, seed) for seed in seeds)
            row(kind, len(seeds), f"{np.mean(held):.1%}")


def verdict(kind: str, seed: int) -> list[bool]:
    found = logs.judged(kind, seed)
    return [found.holds, *found.beats]


def honesty() -> None:
    with table(
        "logs-coverage",
        "log | seeds | intervals that hold the true value | beats the date | the threshold",
    ) as row:
        for kind in logs.KINDS:
            seeds = range(size(400, 1))
            found = Parallel(size(-1, 1))(delayed(verdict)(kind, seed) for seed in seeds)
            row(kind, len(seeds), *(f"{share:.1%}" for share in np.mean(found, axis=0)))


def sizes() -> None:
    with table("logs-size", "rows | MB | seconds | GB") as row:
        for n in size((5_000, 50_000), (50,)):
            rng = np.random.default_rng(0)
            price = 100 + np.cumsum(rng.normal(size=(n, 20)), axis=1)
            log = {"episode": np.repeat(np.arange(n), 20), "date": np.tile(np.arange(20), n)}
            log |= {"reward": np.maximum(100 - price, 0).ravel() * 0.99 ** log["date"]}
            log |= {"price": price.ravel(), "load": rng.random(20 * n)}
            log |= {"site": rng.choice(["north", "south", "east"], 20 * n)}
            with tempfile.TemporaryDirectory() as folder:
                pd.DataFrame(log).to_csv(path := Path(folder, "log.csv"), index=False)
                _, seconds, memory = command(f"solve {path}")
                row(
                    f"{20 * n:,}",
                    f"{path.stat().st_size / 1e6:.0f}",
                    f"{seconds:.1f}",
                    f"{memory:.2f}",
                )


def engines() -> None:
    amounts = {"running_reward": 1, "failure_reward": -200}
    log = stopenv.Recorded.from_table(
        "train_FD001.txt", header=False, episode="1", date="2", folds=4, **amounts
    )
    solution = stopenv.solve(log)
    with table("logs-engines", "rule | value") as row:
        row("the best fixed age", solution.score.fixed_date.value)
        row("the best threshold on one sensor", solution.score.threshold.value)
        row("stopenv's policy", solution.lower)
        row("hindsight", solution.upper)


if __name__ == "__main__":
    # Size comes first, since a child's peak memory is never under its parent's.
    parts = {"size": sizes, "accuracy": accuracy, "coverage": coverage, "honesty": honesty}
    for name, part in parts.items():
        if name in ARGUMENTS or not ARGUMENTS:
            part()
    if "engines" in ARGUMENTS:
        engines()
