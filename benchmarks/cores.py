"""More cores and machines. Arguments: which of `step`, `two_cores` and `cluster` to run."""

import multiprocessing
import sys
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from common import ARGUMENTS, ROOT, TINY, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from cluster import local_cluster
from found_envs import Put
from ordinary_envs import Offers
from stopenv.problems.simulator import Simulator
from stopenv.sampling.importance.by_row import ByRow
from stopenv.sampling.importance.quadrature import Quadrature


class Slow(Offers):
    """Ten offers, at two milliseconds a step."""

    horizon = 9

    def step(self, action):
        time.sleep(0.002)
        return super().step(action)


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
    rule = Quadrature.even(8, 1, False)
    works = bare, lambda: ByRow().inner(simulator, 1, parents, 250, rule, rng)
    rounds = [
        [timeit.timeit(work, "gc.enable()", number=1) for work in works] for _ in range(size(40, 1))
    ]
    theirs, ours = np.median(rounds, axis=0) / 2_000 * 1e6
    with table(
        "env-step", "the put as an ordinary env | bare, µs | through stopenv, µs | ratio"
    ) as row:
        row("one step", f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.1f}")


def twice_at_once(env, options: dict, pool) -> float:
    """The seconds of two separate solves on one core each, which share nothing but the machine."""
    return max(pool.map(_seconds, [env] * 2, [options] * 2))


def _seconds(env, options: dict) -> float:
    return timed(env, jobs=1, **options)[1]


def two_cores() -> None:
    """Beside each gain stands the most that this machine allows: that of two separate solves."""
    with table(
        "two-cores", "solve | bracket | gap | one core, s | two, s | gain | the machine's"
    ) as row:
        cases = [
            ("call, ± 0.01", "MaxCall-v0", {"tolerance": 0.01}, 7),
            ("put, ± 0.0001", "Bermudan-v0", {"tolerance": 1e-4}, 7),
            ("call, medium effort", "MaxCall-v0", {"effort": "medium"}, 5),
            ("put, medium effort", "Bermudan-v0", {"effort": "medium"}, 5),
            ("call, ± 0.0005", "MaxCall-v0", {"tolerance": 5e-4}, 3),
            ("the put as an ordinary env", Put, {"effort": "medium"}, 1),
        ]
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            for name, env, options, count in size(cases, cases[:1]):
                solution = stopenv.solve(env, **options)
                twice_at_once(env, {"tolerance": 0.1}, pool)  # loads the kernels
                rounds = [
                    [timed(env, jobs=j, **options)[1] for j in (1, 2)]
                    + [twice_at_once(env, options, pool)]
                    for _ in range(size(count, 1))
                ]
                one, two, both = np.median(rounds, axis=0)
                figures = (f"{figure:.2f}" for figure in (one, two, one / two, 2 * one / both))
                row(name, solution.lower, f"{solution.gap:.4%}", *figures)


def cluster() -> None:
    """What one worker does is shared out; the rest of its solve is serial."""
    from distributed import Client

    with table(
        "cluster",
        "an env at 2 ms a step | one worker, s | two, s | gain | serial share | "
        "gain of 64, at most",
    ) as row:
        cases, seconds = (
            {"medium effort": {"effort": "medium"}, "1,000 paths": {"paths": 1_000}},
            [],
        )
        with (
            tempfile.TemporaryDirectory() as folder,
            local_cluster(Path(folder)) as (address, start),
        ):
            for count in (1, 2):
                start()
                with Client(address, set_as_default=False) as client:
                    client.wait_for_workers(count)
                stopenv.solve("Offers-v0", effort="low", scheduler=address)  # loads its kernels
                seconds.append(
                    [timed(Slow, scheduler=address, **case)[1] for case in cases.values()]
                )
        for name, one, two in zip(cases, *seconds, strict=True):
            serial = 2 * two / one - 1
            most = 1 / (serial + (1 - serial) / 64)
            row(
                name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{serial:.1%}", f"{most:.1f}"
            )


if __name__ == "__main__":
    for part in (step, two_cores, cluster)[: 2 if TINY else 3]:
        if part.__name__ in ARGUMENTS or not ARGUMENTS:
            part()
