"""Controllers, which play an agent on one env in that env's own observations and actions."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from stopenv.core.graph import CONTINUE, STOP
from stopenv.core.process import SEEN
from stopenv.environments.ordinary.actions import typed
from stopenv.environments.ordinary.layout import flatten
from stopenv.environments.wrappers import masks_of
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.policies.prediction import ONE, StateAt, state_reader
from stopenv.policies.runner import AgentRunner
from stopenv.runtime.states import Array

if TYPE_CHECKING:
    from stopenv.information.summary import Summary

# The env spec of the envs that `make` returns.
_OUR_SPEC: dict[str, Any] = {"layout": None, "proceed": 0, "stops": [1], "insists": False}
_USE_PREDICT = " For the observations of stopenv.make(env), call agent.predict instead."
_GIVE_THE_REWARD = (
    "This env pays rewards before the stop, and the policy may use their total. Without them it "
    "can earn less than its score. Call controller.act(observation, reward)."
)


class Controller(ABC):
    """A policy that plays one env, in that env's own observations and actions.

    `Agent.controller` returns one. It keeps track of the date, the rewards so far and any memory
    that the policy needs, so use one controller for each env that is being played.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> controller = stopenv.make_agent("last").fit(env, effort="low").controller()
    >>> observation, info = env.reset(seed=0)
    >>> controller.reset()
    >>> actions, reward, done = [], 0.0, False
    >>> while not done:
    ...     actions.append(controller.act(observation, reward))
    ...     observation, reward, terminated, truncated, info = env.step(actions[-1])
    ...     done = terminated or truncated
    >>> actions[:4]
    [0, 0, 0, 0]
    """

    @abstractmethod
    def reset(self) -> None:
        """Start a new episode.

        Call this whenever the env is reset. It is not needed after an action that renews.
        """

    @abstractmethod
    def act(self, observation: Any, reward: float = 0.0) -> Any:
        """Return the action for the env's latest observation.

        Call this once for each step of the env, in order.

        Parameters
        ----------
        observation : object
            The observation that the env's `reset` or `step` has just returned.
        reward : float, default 0.0
            The reward that the same `step` returned. It is ignored at date 0. Give it if the env
            pays anything before the stop, since the policy may use the total so far.

        Returns
        -------
        object
            The action, in the form that the env's `step` takes. At the horizon it is a stop.

        Raises
        ------
        StopEnvError
            If the observation is not one of this env's. For an ordinary env, also if the episode
            has stopped and `reset` has not been called since.

        Warns
        -----
        StopEnvWarning
            If `expansion` or `lsm`, playing an env from `make`, meets a state far from all that it
            was fitted on. Also if `reward` is left out for an env that pays before the stop.
        """


class DatedController(Controller):
    """A controller for an env whose observations hold the date and all that `predict` needs."""

    def __init__(self, action: Callable[[Any], Any]) -> None:
        self._action = action

    def reset(self) -> None:
        """Do nothing, since each observation holds its own date."""

    def act(self, observation: Any, reward: float = 0.0) -> int:
        return int(self._action(observation))


class EpisodeController(Controller):
    """A controller that counts the dates and sums the rewards, which the env does not show."""

    def __init__(self, runner: AgentRunner, summary: "Summary", env: Any) -> None:
        """`summary` is used if the agent was fitted without one."""
        self._runner, self._summary = runner, runner.fitting.summary or summary
        self._horizon, self._state_at = runner.fitting.process.horizon, _env_reader(runner, env)
        self._spec, self._episodes = self._summary.env_spec or _OUR_SPEC, 0
        self._renews = runner.fitting.process.prices.renews
        self.reset()

    def reset(self) -> None:
        self._t, self._paid = 0, 0.0
        self._stopped: list[Any] = []

    def act(self, observation: Any, reward: float | None = None) -> Any:
        is_under_way = self._t and not self._stopped
        if reward is None and is_under_way and self._spec.get("pays_to_continue"):
            warnings.warn(_GIVE_THE_REWARD, StopEnvWarning, stacklevel=2)
        reward = 0.0 if reward is None else reward
        # Older policy files record no action type, and were fitted with plain Python values.
        return typed(self._choice(observation, reward), self._spec.get("action_type"))

    def _choice(self, observation: Any, reward: float) -> Any:
        if self._renews and self._stopped:
            self.reset()
        t, spec, summary = self._t, self._spec, self._summary
        if self._stopped and spec["insists"]:
            return self._stopped[0]
        if (self._stopped and summary.env_spec) or t > self._horizon:
            raise StopEnvError("This episode has stopped. Call controller.reset() for the next.")
        if t:
            self._paid += reward if type(reward) is float else float(np.asarray(reward).item())
        else:
            self._episodes += 1
            self._policy = self._runner.episode(self._episodes, summary)
        row = self._row(observation)
        state = self._state_at(t, row[:, summary.columns]) if self._state_at else None
        chosen = self._policy.step(t, ONE, row, state).item()
        self._t += 1
        if chosen == CONTINUE:
            return spec["proceed"]
        action = spec["stops"][chosen - STOP]
        # A stop that the env may ignore is repeated, except by a model that was trained on the
        # env's own actions: that one decides again at the next step.
        if self._renews or not spec["insists"] or t == self._horizon or not self._runner.chooses:
            self._stopped = [action]
        return action

    def _row(self, observation: Any) -> Array:
        """Convert the env's observation into the simulator's, shape (1, size)."""
        summary, numbers = self._summary, flatten(self._spec["layout"], observation)
        # An ordinary env may show words and NaN, which `flatten` turns into numbers. Ours do not.
        is_read = summary.env_spec or np.array_equal(numbers, np.ravel(observation))
        expected = summary.coordinates if summary.env_spec else SEEN.start + summary.width
        if len(numbers) != expected or not is_read or not math.isfinite(self._paid):
            raise StopEnvError(
                f"The controller takes the env's own observations, of {expected} finite numbers, "
                f"and its finite rewards; got the observation {observation!r:.80}."
                + _USE_PREDICT
                * bool(summary.env_spec)
            )
        return np.array(
            [[self._t, 0.0, *numbers, self._paid, 0.0] if summary.env_spec else numbers]
        )


def _env_reader(runner: AgentRunner, env: Any) -> StateAt | None:
    """Return a function that reads a planner's state, or a model's action masks, from `env`."""
    if runner.plans:
        return state_reader(runner.fitting.process, env)
    if not runner.reads_masks:
        return None
    if (masks := masks_of(env)) is None:
        raise StopEnvError(
            f"{runner.name} takes action masks. Call agent.controller(env) with the env in play, "
            "which must have a method action_masks."
        )
    return lambda t, seen: np.reshape(masks(), (1, -1))
