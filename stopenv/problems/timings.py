"""Stores timings on a problem, so that a run whose sizes came from the clock can be repeated."""

import copy
from dataclasses import replace

from stopenv.core.budget.pace import Pace
from stopenv.plugins import recipes
from stopenv.problems.problem import Problem
from stopenv.problems.several import Restated, underlying

_KEY = "_stopenv_pace"  # This is the only attribute that stopenv sets on a user's problem.


def pace_of(problem: Problem) -> Pace:
    """A pace for one run, which shares any timings that the problem carries."""
    return replace(vars(problem).get(_KEY) or Pace())


def carry(problem: Problem, pace: Pace) -> None:
    """Store `pace` on the problem itself."""
    vars(problem)[_KEY] = pace


def carrying(problem: Problem, pace: Pace) -> Problem:
    """A copy of `problem` that carries `pace`, so that the user's own object stays as it is."""
    twin = copy.copy(problem)
    if isinstance(twin, Restated):
        twin.problem = carrying(underlying(twin), pace)
    else:
        carry(twin, pace)
    if recipe := recipes.remembered(problem):
        recipes.remember(twin, recipe.factory, recipe.arguments)
    return twin
