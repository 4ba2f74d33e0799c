"""What is registered, with parameters and their defaults."""

import inspect
from typing import Any

from stopenv.plugins import parameters, registry


def available() -> dict[str, list[dict[str, Any]]]:
    """List the registered problems and agents, including those of plugins.

    Returns
    -------
    dict
        The key `"envs"` holds a list of problems, and `"agents"` a list of agents. Each is a dict
        with its `"id"` or `"name"`, a one-line `"summary"`, and the defaults of its `"params"`. The
        summary of one that fails to import begins with `Unavailable`.

    Examples
    --------
    >>> envs = {env["id"]: env for env in stopenv.available()["envs"]}
    >>> envs["stopenv/Offers-v0"]["params"]
    {'draws': 54, 'distribution': 'uniform', 'discount': 1.0}
    """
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
