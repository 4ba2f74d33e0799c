"""Turning anything that names a problem (an id, a file, a class, an env) into a `Problem`."""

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
    """A problem's name and parameters, kept so that a solve's time limit covers building it."""

    name: str
    params: dict[str, Any]


class MultipleStopping(WithRights):
    """A problem with several rights to stop in place of one, such as a swing option.

    At most one right is used on a date, and it earns that date's reward. A use does not change the
    state. The value is the sum of the rewards of all the uses.

    Parameters
    ----------
    problem : str, Path, type, Problem or env
        The problem with one stop, in any form that `make` takes. It needs a horizon. If it is
        already a `MultipleStopping`, the new constraints replace its own.
    rights : int
        The number of rights, at least 1.
    refraction : int, default 1
        The least number of dates between uses: after a use at date `t`, the next is at
        `t + refraction` or later. At least 1.
    at_least : int, default 0
        The number of rights that must be used, from 0 to `rights`. Such a use is forced on the
        last date that leaves room for the others. The remaining rights may lapse, and then earn 0.

    Attributes
    ----------
    problem : Problem
        The problem with one stop.
    rights : int
        The number of rights.
    refraction : int
        The least number of dates between uses.
    at_least : int
        The number of rights that must be used.
    horizon : int
        The last date, which is that of `problem`.

    Raises
    ------
    StopEnvError
        If an argument is out of range, if the uses that `at_least` needs do not fit into the dates
        that `may_stop` allows, or if rights times refraction times dates exceed 2 million. Also if
        `problem` has no horizon, is a `Renewal` or a `Switching`, or is an env that ignores some
        stops or can be neither copied nor replayed.

    Examples
    --------
    >>> swing = stopenv.MultipleStopping("Bermudan-v0", rights=3, refraction=5)
    >>> observation, info = stopenv.make(swing).reset(seed=0)
    >>> observation[-2:].tolist()  # the rights left, and the dates to wait
    [3.0, 0.0]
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
                f"Several rights need a horizon and a single episode, but {process.name} goes on "
                "for ever. Subclass stopenv.Switching, which needs no horizon, and make the number "
                "of rights left its mode."
            )
        self.problem = process.for_several_stops(at_least)
        self.horizon, self.reward_is_seen = process.horizon, self.problem.reward_is_seen
        self.open_dates = open_dates(process)
        self.terms()

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={getattr(self, name)}" for name in CONSTRAINTS)
        return f"MultipleStopping({self.problem!r}, {terms})"


class Renewal(Renewed):
    """A problem in which each stop at once starts a fresh episode, for ever.

    This states a replacement or maintenance problem. Each episode is one cycle. The value is the
    long-run average reward for each date, or the discounted total if the problem has a discount.
    No cycle stops at its date 0, and a horizon forces a renewal.

    Parameters
    ----------
    problem : str, Path, type, Problem or env
        One cycle: a problem with one stop, in any form that `make` takes. It may also be an env
        in which an action renews the state and the episode goes on. Every step of such an env
        counts as a date, including the step that renews.

    Attributes
    ----------
    problem : Problem
        The problem of one cycle.
    horizon : int or None
        The age at which a renewal is forced, or None if there is none.

    Raises
    ------
    StopEnvError
        If `problem` has several stops, is a `Switching`, or has a horizon of 0. Also if it is an
        env that ignores some stops, or whose future after a renewal is found to depend on its past.

    Examples
    --------
    A part wears at random. Replacing it costs 1, or 10 once it has failed.

    >>> class Part(stopenv.Problem):
    ...     horizon = 12
    ...
    ...     def initial(self, n, rng):
    ...         return np.zeros(n)
    ...
    ...     def advance(self, t, wear, rng):
    ...         return wear + rng.gamma(2, 0.04, len(wear))
    ...
    ...     def reward(self, t, wear):
    ...         return np.where(wear >= 1, -10.0, -1.0)
    >>> solution = stopenv.solve(stopenv.Renewal(Part), effort="low")
    >>> print(f"{solution.lower.mean:.1f}")  # the reward for each date
    -0.1
    """

    def __init__(self, problem: EnvLike) -> None:
        stated = as_problem(problem, renews=True)
        process = Simulator(underlying(stated) if isinstance(stated, Renewed) else stated)
        process.require_one_stop("A renewal")
        if not process.horizon:
            raise StopEnvError(
                f"A renewal needs a horizon of 1 or more, but the horizon of {process.name} is 0."
            )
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
    """Return the problem that `env` names, built with `params`.

    `pace` holds any known timings, like the parameter `timings`. An ordinary env with one stop is
    examined here, and given the tightest kind of bound that fits into `limit`. If `renews` is true,
    it is examined as one cycle of a renewal.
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
    # If the env's constructor does not take these, stopenv applies them itself.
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
    asked = {name: params.pop(name) for name in CONSTRAINTS if name in params and name not in taken}
    if constraints := {name: value for name, value in asked.items() if value is not None}:
        return _with_rights(as_problem(found, params | ours, pace), constraints, "rights" in taken)
    if to_build:
        # A class that draws as it is built must be the same env in every process.
        with Streams().isolated(0) if _is_env(found) or not is_problem else nullcontext():
            factory, found = found, parameters.build(found, params)
        if not isinstance(found, Replayed):  # a recipe would keep its table alive
            recipes.remember(found, factory, params)
    elif params:
        raise StopEnvError(
            f"This problem is already built, so {', '.join(params)} cannot be set. "
            "Give its id or its class instead, with those parameters."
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
        raise StopEnvError(
            f"`{given[0]}` can be set only for an ordinary env, but this is a stopenv.Problem, "
            "which defines its own. Leave it out, or change the problem itself."
        )
    return _within(carrying(found, pace) if pace else found, limit)


def _with_rights(problem: Problem, constraints: dict[str, Any], takes_rights: bool) -> Problem:
    """Return `problem` with several stops. `constraints` override any that it already has."""
    own = {name: getattr(problem, name) for name in CONSTRAINTS if isinstance(problem, WithRights)}
    if "rights" not in own | constraints:
        remedy = "Give that too"
        if takes_rights:
            remedy = "This problem takes `rights` itself, so use stopenv.MultipleStopping"
        raise StopEnvError(f"`{next(iter(constraints))}` needs `rights`. {remedy}.")
    return MultipleStopping(problem, **own | constraints)


def _within(problem: Problem, limit: TimeLimit | None) -> Problem:
    """Return `problem`, cut down to fit `limit` if it is an ordinary env."""
    if not limit or not isinstance(problem, EpisodicProblem):
        return problem
    from stopenv.environments.ordinary.affording import within
    from stopenv.environments.ordinary.batching import OrdinaryProblem

    return within(problem, limit) if isinstance(problem, OrdinaryProblem) else problem


def _require_unexamined(found: Any) -> None:
    """Refuse timings for an env that was already examined, perhaps with sizes from the clock."""
    made = getattr(found, "unwrapped", found)
    problem = made.problem if isinstance(made, StoppingEnv | StoppingVectorEnv) else made
    if isinstance(underlying(problem), EpisodicProblem):
        raise StopEnvError(
            "stopenv has already examined this env, so `timings` would have no effect on that "
            "work. Give them where it is first made, as in stopenv.make(MyEnv, timings=0.002)."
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
    """Return a function that makes the env. It takes `horizon` only if the env does."""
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
    """Create the Gymnasium env of a problem.

    The env also stands for its problem: `solve`, `compare` and the other functions accept it. So
    this is the way to give them a problem with parameters.

    Parameters
    ----------
    env : str, Path, type, Problem or env
        The problem, as one of these:

        - a registered id, either stopenv's (`"MaxCall-v0"`) or Gymnasium's (`"Blackjack-v1"`);
        - an address, `"path/to/file.py:Name"` or `"package.module:Name"`;
        - a `Problem`, its class, or a function that returns one;
        - an ordinary env (any object with `reset` and `step`), its class, or a function that
          returns one;
        - a log of episodes, as a data frame or the path of a table.
    render_mode : {"ansi", "rgb_array"}, optional
        What the env's `render` returns: a table as text, or a chart as an image.
    **params
        Arguments for the class or function that builds the problem. stopenv itself applies each
        of the following, unless that class or function has a parameter of the same name.

        - `horizon` (int): for an ordinary env, the date at which the policy must stop. By default
          it comes from the env's `horizon` attribute, its time limit or its real episodes.
        - `continue_action`: for an ordinary env, the action that continues. Every other action is
          then a stop, which is repeated until the episode ends. By default each action is tried.
        - `rights`, `refraction` and `at_least` (int): make the problem a `MultipleStopping`.
        - `renew` (bool): if true, make the problem a `Renewal`.
        - `timings`: seconds that replace measured timings. A run whose notes say that the clock
          set its sample sizes can be repeated exactly with the `timings` that the note names.

    Returns
    -------
    StoppingEnv
        The env. Call its `reset` before the first step.

    Raises
    ------
    StopEnvError
        If the id is unknown, a parameter is unknown or invalid, or constructor arguments are given
        for a problem that is already built. Also if an ordinary env is not a stopping problem, as
        when its episode goes on after more than one action.

    Notes
    -----
    An ordinary env is examined here by playing it, with no time limit. For the `time_limit` of
    `solve` to cover that work, give `solve` the env itself.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step(0)  # continue
    >>> int(observation[0]), reward, terminated
    (1, 0.0, False)
    >>> offer = float(observation[1])
    >>> observation, reward, terminated, truncated, info = env.step(1)  # stop
    >>> reward == offer, terminated
    (True, True)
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
    """Create a Gymnasium vector env of a problem, which simulates all its episodes in batches.

    Parameters
    ----------
    env : str, Path, type, Problem or env
        The problem, in any form that `make` takes.
    num_envs : int, default 1
        The number of sub-environments, at least 1.
    autoreset_mode : gymnasium.vector.AutoresetMode or str, default AutoresetMode.NEXT_STEP
        When a sub-environment whose episode has ended is reset: `"NextStep"`, `"SameStep"` or
        `"Disabled"`, as in Gymnasium.
    max_episode_steps : int, optional
        The number of steps after which an episode is truncated. By default there is no limit.
    **params
        The parameters of the problem, as for `make`.

    Returns
    -------
    StoppingVectorEnv
        The vector env. Call its `reset` before the first step.

    Raises
    ------
    StopEnvError
        If `make` would refuse the problem, if an argument is out of range, if so many
        sub-environments would need too much memory, or if a `render_mode` is given.

    Warns
    -----
    StopEnvWarning
        If `env` is an ordinary env that can be neither copied nor replayed. The vector env then
        pays an estimate of the reward.

    Examples
    --------
    >>> envs = stopenv.make_vec("Offers-v0", num_envs=3)
    >>> observations, info = envs.reset(seed=0)
    >>> observations, rewards, terminated, truncated, info = envs.step(np.array([0, 1, 0]))
    >>> terminated.tolist()
    [False, True, False]
    """
    if params.pop("render_mode", None) is not None:
        raise StopEnvError("The vector env does not render. Use stopenv.make, with a render_mode.")
    if isinstance(env, str) and env in gymnasium.registry and not registry.find_problem(env):
        params |= {"max_episode_steps": max_episode_steps} if max_episode_steps else {}
    return StoppingVectorEnv(as_problem(env, params), num_envs, autoreset_mode, max_episode_steps)


def clone_and_continue(env: gymnasium.Env[Any, Any], n: int, *, seed: int | None = None) -> Paths:
    """Simulate possible futures of the episode that an env is playing.

    Every path has the real history up to the current date, and an independent future after it.
    The env and its random generator are left untouched.

    Parameters
    ----------
    env : gymnasium.Env
        An env from `make`, or from `gymnasium.make` with a stopenv id, which has been reset. It may
        be inside wrappers that change nothing, such as `RecordEpisodeStatistics`.
    n : int
        The number of paths, at least 1.
    seed : int, optional
        The seed of the futures. By default they are different at each call.

    Returns
    -------
    Paths
        The `n` paths, from date 0 to the horizon. `StoppingEnv.clone_and_continue` says what they
        cover in a renewal, or with no horizon.

    Raises
    ------
    StopEnvError
        If `env` is not a stopenv env, has not been reset, or has a wrapper that may change its
        rewards, observations or episodes. Also if the problem cannot simulate futures from what
        has been observed, as with a log or an ordinary env whose `upper_kind` is not `"observed"`.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> observation, info = env.reset(seed=0)
    >>> paths = stopenv.clone_and_continue(env, 100, seed=1)
    >>> paths.rewards.shape  # (paths, dates)
    (100, 5)
    >>> bool(np.all(paths.rewards[:, 0] == observation[1]))  # all share the real past
    True
    """
    return live_env(env).clone_and_continue(n, seed=seed)


def live_env(env: gymnasium.Env[Any, Any]) -> StoppingEnv:
    """Return the `StoppingEnv` inside `env`, which holds the history of the current episode."""
    if not isinstance(getattr(env, "unwrapped", None), StoppingEnv):
        raise StopEnvError(
            f"{type(env).__name__} is not a stopenv env, so it keeps no history of its episode to "
            "continue from. Play the env that stopenv.make(env) returns, and pass that one."
        )
    return wrappers.unwrap(env)
