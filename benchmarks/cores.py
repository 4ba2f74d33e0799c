"""More cores and machines. Arguments: which of `two_cores` and `cluster` to run."""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from common import ARGUMENTS, ROOT, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from cluster import local_cluster
from found_envs import Put
from ordinary_envs import Offers


class Slow(Offers):
    """Ten offers, at two milliseconds a step."""

    horizon = 9

    def step(self, action):
        time.sleep(0.002)
        return super().step(action)


def timed(env, **options) -> float:
    start = time.perf_counter()
    stopenv.solve(env, **options)
    return time.perf_counter() - start


def twice_at_once(env, options: dict, pool) -> float:
    """The seconds of two separate solves on one core each, which share nothing but the machine."""
    return max(pool.map(_seconds, [env] * 2, [options] * 2))


def _seconds(env, options: dict) -> float:
    return timed(env, jobs=1, **options)


def two_cores() -> None:
    """Beside each gain stands the most that this machine allows: that of two separate solves."""
    with table("two-cores", "solve | one core, s | two cores, s | gain | possible gain") as row:
        cases = [
            ("five-asset call, ± 0.01", "MaxCall-v0", {"tolerance": 0.01}, 7),
            ("five-asset call, medium effort", "MaxCall-v0", {"effort": "medium"}, 3),
            ("five-asset call, ± 0.0005", "MaxCall-v0", {"tolerance": 5e-4}, 1),
            ("a put as an ordinary env", Put, {"effort": "medium"}, 1),
        ]
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            for name, env, options, count in size(cases, cases[:1]):
                stopenv.solve(env, **options)  # loads the kernels here
                twice_at_once(env, {"tolerance": 0.1}, pool)  # and in the pool
                rounds = [
                    [timed(env, jobs=j, **options) for j in (1, 2)]
                    + [twice_at_once(env, options, pool)]
                    for _ in range(size(count, 1))
                ]
                one, two, both = np.median(rounds, axis=0)
                figures = (f"{figure:.2f}" for figure in (one, two, one / two, 2 * one / both))
                row(name, *figures)


def cluster() -> None:
    """What one worker does is shared out; the rest of its solve is serial."""
    from distributed import Client

    with table(
        "cluster",
        "an env at 2 ms a step | one worker, s | two workers, s | gain | serial share | "
        "most gain from 64 workers",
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
                seconds.append([timed(Slow, scheduler=address, **case) for case in cases.values()])
        for name, one, two in zip(cases, *seconds, strict=True):
            serial = 2 * two / one - 1
            most = 1 / (serial + (1 - serial) / 64)
            row(
                name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{serial:.1%}", f"{most:.1f}"
            )


if __name__ == "__main__":
    for part in size((two_cores, cluster), [two_cores]):
        if part.__name__ in ARGUMENTS or not ARGUMENTS:
            part()
