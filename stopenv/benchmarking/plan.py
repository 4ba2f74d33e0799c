"""From a suite to its cells. Everything that can be wrong with a suite shows here, before work."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stopenv.benchmarking.cells import Cell
from stopenv.benchmarking.finished import Store
from stopenv.benchmarking.shipping import Source
from stopenv.benchmarking.suite import AgentEntry, ProblemEntry, Suite
from stopenv.core.budget.effort import costs
from stopenv.core.budget.pace import Pace
from stopenv.core.graph import DecisionGraph
from stopenv.environments.making import as_problem
from stopenv.errors import StopEnvError
from stopenv.harness.experiment import Experiment
from stopenv.plugins import addresses, parameters, registry
from stopenv.plugins.known_values import KnownValue, known_value
from stopenv.policies.lineup import agent_for, distinct, is_saved_policy, label
from stopenv.policies.runner import AgentRunner
from stopenv.problems.probes import fixed_paths
from stopenv.problems.several import identity
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, software
from stopenv.runtime.workers import Workers


@dataclass(frozen=True)
class ProblemPlan:
    name: str
    env: str
    params: dict[str, Any]
    known: KnownValue | None
    notes: list[str]
    upper_only_for: str | None
    pace: Pace
    graph: DecisionGraph
    overlap: int  # see `Workload`
    reference: Cell  # it has no agent, and measures the upper bound and the control variate
    agents: dict[str, list[Cell]]  # one for each training seed

    @property
    def cells(self) -> list[Cell]:
        return [self.reference, *(cell for cells in self.agents.values() for cell in cells)]


def plan_suite(suite: Suite, folder: Path, store: Store) -> list[ProblemPlan]:
    """A plan for each problem. The suite's file paths are relative to `folder`."""
    plans = []
    names = distinct(entry.name or label(entry.env) for entry in suite.problems)
    for name, entry in zip(names, suite.problems, strict=True):
        try:
            plans.append(_plan_problem(name, entry, suite, folder, store))
        except StopEnvError as error:
            raise StopEnvError(f"In the problem {name!r}: {error}") from None
    return plans


def _plan_problem(
    name: str, entry: ProblemEntry, suite: Suite, folder: Path, store: Store
) -> ProblemPlan:
    if addresses.file_of(entry.env) or addresses.is_table(str(folder / entry.env)):
        source = Source.in_file(entry.env, folder, entry.params)
    else:
        id = registry.find_problem(entry.env) or entry.env
        source = Source.registered(id, registry.problems.get(id), entry.params)
    # The problem is timed once, so that all cells and any resumed run use the same sizes.
    key = Cell(source, suite.seed, suite.effort, suite.paths, software.described()).key
    earlier = Pace.given(store.recall(key))
    problem = as_problem(source.here(), entry.params, earlier and replace(earlier, is_given=False))
    with Workers() as workers:  # the simulator is timed as it will run, on one thread of BLAS
        experiment = Experiment(
            problem, suite.seed, suite.effort, suite.paths, workers, measures=entry.measures
        )
    graph, paths = experiment.plain.graph, suite.paths
    entries = 4 * (graph.horizon + 1) * graph.modes  # a path's martingale is kept whole
    if paths is None and (graph.is_endless or not graph.is_one_stop):
        paths = min(experiment.sizes.evaluation_paths, limits.HELD_ENTRIES // entries)
    entries *= min(paths or limits.PATHS, experiment.sizes.evaluation_paths)
    limits.refuse_to_hold(entries, "A benchmark with so many paths", "Lower `paths`.")
    # A sample of the problem's output shows changes in what it reads, such as a data file.
    sample = _sample(experiment.plain)
    context = software.described() | {"sample": hashlib.sha256(sample).hexdigest()}
    reference = Cell(source, suite.seed, suite.effort, paths, context)
    reference = replace(reference, horizon=graph.horizon, upper_kind=experiment.plain.upper_kind)
    pace = experiment.plain.pace
    store.remember(key, pace.parameter())
    reference = replace(reference, costs=costs(experiment.plain), timings=pace.parameter())
    lineup = [*suite.agents, *(a for a in entry.extra_agents if a not in suite.agents)]
    measures = tuple(experiment.measures)
    agents = {
        agent_name: [
            replace(reference, agent=agent, repeat=repeat, steps=suite.steps, measures=measures)
            for repeat in range(suite.seeds)
        ]
        for agent_name, agent in zip(
            distinct(agent.name or label(agent.agent) for agent in lineup),
            [_agent_source(agent, folder, experiment.plain) for agent in lineup],
            strict=True,
        )
    }
    overlap = experiment.plain.workload.overlap
    registered, params = identity(problem)
    shown, known = parameters.jsonable(entry.params | params), known_value(registered, params)
    only_for = experiment.plain.upper_only_for
    return ProblemPlan(
        name,
        entry.env,
        shown,
        known,
        experiment.notes(),
        only_for,
        pace,
        graph,
        overlap,
        reference,
        agents,
    )


def _sample(plain: Simulator) -> bytes:
    if plain.upper_kind is None:  # it gives other episodes every time
        return b""
    return fixed_paths(plain).astype("f4").tobytes()


def _agent_source(entry: AgentEntry, folder: Path, plain: Simulator) -> Source:
    if addresses.file_of(entry.agent) or is_saved_policy(entry.agent):
        source = Source.in_file(entry.agent, folder, entry.settings)
        if isinstance(statistics := entry.settings.get("statistics"), str) and not source.target:
            kept = Source.in_file(statistics, folder, {})
            arguments = entry.settings | {"statistics": str(kept.path)}
            source = replace(
                source, arguments=arguments, fingerprint=source.fingerprint + kept.fingerprint
            )
    else:
        source = Source.registered(entry.agent, registry.agents.get(entry.agent), entry.settings)
    try:
        if not (agent := agent_for(plain.stated, source.here(), source.arguments)).several_stops:
            AgentRunner(agent).admit_to(plain)
    except StopEnvError:
        raise
    except Exception:  # the agent's own code fails: that costs its cells, not the suite
        pass
    return source
