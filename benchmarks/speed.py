"""Speed and memory, beside simple references that are measured in the same run."""

import statistics
import sys
import time
import timeit
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium
import numba
import numpy as np

import stopenv
from common import ARGUMENTS, STOPENV, command, run, size
from stopenv_agents import ExpansionAgent
from stored import table

CORES = 2


@numba.njit(nogil=True)
def draw_normals(rng, out, rounds):
    for _ in range(rounds):
        for i in range(len(out)):
            out[i] = rng.standard_normal()


def nested_rate() -> Iterator[tuple[str, ...]]:
    def bare(seed: int) -> None:
        draw_normals(np.random.default_rng(seed), np.empty(10_000), size(20_000, 20))

    bare(0)
    with ThreadPoolExecutor(CORES) as pool:
        seconds = min(timeit.repeat(lambda: list(pool.map(bare, range(CORES))), number=1, repeat=3))
    theirs = CORES * 2e8 / seconds
    series, seconds, _ = command(
        f"expand MaxCall-v0 --method nested --depth 2 --paths {size(30_000, 30)} --inner 256"
    )
    ours = 5 * series["calls"] / seconds
    yield (
        "nested, depth 2, five assets",
        f"{ours / 1e6:.0f} million normals/s",
        f"numba {theirs / 1e6:.0f} million/s",
        f"{ours / theirs:.2f}",
    )


def vector_env() -> Iterator[tuple[str, ...]]:
    def rate(env, stop_chance: float, steps: int) -> float:
        actions = (np.random.default_rng(0).random((steps, 1024)) < stop_chance).astype(int)
        env.reset(seed=0)
        start = time.perf_counter()
        for action in actions:
            env.step(action)
        return actions.size / (time.perf_counter() - start)

    scalar = gymnasium.vector.SyncVectorEnv([partial(stopenv.make, "MaxCall-v0")] * 1024)
    batched = gymnasium.make_vec("stopenv/MaxCall-v0", 1024)
    for label, chance in (("never stopping", 0.0), ("random actions", 0.5)):
        ours, theirs = rate(batched, chance, size(3_300, 3)), rate(scalar, chance, size(33, 1))
        yield (
            f"vector env, {label}",
            f"{ours / 1e6:.1f} million steps/s",
            f"`SyncVectorEnv` {theirs:,.0f}/s",
            f"{ours / theirs:.0f}",
        )


def decisions() -> Iterator[tuple[str, ...]]:
    env = stopenv.make("MaxCall-v0")
    agent = ExpansionAgent().fit(env, effort=size("medium", "low"))
    env.reset(seed=0)
    batch = env.clone_and_continue(10_000, seed=0).observations[:, 4].copy()
    for label, given, number in (("in a batch", batch, 20), ("alone", batch[0], 2_000)):
        seconds = statistics.median(
            timeit.repeat(partial(agent.predict, given), number=number, repeat=size(7, 1))
        )
        micros = 1e6 * seconds / number / len(np.atleast_2d(given))
        yield (f"a decision {label}", f"{micros:.2g} µs", "", "")


def start_up() -> Iterator[tuple[str, ...]]:
    def median(arguments: list[str]) -> float:
        return statistics.median(run(arguments)[1] for _ in range(size(9, 1)))

    base = median([sys.executable, "-c", "import gymnasium"])
    for label, arguments in (
        ("stopenv --help", [*STOPENV, "--help"]),
        ("import stopenv", [sys.executable, "-c", "import stopenv"]),
    ):
        seconds = median(arguments)
        yield (
            f"`{label}`",
            f"{seconds:.2f} s",
            f"`import gymnasium` {base:.2f} s",
            f"{seconds - base:+.2f} s",
        )


FIXED_SIZES = """
import sys, time, stopenv, stopenv.core.budget.effort as effort
effort._LEVELS["medium"] = (1.0, 1e9)  # no cutting down of sample sizes
stopenv.solve("Offers-v0", effort="low", paths=100)
env = stopenv.make("MaxCall-v0", assets=int(sys.argv[1]), horizon=int(sys.argv[2]))
print(stopenv.solve(env, effort="medium").run.seconds)
"""


def scaling() -> Iterator[tuple[str, ...]]:
    def measure(assets: int, dates: int) -> tuple[float, float]:
        output, _, memory = run([sys.executable, "-c", FIXED_SIZES, str(assets), str(dates)])
        return float(output), memory

    sizes = size([(5, 9), (50, 9), (5, 90)], [(1, 1)])
    measured = {key: measure(*key) for key in sizes}
    for small, large in ((sizes[i], sizes[j]) for i, j in size([(0, 1), (0, 2)], [(0, 0)])):
        (before, _), (after, memory) = measured[small], measured[large]
        yield (
            f"{large[0]} assets, {large[1]} dates",
            f"{after:.1f} s, {memory:.2f} GB",
            f"{small[0]} assets, {small[1]} dates: {before:.1f} s",
            f"{after / before:.1f}",
        )
    few, many = (
        command(f"solve MaxCall-v0 --effort low --paths {n}")[2]
        for n in size((20_000, 1_000_000), (20, 100))
    )
    yield (
        "a million evaluation paths",
        f"{many:.2f} GB",
        f"20,000 paths: {few:.2f} GB",
        f"{many / few:.2f}",
    )


PARTS = (nested_rate, vector_env, decisions, start_up, scaling)

if __name__ == "__main__":
    with table("speed", "work | stopenv | beside | ratio", is_whole=not ARGUMENTS) as row:
        for part in PARTS:
            if part.__name__ in ARGUMENTS or not ARGUMENTS:
                for cells in part():
                    row(*cells)
