"""From whatever names an agent (a name, a file, a class, an object) to the agent itself."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError, unknown
from stopenv.plugins import addresses, parameters, registry
from stopenv.policies import policy_file
from stopenv.policies.agent import Agent
from stopenv.policies.function_agent import FunctionAgent
from stopenv.policies.runner import AgentRunner
from stopenv.policies.trained_model import is_model_file, model_agent
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator

AgentLike: TypeAlias = Any


def make_agent(agent: AgentLike, /, **settings: Any) -> Agent:
    """An agent from its registered name, `file.py:Name`, its class or a function.

    `settings` go to the class. A saved policy will also do, and so will a trained
    Stable-Baselines3 model or its file, with the settings `statistics` and `unpickle`.
    """
    return agent_for(None, agent, settings)


def load(path: str | Path, env: "EnvLike | None" = None) -> Agent:
    """A saved agent. With `env`, it is checked to fit that problem.

    `env` is required only for a problem that is not registered, and then only if it has its own
    `features` or `may_stop`, or the agent is a planner. The file never names code to run.
    """
    given = None if env is None else Simulator(as_problem(env))
    agent: Agent = policy_file.read(Path(path), given)
    return agent


def agent_for(problem: Problem | None, agent: AgentLike, settings: dict[str, Any]) -> Agent:
    found = _look_up(str(agent), problem) if isinstance(agent, str | Path) else agent
    if isinstance(found, type) and issubclass(found, Agent):
        return parameters.build(found, settings)
    is_model = not isinstance(found, type | Agent) and hasattr(found, "predict")
    if is_model or isinstance(found, Path):
        return model_agent(found, settings)
    if settings:
        raise StopEnvError(f"{label(agent)} takes no settings; got {', '.join(settings)}.")
    if isinstance(found, Agent):
        return found
    if not isinstance(found, type) and callable(found):
        return FunctionAgent(found)
    raise StopEnvError(
        f"{agent!r:.80} is not an agent. Give a name, a subclass of stopenv.Agent, a trained "
        "model, or a function of the date and the observation."
    )


def _look_up(name: str, problem: Problem | None) -> Any:
    if name in registry.agents:
        return registry.agents[name].load()
    if addresses.file_of(name) or addresses.is_address(name):
        return addresses.load(name)
    if is_model_file(Path(name)):
        return Path(name)
    if is_saved_policy(name):
        return load(name, problem)
    raise unknown("agent", name, registry.agents)


def is_saved_policy(name: str) -> bool:
    looks_like_a_path = bool(Path(name).suffix) or len(Path(name).parts) > 1 or os.path.isfile(name)  # noqa: PTH113
    is_code = name in registry.agents or addresses.file_of(name) or addresses.is_address(name)
    return not is_code and looks_like_a_path


def label(agent: AgentLike) -> str:
    if isinstance(agent, str | Path):
        agent = str(agent)
        return (
            agent.rpartition(":")[2]
            if addresses.file_of(agent) or addresses.is_address(agent)
            else agent
        )
    if isinstance(agent, Agent):
        return AgentRunner(agent).name
    return str(getattr(agent, "__name__", type(agent).__name__))


def distinct(names: Iterable[str]) -> list[str]:
    """`names`, with repeats numbered."""
    result: list[str] = []
    for name in names:
        unique, copies = name, 1
        while unique in result:
            unique = f"{name} ({(copies := copies + 1)})"
        result.append(unique)
    return result


def lineup(
    agents: Iterable[AgentLike] | Mapping[str, AgentLike] | str, problem: Problem
) -> dict[str, Agent]:
    """Agents by distinct names. A mapping gives the names; text is split at commas."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",") if name.strip()]
    if not isinstance(agents, Iterable):
        agents = [agents]
    if not isinstance(agents, Mapping):
        given = list(agents)
        agents = dict(zip(distinct(map(label, given)), given, strict=True))
    named = {str(name): agent_for(problem, agent, {}) for name, agent in agents.items()}
    if not named:
        raise StopEnvError("No agents were given. Name at least one, such as 'expansion'.")
    return named
