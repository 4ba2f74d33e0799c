"""Reaching an env through Gymnasium's wrappers without dropping what one of them does."""

from typing import Any

import gymnasium

from stopenv.env import StoppingEnv
from stopenv.errors import StopEnvError

# These only watch. By exact class, since a subclass may do more.
_WATCHERS = {
    ("gymnasium", "HumanRendering"),
    ("gymnasium", "OrderEnforcing"),
    ("gymnasium", "PassiveEnvChecker"),
    ("gymnasium", "RecordEpisodeStatistics"),
    ("gymnasium", "RecordVideo"),
    ("gymnasium", "RenderCollection"),
    ("stable_baselines3", "Monitor"),
}


def layers(env: gymnasium.Env[Any, Any]) -> list[gymnasium.Env[Any, Any]]:
    """The wrappers from the outside in, then the env itself."""
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


def only_watches(wrapper: gymnasium.Env[Any, Any]) -> bool:
    kind = type(wrapper)
    inert = kind.step is gymnasium.Wrapper.step and kind.reset is gymnasium.Wrapper.reset
    return inert or (kind.__module__.partition(".")[0], kind.__name__) in _WATCHERS


def time_limit(wrapper: gymnasium.Env[Any, Any]) -> int | None:
    """The steps that `wrapper` allows an episode, if it is Gymnasium's `TimeLimit`."""
    is_limit = type(wrapper) is gymnasium.wrappers.TimeLimit
    return vars(wrapper)["_max_episode_steps"] if is_limit else None


def unwrap(env: gymnasium.Env[Any, Any]) -> StoppingEnv:
    """The `StoppingEnv` inside `env`, if no wrapper changes the problem."""
    *wrappers, inner = layers(env)
    assert isinstance(inner, StoppingEnv)
    for wrapper in wrappers:
        never_cuts = (time_limit(wrapper) or 0) > inner.horizon
        if not only_watches(wrapper) and not never_cuts:
            raise StopEnvError(
                f"The wrapper {type(wrapper).__name__} may change rewards, observations or "
                "episodes, and continuations cannot pass through it. Put the change into the "
                "problem's `reward` or `observe`, or use `env.unwrapped` to go without it."
            )
    return inner
