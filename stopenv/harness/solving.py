"""The steps of a solve: a fit that is ready to be scored, and the later terms."""

import math
from dataclasses import replace

from stopenv.expansion.fitted.fitting import fit_expansion
from stopenv.harness.arena import Arena
from stopenv.harness.later_terms import LaterTerms
from stopenv.harness.scoreboard import Scoreboard
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.budget import OverBudget
from stopenv.policies.lineup import make_agent
from stopenv.policies.training import Training
from stopenv.problems import effort
from stopenv.problems.effort import Sizes


def fitted_board(
    arena: Arena, sizes: Sizes, *names: object, deadline: float = math.inf
) -> tuple[Scoreboard, int]:
    """The fitted policy, ready to be scored against its own martingale, and the paths to take.

    The fit may trade paths for continuations, unless the user chose either.
    """
    handler, fitted = Handler(make_agent("expansion")), []

    def learn(training: Training) -> None:
        """The agent takes the policy as it would from a file."""
        fitted.append(fit_expansion(training, sizes, deadline=deadline))
        handler.agent.restore(fitted[0].rule.export())

    handler.train(arena.trainings.new(), learn)
    paths, inner = fitted[0].evaluation(sizes)
    if arena.sizes is not arena.planned:
        paths, inner = arena.sizes.evaluation_paths, arena.sizes.evaluation_inner
    return arena.board({"expansion": handler}, fitted[0].martingale, inner, *names), paths


def add_terms(later: LaterTerms, terms: int | None) -> list[str]:
    """`terms` in all, or those that pay. Gives a warning if some had to be left out."""
    if terms is None:
        later.while_they_pay()
        return []
    cause = "Time ran out."
    try:
        later.up_to(terms)
    except OverBudget as error:
        cause = error.need
    taken = 1 + len(later.board.terms)
    return [f"The series stops after term {taken}. {cause}"] if taken < terms else []


def planned_seconds(board: Scoreboard, sizes: Sizes) -> float:
    """Of the fit and the paths so far."""
    done = replace(sizes, evaluation_paths=board.paths, evaluation_inner=board.inner)
    return done.seconds(board.simulator.horizon + 1, *effort.valued_costs(board.simulator))
