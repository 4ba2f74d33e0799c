"""The methods that every agent inherits: fitting, acting and saving."""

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
        """Train the agent on a problem.

        Parameters
        ----------
        env : str, Path, type, Problem or env
            The problem, in any form that `make` takes.
        seed : int, default 0
            The seed from which all the random streams of the training derive.
        effort : {"low", "medium", "high"}, default "medium"
            How much work to spend. It sets the sample sizes that the agent's settings leave open.
        jobs : int, optional
            The number of cores to use. By default, all that the process may use.
        steps : int, optional
            The budget of simulator steps, where a step advances one path by one date. By default
            there is none.

        Returns
        -------
        Agent
            The agent itself, now fitted.

        Raises
        ------
        StopEnvError
            If the problem or an argument is invalid, if the agent cannot play this kind of problem,
            or if `steps` is too small for two paths.

        Warns
        -----
        StopEnvWarning
            If the simulator is so slow that timings set the sample sizes. The same seed may then
            give another policy.

        Examples
        --------
        >>> env = stopenv.make("Offers-v0", draws=5)
        >>> agent = stopenv.make_agent("lsm").fit(env, effort="low")
        >>> actions, _ = agent.predict([[0, 0.2, 0.2], [0, 0.9, 0.9]])
        >>> actions.tolist()
        [0, 1]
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
        """Return the action for one observation or a batch, as a Stable-Baselines3 model does.

        The observations are those of the env that `make` returns. To play an ordinary env in its
        own observations and actions, use `controller`.

        A planner, or a policy with a memory, must be shown every date from 0 in order. Row `i` of
        each call is then taken to follow row `i` of the previous call.

        Parameters
        ----------
        observation : array_like, shape (size,) or (n, size)
            One observation, or a batch whose rows may be of different dates.
        state : object, optional
            Returned unchanged. It is here for compatibility with Stable-Baselines3.
        episode_start : object, optional
            Ignored, since an observation holds its date.
        deterministic : bool, default True
            Ignored.

        Returns
        -------
        action : int or ndarray of int, shape (n,)
            0 to continue and 1 to stop. For a `Switching`, the number of the action.
        state : object
            The `state` that was given.

        Raises
        ------
        StopEnvError
            If the agent is not fitted, or an observation has the wrong size, a value that is not
            finite, or an impossible date. Also if a planner misses a date, or cannot rebuild the
            state from the observation.

        Warns
        -----
        StopEnvWarning
            If a policy with a memory misses a date, or if `expansion` or `lsm` is asked about a
            state far from all that it was fitted on.
        """
        return predictor_of(self).actions(observation), state

    def margin(self, observation: Any) -> Any:
        """Return how strongly the policy favours stopping, for one observation or a batch.

        The built-in agents `expansion`, `lsm`, `rlsm` and `exact` have margins, as does any agent
        that defines `margins`.

        Parameters
        ----------
        observation : array_like, shape (size,) or (n, size)
            One observation or a batch, as for `predict`.

        Returns
        -------
        float or ndarray of float, shape (n,)
            The agent's `margins`, which are positive where it stops. The result is `inf` where a
            stop is forced, as at the horizon, and `-inf` where it is forbidden.

        Raises
        ------
        StopEnvError
            If the agent is not fitted or has no margins, or if an observation is invalid.

        Warns
        -----
        StopEnvWarning
            In the same cases as `predict`.

        Examples
        --------
        The last offer is worth 0.5 on average, so a first offer of 0.8 leads by 0.3.

        >>> agent = stopenv.make_agent("lsm").fit(stopenv.make("Offers-v0", draws=2), effort="low")
        >>> print(f"{agent.margin([0, 0.8, 0.8]):.1f}")
        0.3
        """
        return predictor_of(self).margins(observation)

    def act(self, env: gymnasium.Env[Any, Any], *, seed: int | None = None) -> int:
        """Return the action for the current date of an env.

        Unlike `predict`, this reads the episode's whole history from the env. So a planner or a
        policy with a memory need not have seen the earlier dates.

        Parameters
        ----------
        env : gymnasium.Env
            An env from `make`, with an episode under way. It is not stepped.
        seed : int, optional
            The seed of a planner's look-ahead. By default it derives from the seed of the training
            and from the episode.

        Returns
        -------
        int
            0 to continue and 1 to stop. For a `Switching`, the number of the action.

        Raises
        ------
        StopEnvError
            If `env` is not from `make` or has no episode under way, if the agent is not fitted or
            was fitted to a problem of another shape, or if a planner would pass its budget.
        """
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
        """Return a controller that plays the policy on the env that the agent was fitted to.

        The controller takes that env's own observations and rewards, and returns its own actions.

        Parameters
        ----------
        env : env, optional
            The env that will be played. Only two kinds of agent read it. A planner branches from
            its state, if observations do not give that state; for an ordinary env, the default is
            the very object that the planner was fitted to. A trained model that takes action masks
            gets them from its `action_masks`.

        Returns
        -------
        Controller
            A new controller, ready for its first episode.

        Raises
        ------
        StopEnvError
            If the agent is not fitted, or needs `env` and was not given it.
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
        """Store the fitted agent in one file, which `load` reads.

        The file holds data only, and no pickle. It is written whole or not at all.

        Parameters
        ----------
        path : str or Path
            The file to write. An existing file is replaced.

        Raises
        ------
        StopEnvError
            If the agent is not fitted, does not define `export`, or has a class that is not
            registered with `register_agent`.
        """
        from stopenv.policies import policy_file

        policy_file.write(Path(path), AgentRunner(self))
