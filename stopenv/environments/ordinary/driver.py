"""Playing an env through whichever API it has: Gymnasium's, the old gym's, or a mixture."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from stopenv.core.budget.deadline import Deadline
from stopenv.core.budget.episode_times import EpisodeTimes
from stopenv.core.process import RealPlay
from stopenv.environments import wrappers
from stopenv.environments.ordinary import resetting, streams
from stopenv.environments.ordinary.actions import actions_of, typed
from stopenv.environments.ordinary.layout import Layout, flatten, key_names, layout_of
from stopenv.environments.ordinary.streams import Streams
from stopenv.errors import NonconformingError, StopEnvError
from stopenv.problems.episodic import ENDED, PAID

Env: TypeAlias = Any
Row: TypeAlias = list[float]  # the env's observation, the rewards paid so far, whether it has ended

# These methods may give the first observation of an env whose `reset` returns None.
_OBSERVERS = ("observe", "get_state", "get_obs", "get_observation", "_get_obs", "_get_state")
_MOST_TRIES = 2_000  # how often an ignored stop is repeated before the env is refused

# The remedies for an env that is refused as a control problem.
_RUNS_ON = (
    "If the episode merely runs on after a stop, as it seems to here, name the action that "
    "continues: use stopenv.make(env, continue_action=A), or --continue-action A."
)
_SEVERAL_STOPS = (
    "If an action pays and can be taken a few times, as in selling 3 items, let it end the "
    "episode, and use stopenv.MultipleStopping(env, rights=3), or --rights 3."
)
_RENEWS = (
    "If an action restarts the process, as replacing a machine does, ask for the long-run reward "
    "per step: use stopenv.Renewal(env), or --renew."
)
_SWITCHES = (
    "If actions enter and exit a position, or switch between modes, subclass stopenv.Switching: "
    "simulate the random state in `advance`, make the position the mode, and give each action's "
    "next mode and reward in `choices`."
)


class Interrupted(BaseException):
    """A deadline has passed. It is not an `Exception`, which the checks would blame on the env."""


@dataclass(frozen=True)
class Episode:
    """A row for each date that an episode reached, and its total reward."""

    rows: list[Row]
    total: float


class Driver:
    """Plays `env` or any copy of it. The action `proceed` continues, and `stops` are the rest."""

    stops_take_a_step = False  # see `Simulator`

    def __init__(self, env: Env) -> None:
        self.env, self.layers = env, wrappers.layers(env)
        self.name = type(self.layers[-1]).__name__
        self.actions, self.action_types = actions_of(env, self.name)
        self.action_type = self.action_types[0]
        self.proceed, *self.stops = self.actions
        self.repeats_stops = True  # whether a stop is repeated until the episode ends
        self.needs_seeds = False  # whether `reset` without a seed draws fresh entropy
        self.repeats_unseeded = False  # whether `reset` without a seed always starts one episode
        self.ignored: set[int] = set()  # the indices of the stops after which an episode went on
        self.times = EpisodeTimes()
        self.layout: Layout = None
        self.width: int | None = None
        self.names: Any = getattr(self.layers[-1], "coordinate_names", None)
        self.takes_seed = all(map(resetting.takes_seed, self.layers))
        # Whether a pair from `reset` is (observation, info), although its second item is not a
        # dict.
        self._gives_info: bool | None = None
        self.streams = Streams(streams.held_outside(self.layers) | self._generators_of_spaces())

    def for_another(self, env: Env) -> "Driver":
        """A driver that plays `env`, which has the same actions, in the same way."""
        driver = Driver(env)
        driver.proceed, driver.stops = self.proceed, self.stops
        driver.action_type = self.action_type
        return driver

    def begin(self, env: Env, seed: int | None) -> Any:
        """Reset `env`, and return its first observation in its own form."""
        try:
            result = env.reset(seed=seed) if seed is not None and self.takes_seed else env.reset()
        except TypeError:
            resetting.refuse_needed_arguments(self.layers)
            raise
        if result is None:
            look = next(filter(callable, (getattr(env, name, None) for name in _OBSERVERS)), None)
            return look and look()
        if type(result) is not tuple or len(result) != 2:
            return result
        if isinstance(result[1], dict):
            return result[0]
        if self._gives_info is None:
            resetting.refuse_needed_arguments([env])
            self._gives_info = resetting.holds_an_info(result, self._after_one_step(env))
            return self.begin(env, seed)
        return result[0] if self._gives_info else result

    def reset(self, env: Env, seed: int | None) -> Row:
        return self.first_row(self.begin(env, seed))

    def first_row(self, observation: Any) -> Row:
        if self.width is None:
            if observation is None:
                raise NonconformingError(
                    f"{self.name}.reset returned None. Make it return the first observation."
                )
            self.layout = layout_of(observation, getattr(self.env, "observation_space", None))
            self.width = len(flatten(self.layout, observation))
            self.names = key_names(self.layout, observation) if self.names is None else self.names
        return [*self._flat(observation), 0.0, 0.0]

    def act(self, env: Env, action: Any) -> tuple[Any, float, bool]:
        """Step `env`, and return its own observation, the reward, and whether it has ended."""
        result = env.step(typed(action, self.action_type))
        try:
            if len(result) == 5 and type(result[1]) is float:
                return result[0], result[1], bool(result[2] or result[3])
            observation, reward, *flags = result
            if type(reward) is not float:
                reward = float(np.asarray(reward).item())
            if not flags:  # the oldest envs mark the end with a string or None as the state
                return observation, reward, observation is None or _is_word(observation)
            return observation, reward, bool(flags[0] or (len(flags) == 3 and flags[1]))
        except (TypeError, ValueError):
            raise NonconformingError(
                f"{self.name}.step must return (observation, reward, terminated, truncated, info) "
                f"or (observation, reward, done, info), with one number as the reward. It returned "
                f"{result!r:.80}. If the env has several players, wrap it to show only one of them."
            ) from None

    def advance(self, env: Env, row: Row, action: Any = None) -> Row:
        observation, reward, ended = self.act(env, self.proceed if action is None else action)
        if (
            type(observation) is np.ndarray
            and observation.dtype.char in "df"
            and observation.shape == (self.width,)
        ):
            flat = observation.tolist()  # the usual case, without the calls that others need
            if math.isfinite(sum(flat)):
                return [*flat, row[PAID] + reward, 1.0 if ended else 0.0]
        try:
            flat = self._flat(observation)
        except StopEnvError:
            if not ended:
                raise
            flat = row[:PAID]  # many envs give None or a string at the end
        return [*flat, row[PAID] + reward, float(ended)]

    def stop(self, env: Env, action: Any) -> float:
        """Stop, and return the reward. With `repeats_stops`, repeat until the episode ends."""
        total = 0.0
        for _ in range(self.most_tries):
            _, reward, ended = self.act(env, action)
            total += reward
            if ended:
                return total
            self.ignored.add(self.actions.index(action))
        raise self.control_problem([self.proceed, action])

    def play(self, env: Env, row: Row, waits: int, way: int = 0) -> Episode:
        """Continue `waits` times from `row`, unless the episode ends, and then take stop `way`."""
        rows = [row]
        while len(rows) <= waits and not rows[-1][ENDED]:
            rows.append(self.advance(env, rows[-1]))
        last = 0.0 if rows[-1][ENDED] else self.stop(env, self.stops[way])
        return Episode(rows, rows[-1][PAID] + last)

    def follow(self, controller: Any, horizon: int, n: int, seed: int) -> RealPlay:
        """Play `n` episodes of the real env with a `controller`, as a user's loop does."""
        dates, earned, seconds = np.zeros(n, int), np.zeros(n), 0.0
        with self.real(seed) as restart:
            for i in range(n):
                observation, reward, ended = restart.raw(None if i else seed), 0.0, False
                controller.reset()
                for _ in range(horizon + self.most_tries):
                    start = time.perf_counter()
                    action = controller.act(observation, reward)
                    seconds += time.perf_counter() - start
                    observation, reward, ended = self.act(self.env, action)
                    earned[i] += reward
                    dates[i] += np.array_equal(action, self.proceed)
                    if ended:
                        break
                else:
                    raise self.control_problem([self.proceed, action])
        return RealPlay(dates.clip(0, horizon), earned, seconds, dates)

    @property
    def most_tries(self) -> int:
        return _MOST_TRIES if self.repeats_stops else 1

    def control_problem(self, actions: list[Any], stops_linger: bool = False) -> StopEnvError:
        """Return the error for an env whose episode goes on after each of these `actions`.

        `stops_linger` is true if no later action was seen to matter after a stop.
        """
        first = _RUNS_ON if stops_linger else _SEVERAL_STOPS
        return NonconformingError(
            f"In {self.name} the episode goes on after more than one action "
            f"({', '.join(map(str, actions))}), so it is a control problem, not a stopping "
            "problem. stopenv needs one action that continues, and every other action must end the "
            "episode. It can still solve the env in these cases:"
            + "".join(f"\n- {remedy}" for remedy in (first, _RENEWS, _SWITCHES))
        )

    @contextmanager
    def real(self, seed: int) -> Iterator["Restart"]:
        """Open a block of work on the real env, whose generators are put back afterwards."""
        scopes = [getattr(layer, "__dict__", {}) for layer in self.layers]
        own = [(s, k, v) for s in scopes for k, v in s.items() if streams.is_seedable(v)]
        every = Streams(self.streams.named | {f"{id(v)}": v for _, _, v in own})
        with every.isolated(seed):
            try:
                yield Restart(self, every, np.random.default_rng(seed))
            finally:
                for scope, name, generator in own:
                    scope[name] = generator

    @contextmanager
    def until(self, deadline: Deadline) -> Iterator[None]:
        """Open a block in which a step or a reset after the deadline raises `Interrupted`.

        The methods are replaced for the block alone, so that other steps pay nothing for it.
        """
        guarded = ["act", "begin"] if deadline else []

        def guard(method: Callable[..., Any]) -> Callable[..., Any]:
            def checked(*arguments: Any, **named: Any) -> Any:
                if guarded and deadline.has_passed():
                    raise Interrupted
                return method(*arguments, **named)

            return checked

        vars(self).update({name: guard(getattr(self, name)) for name in guarded})
        try:
            yield
        finally:
            while guarded:
                del vars(self)[guarded.pop()]

    def _after_one_step(self, env: Env) -> Iterator[Any]:
        """Yield the observation after each first action. Final ones, often odd, come last."""
        at_ends, usual = [], self.action_type
        for action_type, action in product(self.action_types, self.actions):
            env.reset()
            try:
                self.action_type = action_type
                observation, _, ended = self.act(env, action)
            except Exception:  # the survey of the actions reports it
                continue
            finally:
                self.action_type = usual
            if ended:
                at_ends.append(observation)
            else:
                yield observation
        yield from at_ends

    def _flat(self, observation: Any) -> list[float]:
        flat = flatten(self.layout, observation)
        if len(flat) != self.width:
            raise NonconformingError(
                f"{self.name} gave an observation of {len(flat)} numbers after one of "
                f"{self.width}. Keep its size the same at every step."
            )
        return flat

    def _generators_of_spaces(self) -> dict[str, Any]:
        """The generators of the env's spaces and scipy distributions, which some envs draw from."""
        found = {}
        for layer in self.layers:
            for name, value in {**vars(type(layer)), **getattr(layer, "__dict__", {})}.items():
                if is_fixed_law(value) and name != "action_space":
                    found[name] = getattr(value, "random_state", None) or value.np_random
        seedable = {name: value for name, value in found.items() if streams.is_seedable(value)}
        return {name: value for name, value in seedable.items() if value is not streams.NUMPY}


@dataclass
class Restart:
    """Resets the real env. Without a seed it goes on to the next episode, as a user's loop does."""

    _driver: Driver
    _streams: Streams
    _seeds: np.random.Generator

    def __call__(self, seed: int | None) -> Row:
        return self._driver.first_row(self.raw(seed))

    def raw(self, seed: int | None) -> Any:
        driver = self._driver
        if seed is None and driver.needs_seeds:
            seed = int(self._seeds.integers(2**31))
        if seed is not None:
            self._streams.seed(seed)
            if not driver.takes_seed and callable(getattr(driver.env, "seed", None)):
                with suppress(TypeError, NotImplementedError):
                    driver.env.seed(seed)
        return driver.begin(driver.env, seed)


def is_fixed_law(value: Any) -> bool:
    """Whether `value` is a space or a scipy distribution, which is constant and slow to copy."""
    return any(
        kind.__module__.startswith(("gymnasium.spaces", "gym.spaces"))
        or kind.__name__ in ("rv_frozen", "rv_generic", "multi_rv_frozen")
        for kind in type(value).__mro__
    )


def _is_word(observation: Any) -> bool:
    return (
        isinstance(observation, str) or getattr(observation, "dtype", np.dtype(float)).kind == "U"
    )
