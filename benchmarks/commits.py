"""This checkout beside an earlier commit, turn by turn. Arguments: the commit, and parts to run.

Each figure is the median over the seeds, in a process whose kernels are loaded.
"""

import statistics
import subprocess
import sys
import tempfile

from common import ARGUMENTS, ROOT, TINY, header, row, run, size

PRELUDE = f"""
import re, sys, time, timeit, gymnasium, stopenv
sys.path.append({str(ROOT / "tests")!r})
from user_problems import FiveAssetCall
readme = open({str(ROOT / "README.md")!r}, encoding="utf-8").read()
exec(re.search(r"(import numpy.*?)solution =", readme, re.S)[1])
seeds, tiny = range(int(sys.argv[1]), int(sys.argv[2])), {TINY}

def solves(env, **options):
    options = {{"tolerance": 1}} if tiny else options
    for seed in (10_000, *seeds):
        start = time.perf_counter()
        stopenv.solve(env, seed=seed, jobs=2, **options)
        yield time.perf_counter() - start

def calls(function):
    return [min(timeit.repeat(function, number=500, repeat=5)) / 500 for _ in (0, *seeds)]

def decisions(problem, by_controller=False):
    env = stopenv.make(problem)
    agent = stopenv.make_agent("expansion").fit(env, effort="low")
    env.reset(seed=0)
    seen, controller = env.step(0)[0], agent.controller()
    return calls(lambda: controller.act(seen) if by_controller else agent.predict(seen))

def steps(name):
    env = gymnasium.make(name)
    controller = stopenv.make_agent("expansion").fit(env, effort="low").controller()
    seen = env.reset(seed=0)[0]
    return calls(lambda: (controller.reset(), controller.act(seen)))
"""
PARTS = {
    "default": {
        "the README's first example": "solves(HouseSale)",
        "the default put": "solves('Bermudan-v0')",
        "the default five-asset call": "solves('MaxCall-v0')",
    },
    "goals": {
        "the five-asset call, ± 0.01": "solves('MaxCall-v0', tolerance=0.01)",
        "the five-asset call, ± 0.001": "solves('MaxCall-v0', tolerance=0.001)",
        "the same in a user's form": "solves(FiveAssetCall, tolerance=0.001)",
        "the put, ± 0.0001": "solves('Bermudan-v0', tolerance=1e-4)",
    },
    "decisions": {
        "a decision, five-asset call": "decisions('MaxCall-v0')",
        "a decision, put": "decisions('Bermudan-v0')",
        "a controller's step, the README's example": "decisions(HouseSale, True)",
        "a controller's step, Blackjack": "steps('Blackjack-v1')",
    },
}


def seconds(folder: str, work: str, first: int, count: int) -> list[float]:
    path = ":".join(f"{folder}/{part}" for part in ("", "agents", "envs"))
    code = f"{PRELUDE}\nprint(*list({work})[1:])"
    output = run(
        [sys.executable, "-P", "-c", code, str(first), str(first + count)], PYTHONPATH=path
    )
    return list(map(float, output[0].split()))


def compare(other: str, name: str, work: str) -> None:
    now, then, count = [], [], size(3, 1)
    for turn in range(size(3, 1)):
        now += seconds(str(ROOT), work, 1 + turn * count, count)
        then += seconds(other, work, 1 + turn * count, count)
    one, before = statistics.median(now), statistics.median(then)
    row(name, f"{one:.3g} s", f"{before:.3g} s", f"{one / before:.2f}", f"{before / one:.2f}")


if __name__ == "__main__":
    commit, *chosen = ARGUMENTS or ["HEAD"]
    header("work", "now", commit, "times as long", "times as fast")
    rows = [item for part in chosen or PARTS for item in PARTS[part].items()]
    if TINY:
        compare(str(ROOT), *rows[0])
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
        for item in rows:
            compare(folder, *item)
