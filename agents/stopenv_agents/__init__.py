"""The built-in agents. Each is imported on first use, since some need torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stopenv_agents.exact import ExactAgent
    from stopenv_agents.expansion import ExpansionAgent
    from stopenv_agents.fixed import FirstAgent, LastAgent
    from stopenv_agents.lsm import LSMAgent
    from stopenv_agents.ppo import PPOAgent

__all__ = ["ExactAgent", "ExpansionAgent", "FirstAgent", "LSMAgent", "LastAgent", "PPOAgent"]

_AGENTS = {
    "expansion": ("expansion", "ExpansionAgent"),
    "expansion-nested": ("expansion", "NestedExpansionAgent"),
    "exact": ("exact", "ExactAgent"),
    "lsm": ("lsm", "LSMAgent"),
    "ppo": ("ppo", "PPOAgent"),
    "first": ("fixed", "FirstAgent"),
    "last": ("fixed", "LastAgent"),
}


def __getattr__(name: str) -> Any:
    for module, agent in _AGENTS.values():
        if name == agent:
            return getattr(import_module(f"stopenv_agents.{module}"), name)
    raise AttributeError(f"module 'stopenv_agents' has no attribute {name!r}")
