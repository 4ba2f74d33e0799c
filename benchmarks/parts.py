"""What the paper's series, the regression and the two together give, as shares of the value."""

import sys

import numpy as np

from common import ROOT, header, row, size

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from stopenv.expansion.fitted.trial import Trial
from stopenv.harness.experiment import Experiment
from stopenv.runtime.workers import Workers
from stopenv.sampling.inner import InnerGenerator
from stopenv_agents import ExpansionAgent
from user_problems import Waves

EFFORT = size("medium", "low")
ROWS = {
    "five-asset call, a linear fit": ("MaxCall-v0", 0),
    "five-asset call": ("MaxCall-v0", None),
    "Heston put": ("Heston-v0", None),
    "rough Bergomi put": ("RoughBergomi-v0", None),
    "waves, 16 hinges": (Waves, 16),
    "waves": (Waves, None),
    "Robbins, 30 draws, 16 hinges": (stopenv.make("Robbins-v0", draws=30), 16),
    "Robbins, 30 draws": (stopenv.make("Robbins-v0", draws=30), None),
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
    return [f"{100 * figure / abs(lower):.2g}%" for figure in gaps + regrets]


def gain_of_even_paths(env: str, points: int, lattices: int) -> float:
    """The upper bound's variance on independent paths, over that on randomly shifted lattices."""
    experiment, rng, n = (
        Experiment(env, 0, "low", None, Workers()),
        np.random.default_rng(0),
        points * lattices,
    )
    simulator, martingale = experiment.process, experiment.martingale()
    even, maxima = InnerGenerator(rng, lattices, points, simulator.column_major), []
    for source in (lambda: rng, even.for_next_step):
        path = [simulator.initial(n, rng)]
        for t in range(simulator.horizon):
            path.append(simulator.advance(t, path[-1], source()))
        trial = Trial(simulator, n, path, None, np.ones(n, bool))
        maxima.append(trial.measure(martingale, 32, rng).maxima[0])
    return maxima[0].var() / (points * maxima[1].reshape(points, lattices).mean(0).var(ddof=1))


if __name__ == "__main__":
    header("problem", "gain in variance from lattices of 256 evaluation paths")
    for env in size(["MaxCall-v0", "Bermudan-v0", "Heston-v0"], ["BestChoice-v0"]):
        row(env, f"{gain_of_even_paths(env, size(256, 4), size(256, 4)):.2f}")
    gaps = ("gap: 2 terms from zero", "the fit", "2 terms", "3 terms")
    header("problem", *gaps, "regret: A' from zero", "the fit", "A' from the fit")
    for name, (env, hinges) in size(ROWS, {"offers": ("BestChoice-v0", 0)}).items():
        row(name, *cells(env, hinges))
