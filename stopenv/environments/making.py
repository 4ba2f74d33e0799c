"""From whatever names a problem (an id, a file, a class, an env) to the problem itself."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode

from stopenv.core.budget.pace import Pace
from stopenv.core.budget.time_limit import TimeLimit
from stopenv.environments import wrappers
from stopenv.environments.ordinary.resetting import missing_reset
from stopenv.environments.ordinary.streams import Streams
from stopenv.environments.single import StoppingEnv
from stopenv.environments.vector import StoppingVectorEnv
from stopenv.errors import StopEnvError
from stopenv.plugins import addresses, recipes, registry
from stopenv.problems.episodic import EpisodicProblem
from stopenv.problems.paths import Paths
from stopenv.problems.probes import open_dates
from stopenv.problems.problem import Problem
from stopenv.problems.replayed import Replayed
from stopenv.problems.several import CONSTRAINTS, Renewed, WithRights, underlying
from stopenv.problems.simulator import Simulator
from stopenv.problems.timings import carrying
from stopenv.runtime import limits
from stopenv.runtime.seeds import Seed

EnvLike: TypeAlias = "str | Path | type | Problem | gymnasium.Env[Any, Any] | StoppingVectorEnv"


@dataclass(frozen=True)
class Unmade:
    """A problem's name and parameters, for a solve that is to make it within its time limit."""

    name: str
    params: dict[str, Any]


class MultipleStopping(WithRights):
    """Any problem, with `rights` stops in place of one. Each use earns the reward of its date.

    After a use at `t`, the next is at `t + refraction` or later. Rights beyond `at_least` may
    lapse; a use that `at_least` needs is made on the last date that leaves room for the others.
    These constraints replace any that the problem has.
    """

    def __init__(
        self, problem: EnvLike, rights: int, refraction: int = 1, at_least: int = 0
    ) -> None:
        self.rights = limits.whole("rights", rights, 1, limits.PATHS)
        self.refraction = limits.whole("refraction", refraction, 1, limits.PATHS)
        self.at_least = limits.whole("at_least", at_least, 0, limits.PATHS)
        process = Simulator(underlying(stated := as_problem(problem)))
        if process.is_endless or isinstance(stated, Renewed):
            raise StopEnvError(
                f"Rights need a last date and one episode, but {process.name} goes on for ever. "
                "Count them in the modes of a stopenv.Switching, which may have no horizon."
            )
        self.problem = process.for_several_stops(at_least)
        self.horizon, self.reward_is_seen = process.horizon, self.problem.reward_is_seen
        self.open_dates = open_dates(process)
        self.terms()

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={getattr(self, name)}" for name in CONSTRAINTS)
        return f"MultipleStopping({self.problem!r}, {terms})"


class Renewal(Renewed):
    """Any problem of one stop, in which each stop at once starts a fresh episode, for ever.

    No episode stops at its date 0, and a horizon forces a renewal. The value is the long-run reward
    for each date, or the discounted total if the problem has a discount. `problem` may also be an
    env in which an action renews; there, every step counts as a date.
    """

    def __init__(self, problem: EnvLike) -> None:
        stated = as_problem(problem, renews=True)
        process = Simulator(underlying(stated) if isinstance(stated, Renewed) else stated)
        process.require_one_stop("A renewal")
        if not process.horizon:
            raise StopEnvError(f"A renewal needs a horizon of 1 or more, but {process.name} has 0.")
        self.problem = process.problem
        self.horizon, self.reward_is_seen = self.problem.horizon, self.problem.reward_is_seen

    def __repr__(self) -> str:
        return f"Renewal({self.problem!r})"


def as_problem(
    env: "EnvLike | Unmade",
    params: dict[str, Any] | None = None,
    pace: Pace | None = None,
    limit: TimeLimit | None = None,
    renews: bool = False,
) -> Problem:
    """The problem that `env` names. `pace` holds known timings, as the parameter `timings` does.

    An ordinary env with one stop is examined, and given its kind of bound, to fit in any `limit`.
    With `renews` it is wanted as the cycle of a renewal.
    """
    from stopenv.plugins import parameters

    if isinstance(env, Unmade):
        return as_problem(env.name, env.params, pace, limit, renews)
    params = dict(params or {})
    found: Any = _look_up(str(env)) if isinstance(env, str | Path) else env
    if isinstance(found, Path) or hasattr(found, "__arrow_c_stream__"):
        from stopenv.records.recorded import reader_of

        found = reader_of(found, params)
    if isinstance(found, gymnasium.envs.registration.EnvSpec):
        found = _maker(found)
    to_build = callable(found) and (isinstance(found, type) or not _is_env(found))
    is_problem = issubclass(found if isinstance(found, type) else type(found), Problem)
    # An ordinary env need not take these: then they are ours to apply.
    taken = parameters.defaults(found) if to_build else {}
    ours = {
        name: params.pop(name)
        for name in ("horizon", "continue_action")
        if name in params and name not in taken and not is_problem
    }
    if "timings" not in taken and (timings := params.pop("timings", None)) is not None:
        _require_unexamined(found)
        pace = Pace.given(timings)
    if "renew" not in taken and parameters.validated("renew", bool, params.pop("renew", False)):
        return Renewal(as_problem(found, params | ours, pace, limit, renews=True))
    terms = {name: params.pop(name) for name in CONSTRAINTS if name in params and name not in taken}
    if terms := {name: value for name, value in terms.items() if value is not None}:
        problem = as_problem(found, params | ours, pace)
        own = {
            name: getattr(problem, name) for name in CONSTRAINTS if isinstance(problem, WithRights)
        }
        if "rights" not in own | terms:
            remedy = "Give that too"
            if "rights" in taken:
                remedy = "This problem takes `rights` itself, so use stopenv.MultipleStopping"
            raise StopEnvError(f"{next(iter(terms))} goes with rights. {remedy}.")
        return MultipleStopping(problem, **own | terms)
    if to_build:
        # A class that draws as it is built must be the same env in every process.
        with Streams().isolated(0) if _is_env(found) or not is_problem else nullcontext():
            factory, found = found, parameters.build(found, params)
        if not isinstance(found, Replayed):  # a recipe would keep its table alive
            recipes.remember(found, factory, params)
    elif params:
        raise StopEnvError(
            f"This problem is already built, so {', '.join(params)} cannot be set. "
            "Give its id or its class."
        )
    if isinstance(found, gymnasium.Env) and isinstance(found.unwrapped, StoppingEnv):
        found = wrappers.unwrap(found).problem
    elif isinstance(found, StoppingVectorEnv):
        found = found.problem
    elif _is_env(found) and not hasattr(found, "num_envs"):
        from stopenv.environments.ordinary.adapting import adapt
        from stopenv.environments.ordinary.renewing import adapt_renewing

        horizon, action = ours.get("horizon"), ours.get("continue_action")
        pace = replace(pace or Pace(), limit=limit) if limit else pace
        adapter = adapt_renewing if renews else adapt
        return _within(adapter(found, horizon, action, Seed(0).child("check"), pace), limit)
    if not isinstance(found, Problem):
        if callable(getattr(found, "step", None)) and not _is_env(found):
            raise missing_reset(found)
        raise StopEnvError(
            f"{type(found).__name__} is not a stopping problem. Give a registered id, "
            "'file.py:Class', a subclass of stopenv.Problem, or one env with `reset` and `step`."
        )
    if given := [name for name, value in ours.items() if value is not None]:
        raise StopEnvError(f"This problem has a {given[0]} of its own, which cannot be set.")
    return _within(carrying(found, pace) if pace else found, limit)


def _within(problem: Problem, limit: TimeLimit | None) -> Problem:
    if not limit or not isinstance(problem, EpisodicProblem):
        return problem
    from stopenv.environments.ordinary.affording import within
    from stopenv.environments.ordinary.batching import OrdinaryProblem

    return within(problem, limit) if isinstance(problem, OrdinaryProblem) else problem


def _require_unexamined(found: Any) -> None:
    """The clock may have sized the examination of an ordinary env, which is not done again."""
    made = getattr(found, "unwrapped", found)
    problem = made.problem if isinstance(made, StoppingEnv | StoppingVectorEnv) else made
    if isinstance(underlying(problem), EpisodicProblem):
        raise StopEnvError(
            "This env has been examined already, so timings cannot be set. Give them where it is "
            "first made, as in stopenv.make(MyEnv, timings=0.002)."
        )


def _is_env(found: Any) -> bool:
    has_methods = all(callable(getattr(found, name, None)) for name in ("reset", "step"))
    return has_methods and not isinstance(found, Problem)


def _look_up(name: str) -> Any:
    if addresses.file_of(name):
        return addresses.load(name)
    if id := registry.find_problem(name):
        return registry.problems[id].load()
    if name in gymnasium.registry:
        return gymnasium.spec(name)
    if addresses.is_table(name):
        return Path(name).expanduser()
    if addresses.is_address(name):
        module, _, id = name.partition(":")
        addresses.import_named(module)  # as in Gymnasium, `module:Id-v0` may register the id
        return _look_up(id) if id in gymnasium.registry else addresses.load(name)
    raise registry.unknown_problem(name)


def _maker(spec: gymnasium.envs.registration.EnvSpec) -> Callable[..., Any]:
    """A function that makes the env, and shows whether the env takes a horizon."""
    from stopenv.plugins import parameters

    entry: Any = spec.entry_point
    entry = load_env_creator(entry) if isinstance(entry, str) else entry

    def create(**params: Any) -> Any:
        # Gymnasium's checks would refuse the old API.
        lenient = replace(spec, disable_env_checker=True, order_enforce=False)
        return gymnasium.make(lenient, **params)

    def create_with_horizon(horizon: Any = None, **params: Any) -> Any:
        return create(**params | ({} if horizon is None else {"horizon": horizon}))

    takes_horizon = entry and "horizon" in parameters.defaults(entry) | spec.kwargs
    return create_with_horizon if takes_horizon else create


def make(env: EnvLike, /, *, render_mode: str | None = None, **params: Any) -> StoppingEnv:
    """The Gymnasium env of any problem, with `params` passed to its class.

    For an ordinary env, `horizon` and `continue_action` override what would be found.
    `rights`, `refraction` and `at_least` make it a `MultipleStopping`, and `renew=True` a
    `Renewal`. `timings` stand in for the clock's, and so repeat a run whose notes say that the
    clock set its sample sizes.
    """
    return StoppingEnv(as_problem(env, params), render_mode)


def make_vec(
    env: EnvLike,
    /,
    num_envs: int = 1,
    *,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    **params: Any,
) -> StoppingVectorEnv:
    """The natively batched vector env of any problem."""
    if params.pop("render_mode", None) is not None:
        raise StopEnvError("The vector env does not render. Use stopenv.make, with a render_mode.")
    if isinstance(env, str) and env in gymnasium.registry and not registry.find_problem(env):
        params |= {"max_episode_steps": max_episode_steps} if max_episode_steps else {}
    return StoppingVectorEnv(as_problem(env, params), num_envs, autoreset_mode, max_episode_steps)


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
