"""What is registered, with parameters and their defaults."""

import inspect
from typing import Any

from stopenv.plugins import parameters, registry


def available() -> dict[str, list[dict[str, Any]]]:
    """The registered problems and agents, each with a summary and its parameters' defaults."""
    return {
        "envs": [{"id": id, **_describe(entry)} for id, entry in registry.problems.items()],
        "agents": [{"name": name, **_describe(entry)} for name, entry in registry.agents.items()],
    }


def _describe(entry: registry.Entry) -> dict[str, Any]:
    try:
        target = entry.load()
    except Exception as error:  # one broken plugin must not hide the rest
        return {"summary": f"Unavailable: {error}", "params": {}}
    summary = inspect.cleandoc(target.__doc__ or "").partition("\n")[0]
    return {"summary": summary, "params": parameters.jsonable(parameters.defaults(target))}
