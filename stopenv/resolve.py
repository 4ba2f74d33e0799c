"""From whatever names a problem (an id, a file, a class, an env) to the problem itself."""

from typing import Any, TypeAlias

import gymnasium
from gymnasium.vector import AutoresetMode

from stopenv import loading, registry, wrappers
from stopenv.env import StoppingEnv
from stopenv.errors import StopEnvError
from stopenv.paths import Paths
from stopenv.problem import Problem
from stopenv.seeds import Seed
from stopenv.vector import StoppingVectorEnv

EnvLike: TypeAlias = "str | type | Problem | gymnasium.Env[Any, Any] | StoppingVectorEnv"


def as_problem(env: EnvLike, params: dict[str, Any] | None = None) -> Problem:
    from stopenv import parameters

    params = dict(params or {})
    found: Any = _look_up(env) if isinstance(env, str) else env
    # An ordinary env need not take a horizon: then it is ours to apply.
    ordinary = isinstance(found, gymnasium.Env) or (
        callable(found)
        and not (isinstance(found, type) and issubclass(found, Problem))
        and "horizon" not in parameters.defaults(found)
    )
    horizon = params.pop("horizon", None) if ordinary else None
    if callable(found):
        found = parameters.build(found, params)
    elif params:
        raise StopEnvError(
            f"This problem is already built, so {', '.join(params)} cannot be set. "
            "Give its id or its class."
        )
    if isinstance(found, gymnasium.Env) and not isinstance(found.unwrapped, StoppingEnv):
        return _adapt(found, horizon)
    if horizon is not None:
        raise StopEnvError("This problem has a horizon of its own, which cannot be set.")
    if isinstance(found, gymnasium.Env):
        return wrappers.unwrap(found).problem
    if isinstance(found, StoppingVectorEnv):
        return found.problem
    if not isinstance(found, Problem):
        raise StopEnvError(
            f"{type(found).__name__} is not a stopping problem. Give a registered id, "
            "'file.py:Class', a subclass of stopenv.Problem, or a Gymnasium env."
        )
    return found


def _adapt(env: gymnasium.Env[Any, Any], horizon: int | None) -> Problem:
    from stopenv.adapters.foreign import ForeignProblem
    from stopenv.adapters.soundness import require_sound_copies

    problem = ForeignProblem(env, horizon)
    require_sound_copies(problem, Seed(0).child("check"))
    return problem


def _look_up(name: str) -> Any:
    if loading.file_of(name):
        return loading.load(name)
    if id := registry.find_problem(name):
        return registry.problems[id].load()
    if name in gymnasium.registry:
        return lambda **params: gymnasium.make(name, **params)
    raise registry.unknown_problem(name)


def make(env: EnvLike, /, *, render_mode: str | None = None, **params: Any) -> StoppingEnv:
    """The Gymnasium env of any problem, with `params` passed to its class."""
    return StoppingEnv(as_problem(env, params), render_mode)


def make_vec(
    env: EnvLike,
    /,
    num_envs: int = 1,
    *,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **params: Any,
) -> StoppingVectorEnv:
    """The natively batched vector env of any problem."""
    return StoppingVectorEnv(as_problem(env, params), num_envs, autoreset_mode)


def clone_and_continue(env: gymnasium.Env[Any, Any], n: int, *, seed: int | None = None) -> Paths:
    """`n` paths with the real history of `env` and independent futures, also through wrappers."""
    return live_env(env).clone_and_continue(n, seed=seed)


def live_env(env: gymnasium.Env[Any, Any]) -> StoppingEnv:
    """The env that holds the history of the episode under way."""
    if not isinstance(getattr(env, "unwrapped", None), StoppingEnv):
        raise StopEnvError(
            f"{type(env).__name__} keeps no history to continue. Play `stopenv.make(env)` instead."
        )
    return wrappers.unwrap(env)


def create_env(stopenv_id: str, **params: Any) -> StoppingEnv:
    """Gymnasium's entry point for every registered problem."""
    return make(stopenv_id, **params)


def create_vector_env(stopenv_id: str, **params: Any) -> StoppingVectorEnv:
    return make_vec(stopenv_id, **params)


# `gymnasium.make` reads the render modes here, and then offers "human" and "rgb_array_list" too.
create_env.metadata = StoppingEnv.metadata  # type: ignore[attr-defined]
