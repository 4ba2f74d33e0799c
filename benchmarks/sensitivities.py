"""Sensitivities beside a grid's, and what each adds to a solve. Argument: rounds of timing."""

import statistics

import stopenv
from common import ARGUMENTS, size
from stored import table

PUTS = {
    36: {"spot": -0.69586, "spot^2": 0.0867, "volatility": 10.95, "rate": -10.49},
    44: {"spot": -0.21359, "spot^2": 0.0365, "volatility": 12.52, "rate": -7.90},
}
CASES = [
    *((f"put, spot {s}", stopenv.make("Bermudan-v0", spot=s), grid) for s, grid in PUTS.items()),
    ("two-asset call", stopenv.make("MaxCall-v0", assets=2, spot=[100, 100]), {"spot[0]": 0.3344}),
]

if __name__ == "__main__":
    with table(
        "sensitivities",
        "problem | in | stopenv | grid | off by | added time, in solves",
        is_whole=not ARGUMENTS,
    ) as row:
        effort = size("medium", "low")
        for title, env, grid in size(CASES, CASES[-1:]):
            stopenv.solve(env, effort="low")  # loads the kernels
            for asked in (name for name in grid if "^" not in name):
                rounds = [
                    [stopenv.solve(env, effort=effort, sensitivities=n) for n in ([], [asked])]
                    for _ in range(int(ARGUMENTS[0]) if ARGUMENTS else 1)
                ]
                cost = statistics.median(b.run.seconds / a.run.seconds - 1 for a, b in rounds)
                for name, found in rounds[0][1].sensitivities.items():
                    if name in grid:
                        off = f"{found.mean / grid[name] - 1:.2%}"
                        row(
                            title,
                            f"`{name}`",
                            found,
                            grid[name],
                            off,
                            f"{cost:.1f}" * (name == asked),
                        )
