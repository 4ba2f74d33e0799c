"""Looking through Gymnasium's wrappers, without silently dropping what one of them does."""

from collections.abc import Callable
from typing import Any

import gymnasium

from stopenv.environments.single import StoppingEnv, goes_on_for_ever
from stopenv.errors import StopEnvError

# These wrappers only monitor an env. They match by exact class, since a subclass may do more.
_WATCHERS = {
    ("gymnasium", "HumanRendering"),
    ("gymnasium", "OrderEnforcing"),
    ("gymnasium", "PassiveEnvChecker"),
    ("gymnasium", "RecordEpisodeStatistics"),
    ("gymnasium", "RecordVideo"),
    ("gymnasium", "RenderCollection"),
    ("gym", "OrderEnforcing"),
    ("gym", "PassiveEnvChecker"),
    ("stable_baselines3", "Monitor"),
}


def layers(env: Any) -> list[Any]:
    """Return the wrappers from the outside in, and then the env. They need no base class."""
    inner = getattr(env, "__dict__", {}).get("env")
    return [env, *layers(inner)] if hasattr(inner, "step") and inner is not env else [env]


def masks_of(env: Any) -> Callable[[], Any] | None:
    """The outermost method `action_masks`, which is the one that sb3-contrib calls."""
    return next(filter(callable, (getattr(x, "action_masks", None) for x in layers(env))), None)


def is_watcher(wrapper: Any) -> bool:
    kind = type(wrapper)
    return (kind.__module__.partition(".")[0], kind.__name__) in _WATCHERS


def only_watches(wrapper: gymnasium.Env[Any, Any]) -> bool:
    kind = type(wrapper)
    inert = kind.step is gymnasium.Wrapper.step and kind.reset is gymnasium.Wrapper.reset
    return inert or is_watcher(wrapper)


def time_limit(wrapper: Any) -> int | None:
    """The steps that `wrapper` allows an episode, if it is Gymnasium's `TimeLimit`."""
    is_limit = type(wrapper) is gymnasium.wrappers.TimeLimit
    return vars(wrapper)["_max_episode_steps"] if is_limit else None


def unwrap(env: gymnasium.Env[Any, Any]) -> StoppingEnv:
    """Return the `StoppingEnv` inside `env`. It raises if a wrapper may change the problem."""
    *wrappers, inner = layers(env)
    assert isinstance(inner, StoppingEnv)
    # A time limit is the usual way to play what goes on for ever, and is no part of the problem.
    needed = 0 if goes_on_for_ever(inner._plain) else inner._plain.horizon
    for wrapper in wrappers:
        if not only_watches(wrapper) and (time_limit(wrapper) or 0) <= needed:
            raise StopEnvError(
                f"The wrapper {type(wrapper).__name__} may change rewards, observations or "
                "episodes, but stopenv simulates the problem directly and would bypass it. Put the "
                "change into the problem's `reward` or `observe`, or pass `env.unwrapped` to go "
                "without it."
            )
    return inner
