"""What a user can do with any agent."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import gymnasium
import numpy as np

from stopenv.environments.making import EnvLike, as_problem, live_env
from stopenv.environments.single import masks
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.controller import Controller, LaneController, ViewController
from stopenv.policies.lanes import PlanningLanes, env_reader, may_stop, state_finder
from stopenv.policies.look_ahead import Planning
from stopenv.policies.playing import CONTINUE, Player
from stopenv.policies.training import Trainings, checked_steps
from stopenv.policies.unfitted import asked_by_user
from stopenv.problems.effort import Effort, checked_effort, settle_costs
from stopenv.problems.rights import Rights
from stopenv.problems.simulator import DATE, Simulator
from stopenv.problems.tails.setbacks import with_fallbacks
from stopenv.runtime import limits
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

if TYPE_CHECKING:
    from stopenv.sight.view import View


class Usable:
    """The methods that every `Agent` inherits."""

    def fit(
        self,
        env: EnvLike,
        *,
        seed: int = 0,
        effort: Effort = "medium",
        jobs: int | None = None,
        steps: int | None = None,
    ) -> Self:
        """Train on `env`, within `steps` steps of its simulator if that is given.

        It warns if `env` is so slow that the clock set the sample sizes.
        """
        steps, plain = checked_steps(steps), Simulator(as_problem(env))

        def attempt(workers: Workers) -> None:
            settle_costs(plain, checked_effort(effort))
            Handler(self).train(Trainings(plain, Seed.of(seed), effort, workers).new(steps))

        with_fallbacks(attempt, jobs)
        for note in plain.pace.notes(plain.name):
            warnings.warn(note, StopEnvWarning, stacklevel=2)
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The action for one observation or a batch, in the form of Stable-Baselines3."""
        handler = Handler(self)
        if not handler.plans:
            return _by_date(handler, handler.decide, observation, np.int64, 0, 1), state
        given = as_observations(observation, handler.fitting.simulator)
        handler.note(lanes=(lanes := handler.record.lanes or _planning_lanes(handler, None)))
        actions = np.array([lanes.action(*lane) for lane in enumerate(np.atleast_2d(given))])
        return actions[0] if given.ndim == 1 else actions, state

    def margin(self, observation: Any) -> Any:
        """`margins` for one observation or a batch; infinite where there is no choice."""
        handler = Handler(self)
        return _by_date(handler, handler.agent.margins, observation, np.float64, -np.inf, np.inf)

    def act(self, env: gymnasium.Env[Any, Any], *, seed: int | None = None) -> int:
        """The action where `env` stands, from its whole history. `seed` seeds any look-ahead."""
        handler, live = Handler(self), live_env(env)
        simulator, rows = live._simulator, np.zeros(1, int)
        if live._date("act") == simulator.rights.decisions:
            return 1
        if not (masks := live.action_masks()).all():
            return int(masks[1])
        if (handler.plans or simulator.rights.several) and not handler.agent.needs_fitting:
            fitting = handler.record.fitting
            if fitting is None or fitting.simulator.stated is not live.problem:
                self.fit(live, effort="low")
        if handler.agent.needs_fitting:
            handler.fitting.require_same_shape(handler.name, simulator)
        view = handler.record.fitting and handler.fitting.view
        if not handler.plans and not (view and len(view.memory.picked)):
            return int(self.predict(live._observe())[0])
        stream = Seed.of(handler.fitting.seed if seed is None else seed).child("look-ahead")
        if seed is None:  # other episodes get other draws
            stream = stream.child(live._observe().tobytes().hex(), live._episode)
        player = handler.player(1, stream, Workers())
        if isinstance(player, Planning):
            simulator.require_look_ahead(handler.name)
            *past, today = map(simulator.inner, live._history)
            for t, state in enumerate(past):
                player.catch_up(t, rows, state)
            return int(player(len(past), rows, np.empty(0), today)[0])
        assert view
        play = handler.play(player, view, 1)
        ways = [
            play.ways(t, rows, simulator.observation(t, state)[:, view.columns], held=live._held)
            for t, state in enumerate(live._history)
        ]
        return int(ways[-1][0] != CONTINUE)

    def controller(self, env: Any = None) -> Controller:
        """Plays the env that the agent was fitted to, in that env's observations and actions.

        A planner branches from the state of `env`, where observations do not give it. By default
        that is the very env that it was fitted to.
        """
        handler = Handler(self)
        needed = handler.agent.needs_fitting or handler.plans
        fitting = handler.fitting if needed else handler.record.fitting
        if fitting and fitting.view and not fitting.simulator.rights.several:
            return view_controller(handler, fitting.view, fitting.simulator.horizon, env)
        if not fitting or not handler.plans:
            return LaneController(lambda observation: self.predict(observation)[0])
        lanes, simulator = _planning_lanes(handler, env), fitting.simulator
        return LaneController(lambda seen: lanes.action(0, as_observations(seen, simulator)))

    def save(self, path: str | Path) -> None:
        """Store the fitted agent in one file, for `stopenv.load`."""
        from stopenv.policies import policy_file

        policy_file.write(Path(path), Handler(self))


def view_controller(handler: Handler, view: "View", horizon: int, env: Any) -> Controller:
    """`view` serves an agent with none of its own."""
    fitting = handler.fitting
    return ViewController(
        lambda episode: handler.play(_player_of(handler, episode), view, 1),
        fitting.view or view,
        horizon,
        handler.chooses,
        env_reader(handler, env),
    )


def _player_of(handler: Handler, episode: int) -> Player:
    return handler.player(1, Seed(handler.fitting.seed).child("look-ahead", episode), Workers())


def _planning_lanes(handler: Handler, env: Any) -> PlanningLanes:
    simulator = handler.fitting.simulator
    state_at = state_finder(simulator, env, from_observations=env is None)
    return PlanningLanes(partial(_player_of, handler), simulator.horizon, state_at)


def _by_date(
    handler: Handler,
    rule: Callable[[int, Array], Array],
    observation: Any,
    dtype: type,
    go: float,
    stop: float,
) -> Any:
    """`go` and `stop` are the results where there is no choice."""
    bound = handler.agent.needs_fitting or handler.record.fitting
    simulator = handler.fitting.simulator if bound else None
    horizon = simulator.horizon if simulator else limits.HORIZON
    given = as_observations(observation, simulator)
    rows = given.reshape(-1, given.shape[-1])
    dates = rows[:, DATE]
    distinct = dates[:1] if len(rows) == 1 or (dates == dates[:1]).all() else np.unique(dates)
    for date in distinct.tolist():
        if not 0 <= date <= horizon or date % 1:
            raise StopEnvError(
                f"An observation starts with its date, from 0 to {horizon}; got {date:g}."
            )
    rights = simulator.rights if simulator else Rights.one(horizon)
    held = rights.held(rows)
    if simulator and simulator.view and not handler.plans:
        from stopenv.sight.recall import Recall

        handler.note(lanes=(recall := handler.record.lanes or Recall(simulator.view)))
        rows = recall.complete(rows[:, : 2 + simulator.view.width])
        rows = rights.shown(rows[:, : simulator.observation_size], held)
    result: Array = np.full(len(rows), stop, dtype)
    for date in map(int, distinct.tolist()):
        if date < rights.decisions:
            chosen = slice(None) if len(distinct) == 1 else dates == date
            with asked_by_user():
                result[chosen] = rule(date, rows[chosen])
            if simulator and (simulator.restricts or rights.several):
                allowed = may_stop(simulator, date, rows[chosen])
                goes, stops = masks(rights, date, held[chosen], allowed).T
                result[chosen] = np.where(stops, np.where(goes, result[chosen], stop), go)
    return result[0] if given.ndim == 1 else result


def as_observations(observation: Any, simulator: Simulator | None) -> Array:
    """One observation or a batch as floats, checked against the problem if there is one."""
    try:
        given = np.asarray(observation, dtype=np.float64)
    except (TypeError, ValueError):
        given = np.empty(())
    held = ", rights left, dates to wait" if simulator and simulator.rights.several else ""
    size = simulator.shape[1] if simulator else max(given.shape[-1:], default=2)
    if given.ndim not in (1, 2) or given.shape[-1] != size or not np.isfinite(given).all():
        raise StopEnvError(
            f"An observation is {size} finite numbers, [date, reward of stopping now, "
            f"*observed{held}], as the envs of stopenv.make give them; got {observation!r:.80}."
        )
    return given
