"""More cores and machines. Arguments: which of `step`, `two_cores` and `cluster` to run."""

import statistics
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from common import ARGUMENTS, ROOT, TINY, header, row, run, size

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from cluster import local_cluster
from found_envs import Put
from ordinary_envs import Slow
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.quadrature import Quadrature


def timed(env, **options) -> tuple[stopenv.Solution, float]:
    start = time.perf_counter()
    return stopenv.solve(env, **options), time.perf_counter() - start


def step() -> None:
    env, rng = Put(), np.random.default_rng(0)
    simulator = Simulator(stopenv.make(env).problem)
    parents = simulator.initial(250, rng)

    def bare() -> None:
        for _ in range(40):
            env.t = 0
            for _ in range(50):
                env.step(0)

    env.reset(seed=0)
    works = bare, lambda: Quadrature.even(8, 1, False).children(simulator, 1, parents, 250, rng)
    rounds = [
        [timeit.timeit(work, "gc.enable()", number=1) for work in works] for _ in range(size(40, 1))
    ]
    theirs, ours = np.median(rounds, axis=0) / 2_000 * 1e6
    header("the put as an ordinary env", "bare, µs", "through stopenv, µs", "ratio")
    row("one step", f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.1f}")


SPIN = "import numpy as np; x = np.ones(20_000)\nfor _ in range(30_000): np.exp(x)"


def two_cores() -> None:
    """Beside each gain stands the most that this machine gave two separate processes just then."""
    header("solve", "bracket", "gap", "one core, s", "two, s", "gain", "the machine's")
    cases = [
        ("call, ± 0.01", "MaxCall-v0", {"tolerance": 0.01}, 7),
        ("put, ± 0.0001", "Bermudan-v0", {"tolerance": 1e-4}, 7),
        ("call, default", "MaxCall-v0", {}, 3),
        ("put, default", "Bermudan-v0", {}, 3),
        ("call, ± 0.0005", "MaxCall-v0", {"tolerance": 5e-4}, 1),
        ("the put as an ordinary env", Put, {}, 1),
    ]
    for name, env, options, count in size(cases, cases[:1]):
        stopenv.solve(env, effort="low")
        rounds = [[timed(env, jobs=j, **options) for j in (1, 2)] for _ in range(size(count, 1))]
        one, two = (statistics.median(pair[i][1] for pair in rounds) for i in (0, 1))
        spin, solution = [sys.executable, "-c", size(SPIN, "")], rounds[0][1][0]
        with ThreadPoolExecutor(2) as pool:
            most = 2 * run(spin)[1] / max(result[1] for result in pool.map(run, [spin] * 2))
        figures = (f"{figure:.2f}" for figure in (one, two, one / two, most))
        row(name, solution.lower, f"{solution.gap:.4%}", *figures)


def cluster() -> None:
    """What one worker does is shared out; the rest of its solve is serial."""
    from distributed import Client

    header("an env at 2 ms a step", "seconds", "gain", "serial share", "gain of 64, at most")
    with tempfile.TemporaryDirectory() as folder, local_cluster(Path(folder)) as (address, start):
        seconds = []
        for count in (1, 2):
            start()
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(count)
            stopenv.solve("Offers-v0", effort="low", scheduler=address)  # loads its kernels
            seconds.append(timed(Slow, scheduler=address)[1])
    gain = seconds[0] / seconds[1]
    serial = 2 / gain - 1
    row("one worker", f"{seconds[0]:.1f}", "", "", "")
    row(
        "two",
        f"{seconds[1]:.1f}",
        f"{gain:.2f}",
        f"{serial:.1%}",
        f"{1 / (serial + (1 - serial) / 64):.1f}",
    )


if __name__ == "__main__":
    for part in (step, two_cores, cluster)[: 2 if TINY else 3]:
        if part.__name__ in ARGUMENTS or not ARGUMENTS:
            part()
