"""Writing a fitted agent to a file. `storage` reads it back."""

from pathlib import Path
from typing import Any

from stopenv import archive, parameters, registry
from stopenv.errors import StopEnvError
from stopenv.training import Fitting

FORMAT, VERSION = "stopenv-policy", 1


def save(
    path: Path, agent: object, policy: dict[str, Any], fitting: Fitting, simulates: bool
) -> None:
    """`simulates` says that the agent needs the problem's simulator to decide."""
    simulator, name = fitting.simulator, registry.name_in(registry.agents, agent)
    if name is None:
        raise StopEnvError(
            f"{type(agent).__name__} is not registered, so it could not be loaded again. "
            "Call stopenv.register_agent first."
        )
    problem, params = simulator.problem, parameters.values(simulator.problem)
    rebuildable = (params or not parameters.defaults(type(problem))) and (
        parameters.jsonable(params) == {key: parameters.plain(v) for key, v in params.items()}
    )
    own_features = simulator.features(0, simulator.seen(0, simulator.specimen)) is not None
    content = {
        "agent": name,
        "settings": parameters.jsonable(parameters.values(agent)),
        "problem": {
            "name": simulator.name,
            "id": registry.name_in(registry.problems, problem) if rebuildable else None,
            "params": parameters.jsonable(params),
            "horizon": simulator.horizon,
            "observation_size": simulator.observation_size,
            "needed": own_features or simulates,
        },
        "training": {"seconds": fitting.seconds, "steps": fitting.steps},
        "policy": policy,
    }
    archive.write(path, FORMAT, VERSION, content)
