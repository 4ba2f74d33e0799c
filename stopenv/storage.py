"""Loading a saved agent."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from stopenv import archive, parameters, registry
from stopenv.agent import Agent, require_same_shape
from stopenv.errors import StopEnvError, UnlistedStateError, unknown
from stopenv.problem import Problem
from stopenv.resolve import EnvLike, as_problem
from stopenv.saving import FORMAT, VERSION
from stopenv.seeds import Seed
from stopenv.sight.learning import learn_view
from stopenv.sight.view import View
from stopenv.sight.viewing import ViewingSimulator
from stopenv.simulator import Simulator
from stopenv.states import Array
from stopenv.training import Fitting


def load(path: str | Path, env: "EnvLike | None" = None) -> Agent:
    """A saved agent. With `env`, it is checked to fit that problem.

    `env` is required only for a problem that is not registered, and then only if it has features
    of its own or the agent is nested. The file never names code to run.
    """
    path, given = Path(path), None if env is None else Simulator(as_problem(env))
    content = archive.read(path, FORMAT, VERSION)
    try:
        fitted, training = content["problem"], content["training"]
        shape = fitted["horizon"], fitted["observation_size"]
        if given:
            require_same_shape(str(path), shape, given)
        simulator = _simulator_for(path, fitted, given)
        require_same_shape(str(path), shape, simulator)
        if content["agent"] not in registry.agents:
            raise unknown(
                f"agent (is its plugin installed?) in {path}:", content["agent"], registry.agents
            )
        agent: Agent = parameters.build(
            registry.agents[content["agent"]].load(), content["settings"]
        )
        view = None
        if "view" in content:
            view = View.restored(content["view"])
            if not agent._needs_history:
                simulator = ViewingSimulator(simulator, view, agent.remembers)
        elif given and not given.problem.reward_is_seen:  # for the controller of an older policy
            view = learn_view(given, "low", Seed(0))
        seconds, steps = float(training["seconds"]), int(training["steps"])
        agent._fitting = Fitting(simulator, seconds, steps, view=view)
        agent.restore(content["policy"])
        _try_every_date(agent, simulator)
    except StopEnvError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, FORMAT, error) from None
    return agent


def _simulator_for(path: Path, fitted: dict[str, Any], given: Simulator | None) -> Simulator:
    if fitted["id"] in registry.problems:
        return Simulator(as_problem(fitted["id"], fitted["params"]))
    if not fitted["needed"]:
        return Simulator(_ShapeOnly(fitted["horizon"], fitted["observation_size"] - 2))
    if given is None:
        raise StopEnvError(
            f"{path} needs the code of {fitted['name']} to decide. Call stopenv.load(path, env)."
        )
    return given


def _try_every_date(agent: Agent, simulator: Simulator) -> None:
    """A file with parts missing must fail now, not on the day when that part is needed."""
    if agent._needs_history:
        return
    for t, state in enumerate(simulator.path(1, np.random.default_rng(0))[:-1]):
        with suppress(UnlistedStateError):  # a stand-in's states are not the problem's
            agent._decide(t, simulator.observation(t, state))


class _ShapeOnly(Problem):
    """Stands in for a problem whose code a policy does not need."""

    def __init__(self, horizon: int, width: int) -> None:
        self.horizon, self._width = horizon, width

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, self._width))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return state

    def reward(self, t: int, state: Array) -> Array:
        return np.zeros(len(state))
