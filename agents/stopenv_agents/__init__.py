"""The built-in agents. Each is imported on first use, since some need torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stopenv_agents.a2c import A2CAgent
    from stopenv_agents.dos import DOSAgent
    from stopenv_agents.dqn import DQNAgent
    from stopenv_agents.exact import ExactAgent
    from stopenv_agents.expansion import ExpansionAgent
    from stopenv_agents.fixed import FirstAgent, LastAgent
    from stopenv_agents.lsm import LSMAgent
    from stopenv_agents.ppo import PPOAgent
    from stopenv_agents.rlsm import RLSMAgent
    from stopenv_agents.sb3 import SB3Agent
    from stopenv_agents.tree import TreeAgent

__all__ = [
    "A2CAgent",
    "DOSAgent",
    "DQNAgent",
    "ExactAgent",
    "ExpansionAgent",
    "FirstAgent",
    "LSMAgent",
    "LastAgent",
    "PPOAgent",
    "RLSMAgent",
    "SB3Agent",
    "TreeAgent",
]

_AGENTS = {
    "expansion": ("expansion", "ExpansionAgent"),
    "expansion-nested": ("expansion", "NestedExpansionAgent"),
    "lsm": ("lsm", "LSMAgent"),
    "rlsm": ("rlsm", "RLSMAgent"),
    "dos": ("dos", "DOSAgent"),
    "tree": ("tree", "TreeAgent"),
    "exact": ("exact", "ExactAgent"),
    "ppo": ("ppo", "PPOAgent"),
    "dqn": ("dqn", "DQNAgent"),
    "a2c": ("a2c", "A2CAgent"),
    "sb3": ("sb3", "SB3Agent"),
    "first": ("fixed", "FirstAgent"),
    "last": ("fixed", "LastAgent"),
}


def __getattr__(name: str) -> Any:
    for module, agent in _AGENTS.values():
        if name == agent:
            return getattr(import_module(f"stopenv_agents.{module}"), name)
    raise AttributeError(f"module 'stopenv_agents' has no attribute {name!r}")
