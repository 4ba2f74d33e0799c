"""Against StOpt and QuantLib, and against the first release if a git clone has it.

All in one process with kernels loaded, on two cores, and turn by turn, so that a machine whose
speed drifts treats all alike. Times are medians.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.util import find_spec

import peers
from common import ROOT, TINY, command, header, row, run, size

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from user_problems import FiveAssetCall

FIRST_RELEASE = "3e4c5a9"
TIMED = """
import sys, time, stopenv
env = sys.argv[1]
stopenv.solve(env, tolerance=0.02)
start = time.perf_counter()
stopenv.solve(env, tolerance=float(sys.argv[2]), seed=int(sys.argv[3]), jobs=2)
print(time.perf_counter() - start)
"""


def ours(env, tolerance: float, seed: int) -> tuple[float, float, float]:
    start = time.perf_counter()
    solution = stopenv.solve(env, tolerance=size(tolerance, 1), seed=seed, jobs=2)
    return solution.lower.mean, solution.lower.stderr, time.perf_counter() - start


def stopt(seed: int) -> tuple[float, float, float]:
    value, error, seconds = peers.stopt_call(seed)
    return value, error, seconds * (error / 0.01) ** 2


def side_by_side(work: str, peer: str, mine, theirs, rounds: int) -> None:
    mine(0)
    pairs = [(mine(seed), theirs(seed)) for seed in range(size(rounds, 1))]
    one, other = (statistics.median(pair[i][2] for pair in pairs) for i in (0, 1))
    values = (f"{stopenv.Estimate(*found[:2])}: " if found[0] else "" for found in pairs[0])
    ratio = (
        f"{other / one:.3g} times as fast" if other > one else f"{one / other:.3g} times as long"
    )
    row(work, f"{next(values)}{one:.3g} s", f"{peer}, {next(values)}{other:.3g} s", ratio)


def against_the_first_release(folder: str) -> None:
    packed = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True)
    if packed.returncode:
        return
    subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
    path = {"PYTHONPATH": ":".join(f"{folder}/{part}" for part in ("", "agents", "envs"))}

    def then(env: str, seed: int) -> tuple[float, float, float]:
        output = run([sys.executable, "-P", "-c", TIMED, env, "0.001", str(seed)], **path)[0]
        return 0, 0, float(output)

    own = f"{ROOT}/tests/user_problems.py:FiveAssetCall"
    for work, env, name in (
        ("built in", "MaxCall-v0", "MaxCall-v0"),
        ("a user's", FiveAssetCall, own),
    ):
        mine = partial(ours, env, 0.001)
        side_by_side(f"the call, {work}, ± 0.001", FIRST_RELEASE, mine, partial(then, name), 3)

    def whole(seed: int, **env: str) -> tuple[float, float, float]:
        arguments = f"solve MaxCall-v0 --tolerance 0.01 --seed {seed}"
        return 0, 0, command(arguments, PYTHONSAFEPATH="1", **env)[1]

    side_by_side("the call, ± 0.01, whole process", FIRST_RELEASE, whole, partial(whole, **path), 7)


if __name__ == "__main__":
    header("work", "stopenv", "peer", "stopenv is")
    call, put = partial(ours, "MaxCall-v0", 0.01), partial(ours, "Bermudan-v0", 1e-4)
    if find_spec("pystopt"):  # it has no build for some machines
        side_by_side("five-asset call, ± 0.01", "StOpt", call, stopt, 7)
    side_by_side(
        "five-asset call, ± 0.01",
        "QuantLib's least squares",
        call,
        lambda _: peers.quantlib_call(0.01),
        1,
    )
    side_by_side("put, ± 0.0001", "QuantLib's grid", put, lambda _: peers.quantlib_grid_put(), 7)
    if not TINY:
        with tempfile.TemporaryDirectory() as folder:
            against_the_first_release(folder)
