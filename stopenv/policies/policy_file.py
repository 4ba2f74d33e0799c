"""A fitted agent to its file, and back. The file never names code to run."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stopenv.core import graph as graphs
from stopenv.core.process import SEEN
from stopenv.environments.making import MultipleStopping, Renewal, as_problem
from stopenv.errors import StopEnvError, UnlistedStateError, unknown
from stopenv.information.learning import learn_summary
from stopenv.information.summary import Summary
from stopenv.plugins import parameters, registry
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Fitting, require_same_shape
from stopenv.problems.choices import END
from stopenv.problems.probes import fixed_paths
from stopenv.problems.problem import Problem
from stopenv.problems.running import RunningProblem
from stopenv.problems.several import CONSTRAINTS, identity
from stopenv.problems.simulator import Simulator
from stopenv.problems.switching import Switching
from stopenv.problems.switching_graph import SwitchingGraph
from stopenv.runtime import archive, limits
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

FORMAT, VERSION = "stopenv-policy", 3


def write(path: Path, runner: AgentRunner) -> None:
    agent, fitting = runner.agent, runner.fitting
    policy = agent.export()
    process, name = fitting.process.plain, registry.name_in(registry.agents, agent)
    if name is None:
        raise StopEnvError(
            f"{type(agent).__name__} is not registered, so it could not be loaded again. "
            "Call stopenv.register_agent first."
        )
    own_features = process.features(0, process.seen(0, process.specimen)) is not None
    content: dict[str, Any] = {
        "agent": name,
        "settings": parameters.jsonable(parameters.values(agent)),
        "problem": {
            "name": process.name,
            "id": _id_that_rebuilds(process),
            "params": parameters.jsonable(identity(process.stated)[1]),
            "horizon": process.horizon,
            "observation_size": process.shape[1],
            "needed": own_features or runner.plans or (process.restricts and not fitting.sketch),
        },
        "training": {"seconds": fitting.seconds, "steps": fitting.steps, "seed": fitting.seed},
        "policy": policy,
    }
    if isinstance(process.stated, MultipleStopping):
        content["problem"]["terms"] = {name: getattr(process.stated, name) for name in CONSTRAINTS}
    if process.is_endless:  # its horizon is that of the window that it learned from
        content["problem"]["endless"] = True
    if process.prices.renews:
        content["problem"]["renewal"] = {"stops_take_a_step": bool(process.prices.head)}
    if process.carries:
        content["problem"]["running"] = True
    if isinstance(graph := process.graph, SwitchingGraph):
        content["problem"]["switching"] = {
            "modes": graph.choices.mode_names or graph.modes,
            "start": graph.start,
            "actions": list(graph.actions),
            "targets": graph.schedules.targets.astype(np.int16),
        }
    if fitting.layout or fitting.sketch:
        content["recorded"] = {"layout": fitting.layout, "sketch": fitting.sketch}
    if fitting.summary:
        content["view"] = fitting.summary.export()
    archive.write(path, FORMAT, VERSION, content)


def read(path: Path, given: Simulator | None) -> Any:
    """The agent in a file. If a simulator is `given`, the agent must fit it."""
    content = archive.read(path, FORMAT, VERSION)
    try:
        fitted, training = content["problem"], content["training"]
        stand_in = _stand_in(fitted)
        shape = stand_in.last_date, fitted["observation_size"]
        if given:
            require_same_shape(str(path), shape, str(stand_in.graph), given)
        process = _simulator_for(path, fitted, given) or stand_in
        require_same_shape(str(path), shape, str(stand_in.graph), process)
        if process.is_endless:
            process = process.windowed(
                limits.whole("horizon", fitted["horizon"], 2, limits.HORIZON)
            )
        if content["agent"] not in registry.agents:
            raise unknown(
                f"agent (is its plugin installed?) in {path}:", content["agent"], registry.agents
            )
        agent = parameters.build(registry.agents[content["agent"]].load(), content["settings"])
        summary = Summary.restored(content["view"]) if "view" in content else None
        runner = AgentRunner(agent)
        process = runner.seeing(process, summary)
        if summary is None and given and not given.problem.reward_is_seen:
            summary = learn_summary(given, "low", Seed(0))  # for the controller of an older policy
        # The first release kept the seed only in the policy of its one planner.
        seed = training.get("seed", content["policy"].get("seed", 0) if runner.plans else 0)
        cost = float(training["seconds"]), int(training["steps"])
        runner.note(
            fitting=Fitting(process, summary, int(seed), *cost, **content.get("recorded", {}))
        )
        agent.restore(content["policy"])
        _try_every_date(runner, process)
    except StopEnvError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, FORMAT, error) from None
    return agent


def _id_that_rebuilds(process: Simulator) -> str | None:
    """The problem's id, if that and its parameters give back a problem that behaves the same."""

    def sample(source: Simulator) -> list[Any]:
        paths = fixed_paths(source)
        features = [source.features(t, rows[:, SEEN]) for t, rows in enumerate(paths[:-1])]
        listed = (None if found is None else found.tolist() for found in features)
        edges = [source.graph.edges(t).targets.tobytes() for t in range(source.horizon + 1)]
        return [paths.tolist(), *listed, *edges * bool(source.graph.actions)]

    id, params = identity(process.stated)
    if id is None:
        return None
    try:
        rebuilt = sample(Simulator(as_problem(id, parameters.jsonable(params))))
    except Exception:  # such as a parameter that JSON cannot hold
        return None
    return id if rebuilt == sample(Simulator(process.stated)) else None


def _simulator_for(path: Path, fitted: dict[str, Any], given: Simulator | None) -> Simulator | None:
    """The simulator that the stored policy needs, or None if a stand-in will do."""
    if fitted["id"] in registry.problems:
        return Simulator(as_problem(fitted["id"], fitted["params"]))
    if not fitted["needed"]:
        return None
    if given is None:
        raise StopEnvError(
            f"{path} needs the code of {fitted['name']} to decide. Call stopenv.load(path, env)."
        )
    return given


def _stand_in(fitted: dict[str, Any]) -> Simulator:
    horizon = None if fitted.get("endless") else fitted["horizon"]
    if own := fitted.get("switching"):
        width = fitted["observation_size"] - 2 - 2 * len(own["actions"])
        return Simulator(_GraphOnly(horizon, width, own))
    terms = fitted.get("terms")
    kind = _RunningShapeOnly if fitted.get("running") else _ShapeOnly
    problem = kind(horizon, fitted["observation_size"] - (4 if terms else 2))
    if renewal := fitted.get("renewal"):
        process = Simulator(Renewal(problem))
        return process.priced(replace(process.prices, head=float(renewal["stops_take_a_step"])))
    return Simulator(MultipleStopping(problem, **terms) if terms else problem)


def _try_every_date(runner: AgentRunner, process: Simulator) -> None:
    """A file with parts missing must fail now, not on the day when that part is needed."""
    if runner.plans:
        return
    graph, first = process.graph, np.zeros(1, int)
    modes = np.full(1, graph.start)
    for t, state in enumerate(process.path(1, np.random.default_rng(0))[: graph.decisions]):
        with suppress(UnlistedStateError):  # a stand-in's states are not the problem's
            table = graph.table_to_show(t, state)
            runner.stops(
                t, first, graph.shown(t, process.observation(t, state), modes, table), None
            )


class _ShapeOnly(Problem):
    """Stands in for a problem whose code a policy does not need."""

    def __init__(self, horizon: Any, width: int) -> None:
        self.horizon, self._width = horizon, width

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, self._width))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return state

    def reward(self, t: int, state: Array) -> Array:
        return np.zeros(len(state))


class _RunningShapeOnly(RunningProblem, _ShapeOnly):
    """The same for a problem with running rewards, which a policy's fit includes."""


class _GraphOnly(_ShapeOnly, Switching):
    """The same for a switching problem. Observations give a policy the rewards."""

    def __init__(self, horizon: Any, width: int, stored: dict[str, Any]) -> None:
        super().__init__(horizon, width)
        self.modes, self.start, self._actions = stored["modes"], stored["start"], stored["actions"]
        self._targets = np.where(
            stored["targets"] == graphs.END, END, stored["targets"].astype(int)
        )

    def choices(self, t: int, mode: Array, state: Array) -> dict[str, tuple[Array, float]]:
        pairs = zip(self._actions, self._targets[0 if self.horizon is None else t], strict=True)
        return {action: (targets[mode], 0.0) for action, targets in pairs}
