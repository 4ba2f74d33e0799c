"""What a user can do with any agent."""

import warnings
from pathlib import Path
from typing import Any, Self

import gymnasium
import numpy as np

from stopenv.core.budget.effort import Effort, checked_effort, settle_costs
from stopenv.core.graph import CONTINUE, STOP
from stopenv.core.policy import Policy
from stopenv.environments.making import EnvLike, as_problem, live_env
from stopenv.errors import StopEnvWarning
from stopenv.policies.controller import Controller, DatedController, EpisodeController
from stopenv.policies.prediction import ONE, PlannerPredictor, predictor_of
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Trainings, checked_steps
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.setbacks import with_fallbacks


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
            trainings = Trainings(plain, Seed.of(seed), effort, workers)
            trainings.settle()
            AgentRunner(self).train(trainings.new(steps))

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
        return predictor_of(self).actions(observation), state

    def margin(self, observation: Any) -> Any:
        """The `margins` of one observation or a batch, infinite where there is no choice."""
        return predictor_of(self).margins(observation)

    def act(self, env: gymnasium.Env[Any, Any], *, seed: int | None = None) -> int:
        """The action where `env` stands, from its whole history. `seed` seeds any look-ahead."""
        runner, live = AgentRunner(self), live_env(env)
        process, today = live._simulator, live._date("act")
        if process.graph.date_of(today) == process.graph.decisions:
            return STOP
        if (masks := live.action_masks()).sum() <= 1:
            return int(masks.argmax())
        if (runner.plans or process.graph.columns) and not runner.agent.needs_fitting:
            fitting = runner.record.fitting
            if fitting is None or fitting.process.stated is not live.problem:
                self.fit(live, effort="low")
        if runner.agent.needs_fitting:
            runner.fitting.require_same_shape(runner.name, process)
        summary = runner.record.fitting and runner.fitting.summary
        if not runner.plans and not (summary and summary.remembers):
            return int(self.predict(live._observe())[0])
        stream = Seed.of(runner.fitting.seed if seed is None else seed).child("look-ahead")
        if seed is None:  # other episodes get other draws
            stream = stream.child(live._observe().tobytes().hex(), live._episode)
        if runner.plans:
            process.require_look_ahead(runner.name)
            planning = runner.planning(1, stream, Workers())
            *past, state = map(process.inner, live._history)
            for t, earlier in enumerate(past):
                planning.catch_up(t, ONE, earlier)
            return int(Policy(planning, process.graph).step(today, ONE, np.empty((1, 0)), state)[0])
        policy = runner.policy(1, stream, Workers())
        for t, state in enumerate(live._history):
            action = policy.step(
                t, ONE, process.rights.shown(process.observation(t, state), live._held)
            )
        return int(action[0] != CONTINUE)

    def controller(self, env: Any = None) -> Controller:
        """A controller for the env that the agent was fitted to, in its observations and actions.

        A planner branches from the state of `env`, where observations do not give it. By default
        that is the very env that it was fitted to.
        """
        runner = AgentRunner(self)
        needed = runner.agent.needs_fitting or runner.plans
        fitting = runner.fitting if needed else runner.record.fitting
        if fitting and fitting.summary and not fitting.process.graph.columns:
            # The env of a renewed problem shows the age, which a count of the steps would miss.
            shows_age = fitting.process.prices.renews and not fitting.summary.env_spec
            if not shows_age:
                return EpisodeController(runner, fitting.summary, env)
        if runner.plans:
            return DatedController(PlannerPredictor(runner, env).actions)
        return DatedController(lambda observation: self.predict(observation)[0])

    def save(self, path: str | Path) -> None:
        """Store the fitted agent in one file, for `stopenv.load`."""
        from stopenv.policies import policy_file

        policy_file.write(Path(path), AgentRunner(self))
