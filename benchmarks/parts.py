"""What the paper's series, the regression and the two together give, as shares of the value."""

import sys

from common import ROOT, percent, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from stopenv_agents import ExpansionAgent
from user_problems import Waves

EFFORT = size("medium", "low")
ROWS = {
    "five-asset call, a linear fit": ("MaxCall-v0", 0),
    "five-asset call": ("MaxCall-v0", None),
    "Heston put": ("Heston-v0", None),
    "waves, 16 hinges": (Waves, 16),
    "Robbins, 30 draws, 16 hinges": (stopenv.make("Robbins-v0", draws=30), 16),
}


def cells(env: object, hinges: int | None) -> list[str]:
    solution = stopenv.solve(env, effort=EFFORT, hinges=hinges, terms=3)
    lower, (_, second, third) = solution.lower.mean, solution.terms
    zero = stopenv.expand(env, 2, "nested", effort=EFFORT).partial_sums[1]
    agents = {
        "zero": ExpansionAgent(method="nested", start="zero"),
        "fit": ExpansionAgent(hinges=hinges),
        "nested": ExpansionAgent(method="nested", hinges=hinges),
    }
    scores = stopenv.compare(env, agents, effort=EFFORT)
    gaps = [zero.mean - lower, solution.terms[0].value.mean - lower]
    gaps += [gaps[1] + second.value.mean, gaps[1] + second.value.mean + third.value.mean]
    regrets = [scores[name].regret.mean for name in agents]
    return [percent(figure / abs(lower)) for figure in gaps + regrets]


if __name__ == "__main__":
    with table(
        "parts",
        "problem | gap: 2 terms from zero | gap: the fit | gap: 2 terms | gap: 3 terms | "
        "regret: A' from zero | regret: the fit | regret: A' from the fit",
    ) as row:
        for name, (env, hinges) in size(ROWS, {"offers": ("BestChoice-v0", 0)}).items():
            row(name, *cells(env, hinges))
