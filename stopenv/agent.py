"""The contract of an agent: learn from a problem, then decide one date at a time."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import gymnasium
import numpy as np

from stopenv import limits, registry
from stopenv.effort import Effort, checked_effort
from stopenv.errors import StopEnvError
from stopenv.playing import CONTINUE, Controller, Play, Player
from stopenv.resolve import EnvLike, as_problem, live_env
from stopenv.seeds import Seed
from stopenv.simulator import DATE, Simulator
from stopenv.states import Array
from stopenv.training import Fitting, Training, workers_for
from stopenv.workers import Workers

if TYPE_CHECKING:
    from stopenv.sight.view import View


class Agent(ABC):
    """Subclasses define `learn` and `stops`. Arguments of `__init__` are the agent's settings.

    With `remembers`, where the past of an ordinary env matters, summaries of it follow the usual
    columns of each observation that `learn` and `stops` get.
    """

    remembers: ClassVar[bool] = False
    _needs_fitting: ClassVar[bool] = True
    _needs_history = False
    _chooses = False  # among the env's own actions; see `Player`
    _lanes_seen: Any = None
    _fitting: Fitting | None = None

    @abstractmethod
    def learn(self, training: Training) -> None:
        """Fit the policy. Called by `fit` and by the harness."""

    @abstractmethod
    def stops(self, t: int, observations: Array) -> Array:
        """Which rows of `observations`, all at date `t < horizon`, stop: booleans, shape (n,)."""

    def margins(self, t: int, observations: Array) -> Array:
        """How strongly each row favours stopping, if the agent can say; positive means stop."""
        raise StopEnvError(f"{agent_name(self)} gives decisions only, with no margin.")

    def describe(self) -> str | None:
        """The rule in words, from an agent that can give it. Tables and reports show it."""
        return None

    def export(self) -> dict[str, Any]:
        """The fitted policy as dicts, lists, numbers, text and arrays, for `save`."""
        raise StopEnvError(f"{agent_name(self)} cannot be saved. Define its export and restore.")

    def restore(self, stored: dict[str, Any]) -> None:
        """Take back what `export` gave."""
        raise StopEnvError(f"{agent_name(self)} cannot be loaded. Define its restore.")

    def save(self, path: str | Path) -> None:
        """Store the fitted agent in one file, for `stopenv.load`."""
        from stopenv import saving

        fitting = self._fitted()
        saving.save(Path(path), self, self.export(), fitting, self._needs_history)

    def fit(
        self,
        env: EnvLike,
        *,
        seed: int = 0,
        effort: Effort = "medium",
        jobs: int | None = None,
        steps: int | None = None,
    ) -> Self:
        """Train on `env`, within `steps` steps of its simulator if that is given."""
        budget = None if steps is None else limits.whole("steps", steps, 1, 10**15)
        from stopenv.sight.learning import seen_through_view

        plain, stream = Simulator(as_problem(env)), Seed.of(seed).child("training")
        with Workers(jobs) as workers:
            simulator = seen_through_view(plain, checked_effort(effort), stream).again()
            self._train(Training(simulator, stream, effort, budget, workers_for(plain, workers)))
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The action for one observation or a batch, in the form of Stable-Baselines3."""
        return self._by_date(self._decide, observation, np.int64, at_horizon=1), state

    def controller(self) -> Controller:
        """Plays the env that the agent was fitted to, in that env's observations and actions."""
        if self._needs_history and self._fitted().view:
            raise StopEnvError(
                f"{agent_name(self)} looks ahead from the state, which observations do not give. "
                "Play stopenv.make(env), and call agent.act on it."
            )
        if (self._fitting or self._needs_fitting) and (view := self._fitted().view):
            return self._controller(view, self._simulator.horizon)
        return Controller(lambda observation: self.predict(observation)[0], None, limits.HORIZON)

    def act(self, env: gymnasium.Env[Any, Any], *, seed: int | None = None) -> int:
        """The action where `env` stands, from its whole history. `seed` fixes any look-ahead."""
        live = live_env(env)
        if live._date("act") == live.horizon:
            return 1
        if self._needs_fitting:
            require_same_shape(agent_name(self), self._simulator.shape, live._simulator)
        view, simulator = self._fitting and self._fitting.view, live._simulator
        if not self._needs_history and not (view and len(view.memory.picked)):
            return int(self.predict(live._observe())[0])
        stream, rows = Seed.of(seed).child("look-ahead"), np.zeros(1, int)
        if view and not self._needs_history:
            play = self._play(view, live.horizon, 1, stream, Workers())
            ways = [play.ways(t, rows, simulator.seen(t, s)) for t, s in enumerate(live._history)]
            return int(ways[-1][0] != CONTINUE)
        player = self._player(1, stream, Workers())
        for t, state in enumerate(live._history):
            stop = player(t, rows, simulator.observation(t, state), simulator.inner(state))
        return int(stop[0])

    def margin(self, observation: Any) -> Any:
        """`margins` for one observation or a batch; infinite at the horizon."""
        return self._by_date(self.margins, observation, np.float64, at_horizon=np.inf)

    @property
    def _simulator(self) -> Simulator:
        return self._fitted().simulator

    def _fitted(self) -> Fitting:
        if self._fitting is None:
            raise StopEnvError(
                f"The agent {agent_name(self)} is not fitted. Call agent.fit(env) first."
            )
        return self._fitting

    def _train(self, training: Training) -> None:
        from stopenv.sight.viewing import ViewingSimulator

        simulator, view = training.simulator, None
        if isinstance(simulator, ViewingSimulator):
            view, plain = simulator.view, simulator.plain.again()
            if self._needs_history:
                plain.require_look_ahead(agent_name(self))
            simulator = (
                plain if self._needs_history else ViewingSimulator(plain, view, self.remembers)
            )
            training = replace(training, simulator=simulator)
        start, steps_before = time.perf_counter(), simulator.steps
        self._fitting, self._lanes_seen = Fitting(simulator, view=view), None
        try:
            self.learn(training)
        except BaseException:
            self._fitting = None
            raise
        seconds, steps = time.perf_counter() - start, simulator.steps - steps_before
        self._fitting = Fitting(simulator, seconds, steps, training.curve, view)

    def _play(self, view: "View", horizon: int, n: int, seed: Seed, workers: Workers) -> Play:
        """On a problem whose reward is not seen. `view` serves an agent with none of its own."""
        shape = horizon, self._simulator.observation_size
        player = self._player(n, seed, workers)
        return Play(player, self._fitted().view or view, n, shape, self._chooses)

    def _controller(self, view: "View", horizon: int) -> Controller:
        def start(seed: Seed) -> Play:
            return self._play(view, horizon, 1, seed, Workers())

        return Controller(start, self._fitted().view or view, horizon, self._chooses)

    def _player(self, n: int, seed: Seed, workers: Workers) -> Player:
        """Overridden by agents that need the history or a simulator to decide."""
        return lambda t, rows, observations, state: self._decide(t, observations)

    def _doubts(self) -> list[str]:
        """Overridden by agents that have warnings to give once they are scored."""
        return []

    def _approve(self, episodes: int) -> None:  # noqa: B027
        """Overridden by agents whose decisions cost enough to refuse so many episodes."""

    def _decide(self, t: int, observations: Array) -> Array:
        return self._checked(np.asarray(self.stops(t, observations)), len(observations))

    def _checked(self, decisions: Array, n: int) -> Array:
        if decisions.shape != (n,) or (
            decisions.dtype != bool and not np.isin(decisions, (0, 1)).all()
        ):
            raise StopEnvError(
                f"{agent_name(self)} must give one True or False for each of {n} "
                f"observations; it gave {decisions.dtype} of shape {decisions.shape}."
            )
        return decisions.astype(bool, copy=False)

    def _by_date(
        self, rule: Callable[[int, Array], Array], observation: Any, dtype: type, at_horizon: float
    ) -> Any:
        bound = self._fitting is not None or self._needs_fitting
        horizon = self._simulator.horizon if bound else limits.HORIZON
        given = as_observations(observation, self._simulator if bound else None)
        rows = given.reshape(-1, given.shape[-1])
        dates = rows[:, DATE]
        result: Array = np.full(len(rows), at_horizon, dtype)
        distinct = dates[:1] if len(rows) == 1 or (dates == dates[:1]).all() else np.unique(dates)
        for date in distinct.tolist():
            if not 0 <= date <= horizon or date % 1:
                raise StopEnvError(
                    f"An observation starts with its date, from 0 to {horizon}; got {date:g}."
                )
        rows = self._with_memory(rows) if bound else rows
        for date in distinct.tolist():
            if date < horizon:
                chosen = slice(None) if len(distinct) == 1 else dates == date
                result[chosen] = rule(int(date), rows[chosen])
        return result[0] if given.ndim == 1 else result

    def _with_memory(self, rows: Array) -> Array:
        simulator, view = self._simulator, self._fitted().view
        if view is None or simulator is simulator.plain:
            return rows
        from stopenv.sight.lanes import Lanes

        self._lanes_seen = self._lanes_seen or Lanes(view)
        return self._lanes_seen.complete(rows)[:, : simulator.observation_size]


def as_observations(observation: Any, simulator: Simulator | None) -> Array:
    """One observation or a batch as floats, checked against the problem if there is one."""
    try:
        given = np.asarray(observation, dtype=np.float64)
    except (TypeError, ValueError):
        given = np.empty(())
    size = simulator.shape[1] if simulator else max(given.shape[-1:], default=2)
    if given.ndim not in (1, 2) or given.shape[-1] != size or not np.isfinite(given).all():
        raise StopEnvError(
            f"An observation is {size} finite numbers, [date, reward of stopping now, *observed], "
            f"as the envs of stopenv.make give them; got {observation!r:.80}."
        )
    return given


def agent_name(agent: Agent) -> str:
    return registry.name_in(registry.agents, agent) or str(
        getattr(agent, "_name", type(agent).__name__)
    )


def require_same_shape(name: str, fitted: tuple[int, int], simulator: Simulator) -> None:
    """`fitted` is the horizon and the observation size that an agent was made for."""
    if fitted != simulator.shape:
        raise StopEnvError(
            f"{name} was fitted to a problem with horizon {fitted[0]} and observations of size "
            f"{fitted[1]}, but {simulator.name} has horizon {simulator.horizon} and size "
            f"{simulator.shape[1]}. Use the same parameters, or fit it again."
        )
