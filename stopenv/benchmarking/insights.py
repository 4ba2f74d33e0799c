"""What a report shows beyond the scores: training records, convergence and stopping regions."""

from contextlib import suppress
from typing import Any

from stopenv.display.decisions import Decisions
from stopenv.errors import StopEnvError
from stopenv.harness.expanding import expand
from stopenv.information.partly_observed import PartlyObserved
from stopenv.plugins import parameters
from stopenv.policies.runner import AgentRunner
from stopenv.problems.simulator import Simulator

_DEPTH = 30  # the terms in the chart of convergence
_WIDEST_OBSERVATION = 6  # regions are not looked for if an observation has more columns


def convergence(process: Simulator, seed: int) -> list[dict[str, float]]:
    if not process.hides_nothing or not process.has_series:
        return []
    series = expand(process.problem, _DEPTH, "fitted", seed=seed, effort="low", jobs=1)
    return [total.to_dict() for total in series.partial_sums]


def of_agent(runner: AgentRunner, process: Simulator, with_regions: bool) -> dict[str, Any]:
    return {
        "settings": parameters.jsonable(parameters.values(runner.agent)),
        "fit_seconds": runner.fitting.seconds,
        "fit_steps": runner.fitting.steps,
        "curve": [list(point) for point in runner.fitting.curve],
        "rule": runner.agent.describe(),
        "regions": _regions(runner, process) if with_regions else None,
    }


def _regions(runner: AgentRunner, process: Simulator) -> dict[str, Any] | None:
    """Where the agent stops among the states that paths visit, if one or two coordinates vary."""
    if (
        runner.plans
        or not process.horizon
        or (
            process.shape[1] - process.graph.columns > _WIDEST_OBSERVATION
            and not process.graph.actions
        )
    ):
        return None
    if summary := runner.fitting.summary:
        if summary.remembers:  # the observation alone does not settle its decisions
            return None
        process = PartlyObserved(process.plain, summary)
    elif process.information.estimates_reward:
        return None
    decisions = Decisions.sampled(runner, process)
    with suppress(StopEnvError):  # a picture must not cost an agent its score
        return decisions.regions()
    return None
