"""Ordinary envs, solved unchanged at medium effort. Arguments: `all`, or some of their names."""

import sys
import time
import warnings

from common import ARGUMENTS, ROOT, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import found_envs
import hidden_envs
import more_public_habits
import public_habits
import stopenv
from helpers import play_by_hand

# One env for each common habit, and some on which the bound is loose.
SHOWN = {
    "blackjack": "Gymnasium's Blackjack-v1",
    "old put": "a put, with the old gym API",
    "put drawn at reset": "a put whose path is drawn at reset",
    "put on a live feed": "a put on a feed that cannot be replayed",
    "pig": "the dice game Pig, with no horizon",
    "normalised": "an env under normalising wrappers",
    "Tiger": "the tiger problem, with a hidden side",
    "Secretary": "the secretary problem, shuffled at reset",
    "Balloon": "a balloon with a hidden limit",
    "WeeklyFuel": "prices from a fixed record",
    "LeakingPipe": "a hidden leak behind continuous readings",
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", stopenv.StopEnvWarning)
    effort, names = size("medium", "low"), ARGUMENTS or size(SHOWN, ["pig"])
    envs = {name: entry[:2] for name, entry in found_envs.OPTIMA.items()}
    for module in (hidden_envs, public_habits, more_public_habits):
        envs |= {env.__name__: (env, optimum()) for env, optimum in module.OPTIMA.items()}
    envs["NightWatch"] = found_envs.Guard, envs["NightWatch"][1]
    with table(
        "ordinary-envs",
        "env | optimum | lower | played | upper | kind | 95% width | seconds",
        is_whole=not ARGUMENTS,
    ) as row:
        for key in envs if names == ["all"] else names:
            (make, optimum), name = envs[key], SHOWN.get(key, key)
            start = time.perf_counter()
            try:
                solution = stopenv.solve(env := make(), effort=effort)
            except stopenv.StopEnvError:
                row(name, f"{optimum:.5g}", "", "", "", "refused", "", "")
                continue
            seconds = time.perf_counter() - start
            steps = size(60_000, 500)
            earned = play_by_hand(found_envs.itself(env), solution.agent.controller(), steps)
            by_hand = stopenv.Estimate(earned.mean(), earned.std() / len(earned) ** 0.5)
            bound = solution.upper or "none", solution.upper_kind or ""
            width = f"{solution.interval[1] - solution.interval[0]:.2g}"
            row(name, f"{optimum:.5g}", solution.lower, by_hand, *bound, width, f"{seconds:.0f}")
