"""Writing a fitted agent to a file. `storage` reads it back."""

from pathlib import Path
from typing import Any

import numpy as np

from stopenv import archive, parameters, registry
from stopenv.errors import StopEnvError
from stopenv.resolve import as_problem
from stopenv.simulator import Simulator
from stopenv.training import Fitting

FORMAT, VERSION = "stopenv-policy", 2  # 2 adds the view


def save(
    path: Path, agent: object, policy: dict[str, Any], fitting: Fitting, simulates: bool
) -> None:
    """`simulates` says that the agent needs the problem's simulator to decide."""
    simulator, name = fitting.simulator.plain, registry.name_in(registry.agents, agent)
    if name is None:
        raise StopEnvError(
            f"{type(agent).__name__} is not registered, so it could not be loaded again. "
            "Call stopenv.register_agent first."
        )
    own_features = simulator.features(0, simulator.seen(0, simulator.specimen)) is not None
    content = {
        "agent": name,
        "settings": parameters.jsonable(parameters.values(agent)),
        "problem": {
            "name": simulator.name,
            "id": _id_that_rebuilds(simulator),
            "params": parameters.jsonable(parameters.values(simulator.problem)),
            "horizon": simulator.horizon,
            "observation_size": simulator.observation_size,
            "needed": own_features or simulates,
        },
        "training": {"seconds": fitting.seconds, "steps": fitting.steps},
        "policy": policy,
    }
    if fitting.view is None:
        archive.write(path, FORMAT, 1, content)  # which earlier releases can read too
    else:
        archive.write(path, FORMAT, VERSION, content | {"view": fitting.view.export()})


def _id_that_rebuilds(simulator: Simulator) -> str | None:
    """The problem's id, if that and its parameters give back a problem that behaves the same."""

    def sample(source: Simulator) -> list[Any]:
        paths = source.observations(3, np.random.default_rng(0))
        features = [source.features(t, rows[:, 2:]) for t, rows in enumerate(paths[:-1])]
        return [paths.tolist(), *(None if found is None else found.tolist() for found in features)]

    id = registry.name_in(registry.problems, simulator.problem)
    if id is None:
        return None
    params = parameters.jsonable(parameters.values(simulator.problem))
    try:
        rebuilt = sample(Simulator(as_problem(id, params)))
    except Exception:  # such as a parameter that JSON cannot hold
        return None
    return id if rebuilt == sample(Simulator(simulator.problem)) else None
