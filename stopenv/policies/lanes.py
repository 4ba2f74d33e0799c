"""A planner shown one observation at a time: where its states come from, and its episodes."""

from collections.abc import Callable
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from stopenv.environments.making import live_env
from stopenv.environments.single import StoppingEnv
from stopenv.environments.wrappers import masks_of
from stopenv.errors import StopEnvError
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.playing import Player
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import DATE, SEEN, Simulator
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

StateAt: TypeAlias = Callable[[int, Array], State]  # from the date, and what is seen, (1, d)

_specimens: WeakKeyDictionary[Simulator, list[State]] = WeakKeyDictionary()


def state_finder(simulator: Simulator, env: Any, from_observations: bool = False) -> StateAt:
    """How to get the state of the episode under way: from `env`, or else from what is seen."""
    plain = simulator.plain
    if isinstance(getattr(env, "unwrapped", None), StoppingEnv):
        live = live_env(env)
        return lambda t, seen: live._simulator.inner(live._history[-1])
    if plain.episodic and not from_observations:
        return _copier_of(simulator, env)
    if type(plain.problem).observe is not Problem.observe:
        raise StopEnvError(
            f"{plain.name}'s observations do not give its state, which a planner continues from. "
            "Call agent.act(env), or agent.controller(env), in place of agent.predict."
        )
    return lambda t, seen: _state_seen(plain, t, seen)


def env_reader(handler: Handler, env: Any) -> StateAt | None:
    """What a controller reads from `env` for an agent that needs more than observations."""
    if handler.plans:
        return state_finder(handler.fitting.simulator, env)
    if not handler.reads_masks:
        return None
    if (masks := masks_of(env)) is None:
        raise StopEnvError(
            f"{handler.name} takes action masks. Call agent.controller(env) with the env in play, "
            "which must have a method action_masks."
        )
    return lambda t, seen: np.reshape(masks(), (1, -1))


def may_stop(simulator: Simulator, t: int, observations: Array) -> Array:
    """Which rows may stop, as far as observations tell. The env ignores any other stop."""
    plain = simulator.plain
    if not plain.restricts or type(plain.problem).observe is not Problem.observe:
        return np.ones(len(observations), bool)
    return plain.allowed(t, _state_seen(plain, t, plain.seen_in(observations)))


def _state_seen(plain: Simulator, t: int, seen: Array) -> State:
    """The states that show `seen`, in the structure and types of date `t`, which may be its own."""
    if plain not in _specimens:
        _specimens[plain] = plain.again().path(2, Seed(0).rng("specimen"))
    return states.unflatten(seen, _specimens[plain][t])


def _copier_of(simulator: Simulator, env: Any) -> StateAt:
    problem = simulator.episodic
    assert problem is not None
    if env is None and not problem.reward_is_settled:
        raise StopEnvError("A planner branches the env itself. Call agent.controller(env).")
    before = None

    def state_at(t: int, seen: Array) -> State:
        nonlocal before
        state = problem.state_of(env, seen)
        if env is None and simulator.view:  # make sure that it is the env in play
            before = simulator.lifted(t, state, before if t else None)
            error = simulator.shown(t, before) - simulator.plain.reward(t, state)
            if abs(error[0]) > 0.25 * simulator.view.spread + 1e-9:
                raise StopEnvError(
                    "A planner branches the env itself, and the one in play is not the one that "
                    "it was fitted to. Call agent.controller(env)."
                )
        return state

    return state_at


class PlanningLanes:
    """Row `i` of each call to `predict` is taken to follow row `i` of the call before."""

    def __init__(self, start: Callable[[int], Player], horizon: int, state_at: StateAt) -> None:
        self._start, self._horizon, self._state_at = start, horizon, state_at
        self._episodes = 0
        self._open: dict[int, tuple[Player, int, int]] = {}  # the last date and action too

    def action(self, lane: int, observation: Array) -> int:
        t = int(observation[DATE])
        if t == self._horizon:
            return 1
        if t == 0:
            self._episodes += 1
            self._open[lane] = self._start(self._episodes), -1, 0
        if lane not in self._open or t - self._open[lane][1] not in (0, 1):
            raise StopEnvError(
                f"A planner decides from the whole history, but got date {t} out of turn. "
                "Show it every date from 0, or call agent.act(env)."
            )
        player, last_date, action = self._open[lane]
        if t > last_date:
            state = self._state_at(t, observation[None, SEEN])
            action = int(player(t, np.zeros(1, int), observation[None], state)[0])
            self._open[lane] = player, t, action
        return action
