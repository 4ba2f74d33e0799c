"""From a suite to its cells. Everything that can be wrong with a suite shows here, before work."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stopenv.benchmarking.cells import Cell
from stopenv.benchmarking.finished import Store
from stopenv.benchmarking.shipping import Source
from stopenv.benchmarking.suite import AgentEntry, ProblemEntry, Suite
from stopenv.environments.making import as_problem
from stopenv.errors import StopEnvError
from stopenv.harness.arena import Arena
from stopenv.plugins import addresses, parameters, registry
from stopenv.plugins.known_values import KnownValue, known_value
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.lineup import agent_for, distinct, is_saved_policy, label
from stopenv.problems.effort import costs
from stopenv.problems.episodic import upper_only_for
from stopenv.problems.pace import Pace
from stopenv.problems.probes import fixed_paths
from stopenv.problems.rights import Rights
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
    rights: Rights
    overlap: int  # see `Replayed`
    yardstick: Cell
    agents: dict[str, list[Cell]]  # one for each training seed

    @property
    def cells(self) -> list[Cell]:
        return [self.yardstick, *(cell for cells in self.agents.values() for cell in cells)]


def plan_suite(suite: Suite, folder: Path, store: Store) -> list[ProblemPlan]:
    """`folder` is the suite's own, from which its paths are taken."""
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
        arena = Arena(problem, suite.seed, suite.effort, suite.paths, workers)
    rights, paths = arena.plain.rights, suite.paths
    entries = 4 * (problem.horizon + 1) * rights.modes  # a path's martingale is kept whole
    if paths is None and rights.several:
        paths = min(arena.sizes.evaluation_paths, limits.HELD_ENTRIES // entries)
    entries *= min(paths or limits.PATHS, arena.sizes.evaluation_paths)
    limits.refuse_to_hold(entries, "A benchmark with so many paths", "Lower `paths`.")
    # A sample of the problem's output shows changes in what it reads, such as a data file.
    sample = _sample(arena.plain)
    context = software.described() | {"sample": hashlib.sha256(sample).hexdigest()}
    yardstick = Cell(source, suite.seed, suite.effort, paths, context)
    yardstick = replace(yardstick, horizon=problem.horizon, upper_kind=arena.plain.upper_kind)
    pace = arena.plain.pace
    store.remember(key, pace.parameter())
    yardstick = replace(yardstick, costs=costs(arena.plain), timings=pace.parameter())
    lineup = [*suite.agents, *(a for a in entry.extra_agents if a not in suite.agents)]
    agents = {
        agent_name: [
            replace(yardstick, agent=agent, repeat=repeat, steps=suite.steps)
            for repeat in range(suite.seeds)
        ]
        for agent_name, agent in zip(
            distinct(agent.name or label(agent.agent) for agent in lineup),
            [_agent_source(agent, folder, arena.plain) for agent in lineup],
            strict=True,
        )
    }
    overlap = arena.plain.replayed.overlap if arena.plain.replayed else 1
    registered, params = identity(problem)
    shown, known = parameters.jsonable(entry.params | params), known_value(registered, params)
    only_for = upper_only_for(arena.plain.problem)
    return ProblemPlan(
        name,
        entry.env,
        shown,
        known,
        arena.notes(),
        only_for,
        pace,
        rights,
        overlap,
        yardstick,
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
            Handler(agent).admit_to(plain)
    except StopEnvError:
        raise
    except Exception:  # the agent's own code fails: that costs its cells, not the suite
        pass
    return source
