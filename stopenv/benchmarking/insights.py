"""What a report shows beyond the scores: training records, convergence and stopping regions."""

from contextlib import suppress
from typing import Any

from stopenv.display.decisions import Decisions
from stopenv.errors import StopEnvError
from stopenv.harness.expanding import expand
from stopenv.plugins import parameters
from stopenv.policies.bookkeeping import Handler
from stopenv.problems.simulator import Simulator
from stopenv.sight.view_simulator import ViewingSimulator

_DEPTH = 30


def convergence(simulator: Simulator, seed: int) -> list[dict[str, float]]:
    if simulator.upper_kind != "observed" or simulator.rights.several:
        return []
    series = expand(simulator.problem, _DEPTH, "fitted", seed=seed, effort="low", jobs=1)
    return [total.to_dict() for total in series.partial_sums]


def of_agent(handler: Handler, simulator: Simulator, with_regions: bool) -> dict[str, Any]:
    return {
        "settings": parameters.jsonable(parameters.values(handler.agent)),
        "fit_seconds": handler.fitting.seconds,
        "fit_steps": handler.fitting.steps,
        "curve": [list(point) for point in handler.fitting.curve],
        "rule": handler.agent.describe(),
        "regions": _regions(handler, simulator) if with_regions else None,
    }


def _regions(handler: Handler, simulator: Simulator) -> dict[str, Any] | None:
    """Where the agent stops among the states that paths visit, if one or two coordinates vary."""
    if handler.plans or not simulator.horizon or simulator.shape[1] - simulator.rights.columns > 6:
        return None
    if view := handler.fitting.view:
        if len(view.memory.picked):  # the observation alone does not settle its decisions
            return None
        simulator = ViewingSimulator(simulator.plain, view)
    elif not simulator.problem.reward_is_seen:
        return None
    decisions = Decisions.sampled(handler, simulator)
    with suppress(StopEnvError):  # a picture must not cost an agent its score
        if len(decisions.varying) == 1:
            return decisions.over_time(*decisions.varying)
        if len(decisions.varying) == 2:
            return decisions.at_date(2 * simulator.horizon // 3, decisions.varying)
    return None
