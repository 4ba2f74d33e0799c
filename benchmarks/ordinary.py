"""Ordinary envs, solved unchanged at the default effort. Arguments: an effort, and some names."""

import sys
import time
import warnings

from common import ROOT, header, row

sys.path.insert(0, str(ROOT / "tests"))

import found_envs
import public_habits
import stopenv
from helpers import play_by_hand

if __name__ == "__main__":
    warnings.simplefilter("ignore", stopenv.StopEnvWarning)
    effort, names = sys.argv[1] if sys.argv[1:] else "medium", sys.argv[2:]
    envs = {name: entry[:2] for name, entry in found_envs.OPTIMA.items()}
    envs |= {env.__name__: (env, optimum()) for env, optimum in public_habits.OPTIMA.items()}
    envs["NightWatch"] = found_envs.Guard, envs["NightWatch"][1]
    header("env", "optimum", "lower", "controller", "upper", "kind", "seconds")
    for name in names or envs:
        make, optimum = envs[name]
        start = time.perf_counter()
        solution = stopenv.solve(env := make(), effort=effort)
        seconds = time.perf_counter() - start
        steps = 60_000 if effort != "low" else 1_000
        earned = play_by_hand(found_envs.itself(env), solution.agent.controller(), steps)
        by_hand = stopenv.Estimate(earned.mean(), earned.std() / len(earned) ** 0.5)
        bound = solution.upper or "none", solution.upper_kind or ""
        row(name, f"{optimum:.5g}", solution.lower, by_hand, *bound, f"{seconds:.0f}")
