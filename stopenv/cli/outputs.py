"""Checks that a command will be able to write its files, made before it does any long work."""

from pathlib import Path
from typing import Any

import stopenv
from stopenv.errors import StopEnvError
from stopenv.plugins import registry
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.runtime.atomic import require_writable


def require_usable_paths(given: dict[str, Any]) -> None:
    """Refuse an output file that cannot be written, or that would overwrite another of the run."""
    paths = [given[name] for name in ("save", "report", "plot", "save_episodes") if given.get(name)]
    inputs = [Path(given["env"].rpartition(":")[0] or given["env"])] if "env" in given else []
    for i, path in enumerate(paths):
        require_writable(path)
        if any(path.resolve() == other.resolve() for other in paths[:i] + inputs):
            raise StopEnvError(
                f"{path} is named twice in this command, and would be overwritten. Give each "
                "output a file of its own."
            )
    if (table := given.get("save_episodes")) and table.suffix.lower() in (".xlsx", ".parquet"):
        raise StopEnvError(f"--save-episodes writes CSV, so name the file {table.stem}.csv.")
    if given.get("plot"):
        from stopenv.display.plot_style import format_of

        format_of(given["plot"])


def require_listed_episodes(problem: Problem) -> None:
    """Refuse `--save-episodes` for a problem whose solution has no table of episodes."""
    process = Simulator(problem)
    if not process.workload.episodes:
        cause = f"{process.name} is simulated"
    elif not process.graph.is_one_stop:
        cause = "this problem has several stops"
    else:
        return
    raise StopEnvError(
        f"--save-episodes needs recorded episodes with one stop, but {cause}. Leave it out."
    )


def require_savable(agent: stopenv.Agent) -> None:
    """Refuse `--save` for an agent that could not be stored, or not be loaded again."""
    name = type(agent).__name__
    if registry.name_in(registry.agents, agent) is None:
        raise StopEnvError(
            "--save needs a registered agent, since a policy file holds only the name of its "
            f"class. Register {name} with stopenv.register_agent, or leave --save out."
        )
    # Only `export` knows whether the agent can be stored. Before training it may also fail for
    # want of a fit, which says nothing about that.
    try:
        agent.export()
    except Exception as error:
        if isinstance(error, StopEnvError) and "cannot be saved" in str(error):
            raise
