"""Writing and reading policy files. A file holds data only, and never names code to run."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from stopenv.core.process import SEEN
from stopenv.environments.making import MultipleStopping, as_problem
from stopenv.errors import StopEnvError, StopEnvWarning, UnlistedStateError, unknown
from stopenv.information.learning import learn_summary
from stopenv.information.summary import Summary
from stopenv.plugins import parameters, registry
from stopenv.policies.fitting import Fitting, require_same_shape
from stopenv.policies.runner import AgentRunner
from stopenv.policies.stand_ins import stand_in_for
from stopenv.problems.probes import fixed_paths
from stopenv.problems.several import CONSTRAINTS, identity
from stopenv.problems.simulator import Simulator
from stopenv.problems.switching_graph import SwitchingGraph
from stopenv.runtime import archive, limits
from stopenv.runtime.seeds import Seed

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
    if process.is_endless:  # the stored horizon is then that of the training window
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
    """Read the agent in a file, and check it against the simulator if one is `given`."""
    content = archive.read(path, FORMAT, VERSION)
    try:
        fitted, training = content["problem"], content["training"]
        stand_in = stand_in_for(fitted)
        shape = stand_in.last_date, fitted["observation_size"]
        if given:
            require_same_shape(str(path), shape, str(stand_in.graph), given)
            _warn_of_other_parameters(path, fitted["params"], given)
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
        return [paths.tolist(), *listed, *edges]

    id, params = identity(process.stated)
    if id is None:
        return None
    try:
        rebuilt = sample(Simulator(as_problem(id, parameters.jsonable(params))))
    except Exception:  # such as a parameter that JSON cannot hold
        return None
    return id if rebuilt == sample(Simulator(process.stated)) else None


def _warn_of_other_parameters(path: Path, stored: dict[str, Any], given: Simulator) -> None:
    """Only numbers are compared, since other values may be stored as their text."""
    now = parameters.jsonable(identity(given.stated)[1])
    changes = [
        f"{name}={stored[name]}, not {value}"
        for name, value in now.items()
        if isinstance(value, int | float) and stored.get(name, value) != value
    ]
    if changes:
        warnings.warn(
            f"The policy in {path} was fitted with {'; '.join(changes)}. It does not adapt to "
            "other values. For the best policy, solve this problem afresh.",
            StopEnvWarning,
            stacklevel=4,
        )


def _simulator_for(path: Path, fitted: dict[str, Any], given: Simulator | None) -> Simulator | None:
    """The simulator that the stored policy needs, or None if a stand-in will do."""
    if fitted["id"] in registry.problems:
        return Simulator(as_problem(fitted["id"], fitted["params"]))
    if not fitted["needed"]:
        return None
    if given is None:
        raise StopEnvError(
            f"The policy in {path} needs the code of {fitted['name']} to decide, since it uses the "
            "problem's `may_stop` or `features`, or looks ahead. Pass that problem too, as in "
            "stopenv.load(path, env)."
        )
    return given


def _try_every_date(runner: AgentRunner, process: Simulator) -> None:
    """Ask for a decision at every date, so that an incomplete file fails now and not in use."""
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
