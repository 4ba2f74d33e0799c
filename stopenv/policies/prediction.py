"""`Agent.predict` and `Agent.margin`, which take observations of any dates."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stopenv.core.graph import CONTINUE, STOP, DecisionGraph
from stopenv.core.policy import Policy
from stopenv.core.process import DATE, SEEN
from stopenv.environments.making import live_env
from stopenv.environments.single import StoppingEnv
from stopenv.errors import StopEnvError
from stopenv.policies.runner import AgentRunner, record_of
from stopenv.policies.unfitted import asked_by_user
from stopenv.problems.rights import Rights
from stopenv.problems.simulator import Simulator
from stopenv.problems.stopping import StoppingGraph
from stopenv.runtime import limits
from stopenv.runtime.states import Array, State

StateAt = Callable[[int, Array], State]  # takes the date and what is seen, shape (1, d)

ONE = np.zeros(1, int)  # the `episodes` argument of a policy that plays a single episode
_FLOAT = np.dtype(np.float64)


def predictor_of(agent: Any) -> "Predictor":
    """Return the agent's predictor, which is kept until the agent is fitted again."""
    found: Predictor | None = record_of(agent).predictor
    if found is None or found.agent is not agent:  # a shallow copy shares the record
        runner = AgentRunner(agent)
        runner.note(predictor=(found := (PlannerPredictor if runner.plans else Predictor)(runner)))
    return found


class Predictor:
    """An agent's answers to `predict` and `margin`.

    If the agent remembers, row `i` of each call is taken to follow row `i` of the one before.
    """

    def __init__(self, runner: AgentRunner) -> None:
        self.agent, self._runner, self._recall = runner.agent, runner, None
        is_bound = runner.agent.needs_fitting or runner.plans or runner.record.fitting
        self._process = process = runner.fitting.process if is_bound else None
        self._graph: DecisionGraph = (
            process.graph if process else StoppingGraph(Rights.one(limits.HORIZON))
        )
        self._graph.is_endless |= process is None  # an agent that is not fitted knows no last date
        self._shape = (process and process.shape[1],)
        self._horizon = math.inf if self._graph.is_endless else self._graph.horizon
        self._restricts = bool(process and process.restricts)
        self._policy = Policy(runner.stops, self._graph)
        if process and process.view:
            from stopenv.information.recall import Recall

            self._recall = Recall(process.view, process.observation_size, process.first_stop > 0)

    def actions(self, observation: Any) -> Any:
        return self._by_date(self._step, observation, np.int64)

    def margins(self, observation: Any) -> Any:
        return self._by_date(self._margins, observation, np.float64)

    def _step(self, t: int, rows: Array) -> Array:
        is_open = self._graph.open_in(self._graph.date_of(t), rows) if self._restricts else None
        return self._policy.step(t, ONE, rows, None, is_open)

    def _margins(self, t: int, rows: Array) -> Array:
        """The margins of `rows`, shape (n,). They are infinite where the graph leaves no choice."""
        graph, date = self._graph, self._graph.date_of(t)
        own: Any = np.inf
        if date < graph.decisions:
            own = self.agent.margins(*self._runner.as_learned(t, rows))
        opened = graph.opened(date, rows, graph.open_in(date, rows))
        return np.where(opened[STOP:].any(axis=0), np.where(opened[CONTINUE], own, np.inf), -np.inf)

    def _by_date(self, rule: Callable[[int, Array], Array], observation: Any, dtype: type) -> Any:
        if type(observation) is not np.ndarray or observation.dtype is not _FLOAT:
            observation = self._checked(observation)
        t = self._date_of_one_row(observation)
        given = observation if t is not None else self._checked(observation)
        rows = given[None] if given.ndim == 1 else given
        if self._recall:
            rows = self._recall.complete(rows)
        token = asked_by_user.set(self._graph)
        try:
            if t is not None:
                return rule(t, rows)[0]
            result: Array = np.empty(len(rows), dtype)
            dates = _distinct(rows[:, DATE])
            for date in dates:
                chosen = rows[:, DATE] == date if dates[1:] else slice(None)
                result[chosen] = rule(int(date), rows[chosen])
        finally:
            asked_by_user.reset(token)
        return result[0] if given.ndim == 1 else result

    def _date_of_one_row(self, observation: Array) -> int | None:
        """Return the date if this is one valid row, and else None.

        This is the fast path of `_checked`, since plain Python beats numpy on one row.
        """
        if observation.shape != self._shape or not math.isfinite(sum(row := observation.tolist())):
            return None
        return t if (t := int(row[DATE])) == row[DATE] and 0 <= t <= self._horizon else None

    def _checked(self, observation: Any) -> Array:
        """Validate one observation or a batch, and return it as floats."""
        try:
            given = np.asarray(observation, _FLOAT)
        except (TypeError, ValueError):
            given = np.empty(())
        size = self._shape[0] or max((*given.shape[-1:], SEEN.start))
        if given.ndim not in (1, 2) or given.shape[-1] != size or not np.isfinite(given).all():
            raise StopEnvError(
                f"An observation is {size} finite numbers, {self._graph.layout}, as the envs of "
                f"stopenv.make give them; got {observation!r:.80}. For the observations of your "
                "own env, use agent.controller()."
            )
        for date in _distinct(np.atleast_1d(given[..., DATE])):
            if not 0 <= date <= self._horizon or date % 1:
                raise StopEnvError(
                    f"An observation starts with its date, from 0 to {self._horizon}; got {date:g}."
                )
        return given


def _distinct(dates: Array) -> list[float]:
    return list((dates[:1] if (dates == dates[:1]).all() else np.unique(dates)).tolist())


class PlannerPredictor(Predictor):
    """A planner plays each row as an episode of its own, with states from `env` if it is given."""

    def __init__(self, runner: AgentRunner, env: Any = None) -> None:
        super().__init__(runner)
        self._state_at = state_reader(runner.fitting.process, env, from_observations=env is None)
        self._episodes, self._recall = 0, None
        self._open: dict[
            int, tuple[Policy, int, int]
        ] = {}  # each row's policy, last date and action

    def actions(self, observation: Any) -> Any:
        given = self._checked(observation)
        actions = np.array([self._action(*row) for row in enumerate(np.atleast_2d(given))])
        return actions[0] if given.ndim == 1 else actions

    def _action(self, row: int, observation: Array) -> int:
        t = int(observation[DATE])
        if t == self._graph.horizon:
            return STOP
        if t == 0:
            self._episodes += 1
            self._open[row] = self._runner.episode(self._episodes), -1, CONTINUE
        if row not in self._open or t - self._open[row][1] not in (0, 1):
            raise StopEnvError(
                f"A planner decides from the whole history, but got date {t} out of turn. Give "
                "it the observation of every date from 0 in order, or call agent.act(env)."
            )
        policy, last_date, action = self._open[row]
        if t > last_date:
            state = self._state_at(t, observation[None, SEEN])
            action = int(policy.step(t, ONE, observation[None], state)[0])
            self._open[row] = policy, t, action
        return action


def state_reader(process: Simulator, env: Any, from_observations: bool = False) -> StateAt:
    """Return a function that gives a planner the current state, from `env` or an observation."""
    if isinstance(getattr(env, "unwrapped", None), StoppingEnv):
        live = live_env(env)
        return lambda t, seen: live._simulator.inner(live._history[-1])
    reader = Simulator.state_reader if from_observations else type(process.plain).state_reader
    return reader(process.plain, env, process)
