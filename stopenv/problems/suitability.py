"""Whether a problem can bear several stops, and what it needs for them."""

import copy

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array


def for_several_stops(simulator: Simulator, at_least: int) -> Problem:
    """Its problem; or for a record with short episodes, a copy in which rights lapse."""
    if simulator.upper_kind is None:
        raise StopEnvError(
            f"{simulator.name} cannot be copied or replayed, so an episode of it shows what "
            "only one stop pays. `stopenv check` on it, without rights, tells the cause."
        )
    if simulator.episodic and simulator.episodic.dialect()["insists"]:
        raise StopEnvError(
            f"A stop does not always end an episode of {simulator.name} at once, so two rights "
            "could collect one payoff. Write it as a stopenv.Problem, with may_stop."
        )
    replayed = simulator.replayed
    if not replayed or replayed.lengths.min() > simulator.horizon:
        return simulator.problem
    if at_least:
        raise StopEnvError("at_least cannot be met where episodes differ in length.")
    lapsing = copy.copy(replayed)
    lapsing.lapses = True
    return lapsing


def open_dates(simulator: Simulator) -> Array | None:
    """As `WithRights.open_dates`."""
    if not simulator.restricts:
        return None
    rng = Seed(0).rng("open dates")
    walk = simulator.walk(0, simulator.initial(min(simulator.batch_rows, 512), rng), rng)
    allowed = (simulator.allowed(*step) for step in walk)
    return np.array([int(paths.any()) + int(paths.all()) for paths in allowed])
