"""`predict` and `margin`: a policy shown observations of any dates, one call at a time."""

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
from stopenv.policies.runner import AgentRunner
from stopenv.policies.unfitted import asked_by_user
from stopenv.problems.rights import Rights
from stopenv.problems.simulator import Simulator
from stopenv.problems.stopping import StoppingGraph
from stopenv.runtime import limits
from stopenv.runtime.states import Array, State

StateAt = Callable[[int, Array], State]  # from the date, and what is seen, shape (1, d)

ONE = np.zeros(1, int)  # the `episodes` of a policy that plays one


def predictor_of(agent: Any) -> "Predictor":
    """The agent's own, which lasts until it is fitted again."""
    found: Predictor | None = AgentRunner.record_of(agent).predictor
    if found is None or found.agent is not agent:  # a shallow copy shares the record
        runner = AgentRunner(agent)
        runner.note(predictor=(found := (PlannerPredictor if runner.plans else Predictor)(runner)))
    return found


class Predictor:
    """If the agent remembers, row `i` of each call is taken to follow row `i` of the one before."""

    def __init__(self, runner: AgentRunner) -> None:
        self.agent, self._runner, self._recall = runner.agent, runner, None
        is_bound = runner.agent.needs_fitting or runner.plans or runner.record.fitting
        self._process = process = runner.fitting.process if is_bound else None
        self._graph: DecisionGraph = (
            process.graph if process else StoppingGraph(Rights.one(limits.HORIZON))
        )
        self._size, self._policy = process and process.shape[1], Policy(runner.stops, self._graph)
        if process and process.view:
            from stopenv.information.recall import Recall

            self._recall = Recall(process.view, process.observation_size)

    def actions(self, observation: Any) -> Any:
        return self._by_date(self._step, observation, np.int64)

    def margins(self, observation: Any) -> Any:
        return self._by_date(self._margins, observation, np.float64)

    def _step(self, t: int, rows: Array) -> Array:
        return self._policy.step(t, ONE, rows, None, self._graph.open_in(t, rows))

    def _margins(self, t: int, rows: Array) -> Array:
        """They are infinite where the graph leaves no choice."""
        graph, is_open = self._graph, self._graph.open_in(t, rows)
        own = self.agent.margins(t, rows) if t < graph.decisions else np.inf
        least, most = (
            graph.overruled(t, rows, np.full(len(rows), action), is_open)
            for action in (CONTINUE, STOP)
        )
        return np.where(most == CONTINUE, -np.inf, np.where(least == CONTINUE, own, np.inf))

    def _by_date(self, rule: Callable[[int, Array], Array], observation: Any, dtype: type) -> Any:
        given, dates = self._checked(observation)
        rows = given[None] if given.ndim == 1 else given
        if self._recall:
            rows = self._recall.complete(rows)
        token = asked_by_user.set(True)
        try:
            if len(dates) == 1:
                result = rule(dates[0], rows)
            else:
                result = np.empty(len(rows), dtype)
                for t in dates:
                    chosen = rows[:, DATE] == t
                    result[chosen] = rule(t, rows[chosen])
        finally:
            asked_by_user.reset(token)
        return result[0] if given.ndim == 1 else result

    def _checked(self, observation: Any) -> tuple[Array, list[int]]:
        """One observation or a batch as floats, and the dates in it."""
        try:
            given = np.asarray(observation, np.float64)
        except (TypeError, ValueError):
            given = np.empty(())
        size = self._size or max((*given.shape[-1:], SEEN.start))
        if given.shape == (size,) and math.isfinite(sum(numbers := given.tolist())):
            dates = numbers[:1]  # Python is quicker than numpy for one row
        elif given.ndim in (1, 2) and given.shape[-1] == size and np.isfinite(given).all():
            column = np.atleast_1d(given[..., DATE])
            dates = (column[:1] if (column == column[:1]).all() else np.unique(column)).tolist()
        else:
            held = ", rights left, dates to wait" * bool(self._graph.columns)
            raise StopEnvError(
                f"An observation is {size} finite numbers, [date, reward of stopping now, "
                f"*observed{held}], as the envs of stopenv.make give them; got {observation!r:.80}."
            )
        for i, date in enumerate(dates):
            if not 0 <= date <= self._graph.horizon or date % 1:
                raise StopEnvError(
                    f"An observation starts with its date, from 0 to {self._graph.horizon}; "
                    f"got {date:g}."
                )
            dates[i] = int(date)
        return given, dates


class PlannerPredictor(Predictor):
    """A planner plays each row as an episode of its own, with states from `env` if it is given."""

    def __init__(self, runner: AgentRunner, env: Any = None) -> None:
        super().__init__(runner)
        self._state_at = state_reader(runner.fitting.process, env, from_observations=env is None)
        self._episodes, self._recall = 0, None
        self._open: dict[int, tuple[Policy, int, int]] = {}  # with the last date and action

    def actions(self, observation: Any) -> Any:
        given = self._checked(observation)[0]
        actions = np.array([self._action(*row) for row in enumerate(np.atleast_2d(given))])
        return actions[0] if given.ndim == 1 else actions

    def _action(self, lane: int, observation: Array) -> int:
        t = int(observation[DATE])
        if t == self._graph.horizon:
            return STOP
        if t == 0:
            self._episodes += 1
            self._open[lane] = self._runner.episode(self._episodes), -1, CONTINUE
        if lane not in self._open or t - self._open[lane][1] not in (0, 1):
            raise StopEnvError(
                f"A planner decides from the whole history, but got date {t} out of turn. "
                "Show it every date from 0, or call agent.act(env)."
            )
        policy, last_date, action = self._open[lane]
        if t > last_date:
            state = self._state_at(t, observation[None, SEEN])
            action = int(policy.step(t, ONE, observation[None], state)[0])
            self._open[lane] = policy, t, action
        return action


def state_reader(process: Simulator, env: Any, from_observations: bool = False) -> StateAt:
    """How a planner gets the state of the episode under way: from `env`, or from what is seen."""
    if isinstance(getattr(env, "unwrapped", None), StoppingEnv):
        live = live_env(env)
        return lambda t, seen: live._simulator.inner(live._history[-1])
    reader = Simulator.state_reader if from_observations else type(process.plain).state_reader
    return reader(process.plain, env, process)
