"""Creating agents from their names, files, classes, functions and trained models."""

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
from stopenv.policies.model_files import is_model_file
from stopenv.policies.runner import AgentRunner
from stopenv.policies.trained_model import model_agent
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator

AgentLike: TypeAlias = Any


def make_agent(agent: AgentLike, /, **settings: Any) -> Agent:
    """Create an agent.

    Parameters
    ----------
    agent : str, Path, type, Agent, callable or model
        The agent, as one of these:

        - a registered name, such as `"expansion"`, `"lsm"` or `"ppo"`;
        - an address, `"path/to/file.py:Name"` or `"package.module:Name"`;
        - a subclass of `Agent`, or an instance, which is returned as it is;
        - a function of the date and one observation, or of the date and a batch, that returns
          whether to stop;
        - the path of a policy that `Agent.save` wrote;
        - a trained Stable-Baselines3 model, any other object with such a `predict`, or the path of
          a model's `.zip` file.
    **settings
        Arguments for the agent's class. A trained model takes these two:

        - `statistics`: the `VecNormalize` that the model was trained under, or its saved file, or
          False if there was none. A model that still has its env does not need it.
        - `unpickle` (bool): True allows a `.zip` file and saved statistics to be loaded. They hold
          pickles, which can run any code, so allow only files that you trust.

    Returns
    -------
    Agent
        The agent. One that is made from a name, an address or a class is not yet fitted.

    Raises
    ------
    StopEnvError
        If the name is unknown, a setting is unknown or invalid, a file cannot be read, or the agent
        needs an extra that is not installed. Also if a file holds pickles and `unpickle` is not
        True.

    Examples
    --------
    >>> stopenv.make_agent("lsm", paths=5_000)
    LSMAgent(paths=5000, hinges=None)
    >>> rule = stopenv.make_agent(lambda t, observation: observation[1] > 0.5)
    >>> int(rule.predict([0, 0.7, 0.7])[0])
    1
    """
    return agent_for(None, agent, settings)


def load(path: str | Path, env: "EnvLike | None" = None) -> Agent:
    """Load an agent that `Agent.save` stored.

    The file holds data only, and nothing in it is unpickled or evaluated. A registered problem is
    rebuilt from its id and parameters.

    Parameters
    ----------
    path : str or Path
        The policy file.
    env : str, Path, type, Problem or env, optional
        The problem, in any form that `make` takes. If it is given, the policy is checked against
        it. It is required only if the problem cannot be rebuilt from an id, and then only if the
        problem has its own `features` or `may_stop`, or the agent is a planner.

    Returns
    -------
    Agent
        The fitted agent.

    Raises
    ------
    StopEnvError
        If the file is missing, damaged or from a newer release, if its agent is not registered, or
        if `env` is required and not given. Also if `env` differs from the policy's problem in its
        horizon, size of observation, rights, modes or actions.

    Warns
    -----
    StopEnvWarning
        If `env` is a dataclass in which a number differs from the one that the policy was fitted
        with.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> stopenv.make_agent("lsm").fit(env, effort="low").save("offers.policy")
    >>> agent = stopenv.load("offers.policy")
    >>> int(agent.predict([0, 0.9, 0.9])[0])
    1
    """
    given = None if env is None else Simulator(as_problem(env))
    agent: Agent = policy_file.read(Path(path), given)
    return agent


def agent_for(problem: Problem | None, agent: AgentLike, settings: dict[str, Any]) -> Agent:
    """Do the work of `make_agent`. A saved policy is checked against `problem`, if there is one."""
    found = _look_up(str(agent), problem) if isinstance(agent, str | Path) else agent
    if isinstance(found, type) and issubclass(found, Agent):
        return parameters.build(found, settings)
    is_model = not isinstance(found, type | Agent) and hasattr(found, "predict")
    if is_model or isinstance(found, Path):
        return model_agent(found, settings)
    if settings:
        raise StopEnvError(
            f"{label(agent)} takes no settings; got {', '.join(settings)}. Settings apply only to "
            "an agent that is given by its name, its address or its class."
        )
    if isinstance(found, Agent):
        return found
    if not isinstance(found, type) and callable(found):
        return FunctionAgent(found)
    raise StopEnvError(
        f"{agent!r:.80} is not an agent. Give a name, a subclass of stopenv.Agent, a trained "
        "model, or a function of the date and the observation. For a policy of a Tree, call "
        "Tree.value."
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
    """Whether `name` looks like the path of a file that is not Python code."""
    looks_like_a_path = bool(Path(name).suffix) or len(Path(name).parts) > 1 or os.path.isfile(name)  # noqa: PTH113
    is_code = name in registry.agents or addresses.file_of(name) or addresses.is_address(name)
    return not is_code and looks_like_a_path


def label(agent: AgentLike) -> str:
    """The default name of an agent in tables."""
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
    """Return `names` with each repeat numbered, as in "lsm (2)"."""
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
    """Create the agents of a run, keyed by distinct names.

    A mapping gives the names itself, and a string is split at its commas.
    """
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
