"""From whatever names an agent (a name, a file, a class, an object) to the agent itself."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from stopenv import loading, parameters, registry
from stopenv.agent import Agent, agent_name
from stopenv.errors import StopEnvError, unknown

AgentLike: TypeAlias = Any


def make_agent(agent: AgentLike, /, **settings: Any) -> Agent:
    """An agent from its registered name, `file.py:Class`, or its class, with `settings`."""
    found = agent
    if isinstance(agent, str):
        if loading.file_of(agent):
            found = loading.load(agent)
        elif agent in registry.agents:
            found = registry.agents[agent].load()
        else:
            raise unknown("agent", agent, registry.agents)
    if isinstance(found, type) and issubclass(found, Agent):
        return parameters.build(found, settings)
    if settings:
        raise StopEnvError(f"{label(agent)} takes no settings; got {', '.join(settings)}.")
    if isinstance(found, Agent):
        return found
    raise StopEnvError(f"{agent!r:.80} is not an agent. Give a name or a stopenv.Agent.")


def label(agent: AgentLike) -> str:
    if isinstance(agent, str):
        return agent.rpartition(":")[2] if loading.file_of(agent) else agent
    if isinstance(agent, Agent):
        return agent_name(agent)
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


def lineup(agents: Iterable[AgentLike] | Mapping[str, AgentLike] | str) -> dict[str, Agent]:
    """Agents by distinct names. A mapping gives the names; text is split at commas."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",") if name.strip()]
    if not isinstance(agents, Iterable):
        agents = [agents]
    if not isinstance(agents, Mapping):
        given = list(agents)
        agents = dict(zip(distinct(map(label, given)), given, strict=True))
    named = {str(name): make_agent(agent) for name, agent in agents.items()}
    if not named:
        raise StopEnvError("No agents were given. Name at least one, such as 'expansion'.")
    return named
