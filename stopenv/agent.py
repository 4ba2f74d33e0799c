"""The contract of an agent: learn from a problem, then decide one date at a time."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias

import gymnasium
import numpy as np

from stopenv import limits, registry
from stopenv.effort import Effort, checked_effort
from stopenv.errors import StopEnvError
from stopenv.resolve import EnvLike, as_problem, live_env
from stopenv.seeds import Seed
from stopenv.simulator import DATE, Simulator
from stopenv.states import Array, State
from stopenv.training import Fitting, Training
from stopenv.workers import Workers

# One batch of episodes in play. It gets the date, the numbers of the paths that have not stopped,
# and their observations and, if it needs the history, states. It says which stop.
Player: TypeAlias = Callable[[int, Array, Array, State], Array]


class Agent(ABC):
    """Subclasses define `learn` and `stops`. Arguments of `__init__` are the agent's settings."""

    _needs_fitting: ClassVar[bool] = True
    _needs_history = False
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
        simulator = Simulator(as_problem(env))
        with Workers(jobs) as workers:
            stream = Seed.of(seed).child("training")
            self._train(Training(simulator, stream, checked_effort(effort), budget, workers))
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

    def act(self, env: gymnasium.Env[Any, Any], *, seed: int | None = None) -> int:
        """The action where `env` stands, from its whole history. `seed` fixes any look-ahead."""
        live = live_env(env)
        if live._date("act") == live.horizon:
            return 1
        if self._needs_fitting:
            require_same_shape(agent_name(self), self._simulator.shape, live._simulator)
        if not self._needs_history:
            return int(self.predict(live._observe())[0])
        player = self._player(1, Seed.of(seed).child("look-ahead"), Workers())
        for t, state in enumerate(live._history):
            stop = player(t, np.zeros(1, int), live._simulator.observation(t, state), state)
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
        simulator = training.simulator
        start, steps_before = time.perf_counter(), simulator.steps
        self._fitting = Fitting(simulator)
        try:
            self.learn(training)
        except BaseException:
            self._fitting = None
            raise
        seconds, steps = time.perf_counter() - start, simulator.steps - steps_before
        self._fitting = Fitting(simulator, seconds, steps, training.curve)

    def _player(self, n: int, seed: Seed, workers: Workers) -> Player:
        """Overridden by agents that need the history or a simulator to decide."""
        return lambda t, rows, observations, state: self._decide(t, observations)

    def _approve(self, episodes: int) -> None:  # noqa: B027
        """Overridden by agents whose decisions cost enough to refuse so many episodes."""

    def _decide(self, t: int, observations: Array) -> Array:
        decisions = np.asarray(self.stops(t, observations))
        if decisions.shape != (len(observations),) or (
            decisions.dtype != bool and not np.isin(decisions, (0, 1)).all()
        ):
            raise StopEnvError(
                f"{agent_name(self)} must give one True or False for each of {len(observations)} "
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
            if date < horizon:
                chosen = slice(None) if len(distinct) == 1 else dates == date
                result[chosen] = rule(int(date), rows[chosen])
        return result[0] if given.ndim == 1 else result


def as_observations(observation: Any, simulator: Simulator | None) -> Array:
    """One observation or a batch as floats, checked against the problem if there is one."""
    try:
        given = np.asarray(observation, dtype=np.float64)
    except (TypeError, ValueError):
        given = np.empty(())
    size = simulator.observation_size if simulator else max(given.shape[-1:], default=2)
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
            f"{simulator.observation_size}. Use the same parameters, or fit it again."
        )
