"""Registers the built-in agents, as any other plugin would."""

import stopenv
from stopenv_agents import _AGENTS

for _name, (_module, _class) in _AGENTS.items():
    stopenv.register_agent(_name, f"stopenv_agents.{_module}:{_class}")
