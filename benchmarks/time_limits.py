"""How well a time limit is kept on slow ordinary envs. Arguments: the numbers of some rows.

Each solve is a fresh process of the command line. Steps sleep, so other programs matter little.
"""

import sys

from common import ARGUMENTS, ROOT, command, estimate, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import slow_envs

KINDS = ("copyable", "hidden", "replayable", "live")
# The env, its parameters, the milliseconds of a step, and the limit.
CASES = [
    *(("Sale", {"kind": kind}, 1, 10) for kind in KINDS),
    *(("Sale", {"kind": kind, "dates": 1000}, 5, 10) for kind in KINDS),
    ("Sale", {"dates": 3}, 5, 10),
    ("Sale", {"dates": 5000}, 0, 10),
    ("TwoLives", {}, 2, 10),
    ("Engines", {}, 5, 10),
]

if __name__ == "__main__":
    with table(
        "time-limits",
        "row | env | ms a step | limit | seconds | kept | horizon | paths | lower | "
        "optimum there | upper kind",
        is_whole=not ARGUMENTS,
    ) as row:
        for number in map(int, ARGUMENTS) if ARGUMENTS else size(range(len(CASES)), [0]):
            name, params, milliseconds, limit = CASES[number]
            limit, timing = (
                size(limit, 1),
                {"seconds": size(milliseconds / 1e3, 0), "sleeps": "true"},
            )
            options = " ".join(f"--set {key}={value}" for key, value in (params | timing).items())
            result = command(
                f"solve {ROOT}/tests/slow_envs.py:{name} {options} --time-limit {limit}"
            )[0]
            env, horizon = (
                getattr(slow_envs, name)(**params),
                len(result["policy"]["stopping_counts"]) - 1,
            )
            row(
                number,
                " ".join([name, *(f"{key}={value}" for key, value in params.items())]),
                milliseconds,
                limit,
                f"{result['seconds']:.1f}",
                result["seconds"] <= 1.25 * limit,
                horizon,
                result["paths"],
                estimate(result["lower"]),
                f"{env.optimum(horizon):.4g}" if hasattr(env, "optimum") else "",
                result["upper_kind"] or "none",
            )
