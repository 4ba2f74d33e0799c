"""A problem as a natively batched Gymnasium vector environment."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from stopenv.environments.lanes import Lanes, LiveLanes, TabledLanes
from stopenv.environments.single import (
    BAD_ACTION,
    NEGLIGIBLE,
    ChosenByProblem,
    ResetNeeded,
    goes_on_for_ever,
    masks,
    observation_space,
    playable,
)
from stopenv.errors import StopEnvError, unknown
from stopenv.problems.problem import Problem
from stopenv.problems.rights import LEFT
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits
from stopenv.runtime.states import Array


def want_to_stop(actions: Array) -> Array:
    stop: Array = actions == 1
    if not (valid := stop | (actions == 0)).all():
        raise StopEnvError(BAD_ACTION.format(actions[~valid].tolist()[0]))
    return stop


class StoppingVectorEnv(ChosenByProblem, VectorEnv[Array, Array, Array]):
    """A stopping problem as a Gymnasium vector env. `make_vec` is the usual way to create one.

    Each sub-environment has the actions, observations and rewards of a `StoppingEnv`. They are
    simulated together, even when they stand at different dates. With a horizon, whole episodes are
    simulated ahead in batches, so a step is only a look-up. With none, all advance as one batch.

    Parameters
    ----------
    problem : Problem
        The problem to play.
    num_envs : int, default 1
        The number of sub-environments, at least 1.
    autoreset_mode : gymnasium.vector.AutoresetMode or str, default AutoresetMode.NEXT_STEP
        When a sub-environment whose episode has ended is reset: `"NextStep"`, `"SameStep"` or
        `"Disabled"`, as in Gymnasium.
    max_episode_steps : int, optional
        The number of steps after which an episode is truncated. By default there is no limit.

    Attributes
    ----------
    problem : Problem
        The problem that is played.
    num_envs : int
        The number of sub-environments.
    horizon : int or None
        The last date, or None if the problem has no horizon.
    single_observation_space, single_action_space : gymnasium.Space
        The spaces of one sub-environment.
    observation_space, action_space : gymnasium.Space
        The batched spaces.
    action_names : list of str
        The names of the actions, in order. Only the env of a `Switching` problem has it.
    metadata : dict
        Gymnasium's metadata, which holds the autoreset mode. The env does not render.

    Raises
    ------
    StopEnvError
        If an argument is out of range, or so many sub-environments would need too much memory.

    Warns
    -----
    StopEnvWarning
        If the problem is an ordinary env that can be neither copied nor replayed. This env then
        pays an estimate of the reward.

    Examples
    --------
    >>> envs = stopenv.make_vec("Offers-v0", num_envs=1_000)
    >>> observations, info = envs.reset(seed=0)
    >>> accepts = observations[:, 1] > 0.7
    >>> observations, rewards, terminated, truncated, info = envs.step(accepts.astype(int))
    >>> bool(np.all(terminated == accepts))
    True
    """

    _tabled: type[Lanes] = TabledLanes
    _live: type[Lanes] = LiveLanes

    def __init__(
        self,
        problem: Problem,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
    ) -> None:
        self._limit = max_episode_steps and limits.whole(
            "max_episode_steps", max_episode_steps, 1, 10**18
        )
        if autoreset_mode not in (*AutoresetMode, *(mode.value for mode in AutoresetMode)):
            raise unknown("autoreset mode", autoreset_mode, (m.value for m in AutoresetMode))
        self.problem, self._simulator = problem, playable(Simulator(problem))
        self.horizon, self._rights = self._simulator.last_date, self._simulator.rights
        self.num_envs = limits.whole("num_envs", num_envs, 1, limits.PATHS)
        kind = self._live if self.horizon is None else self._tabled
        self._lanes = kind(self._simulator, self.num_envs)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self._make_spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._started = False

    def _make_spaces(self) -> None:
        self.single_observation_space = observation_space(self._simulator)
        self.single_action_space = spaces.Discrete(2)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start new episodes, in all the sub-environments or in some of them.

        Parameters
        ----------
        seed : int, optional
            The seed of the one generator that all the sub-environments share.
        options : dict, optional
            `{"reset_mask": mask}` resets only the sub-environments where `mask`, a boolean array
            of shape (num_envs,), is true. The first call always resets them all.

        Returns
        -------
        observations : ndarray, shape (num_envs, observation size)
            The current observation of each sub-environment.
        info : dict
            An empty dict.

        Raises
        ------
        StopEnvError
            If `reset_mask` has the wrong shape or type.
        """
        super().reset(seed=seed)
        n = self.num_envs
        mask = np.asarray((options or {}).get("reset_mask", np.ones(n, bool)))
        if mask.shape != (n,) or mask.dtype != bool:
            raise StopEnvError(f"reset_mask must be a boolean array of shape ({n},).")
        if not self._started:
            self._allocate()
            mask = np.ones(n, bool)
        if seed is not None:
            self._lanes.forget()
        self._started = True
        self._restart(mask)
        return self._observe(), {}

    def _allocate(self) -> None:
        n = self.num_envs
        self._steps, self._ended = np.zeros(n, np.int64), np.zeros(n, bool)
        self._held, self._discounts = self._rights.fresh(n), np.ones(n)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Take one action in each sub-environment.

        Parameters
        ----------
        actions : array_like of int, shape (num_envs,)
            The actions, as for `StoppingEnv.step`.

        Returns
        -------
        observations : ndarray, shape (num_envs, observation size)
            The next observations.
        rewards : ndarray, shape (num_envs,)
            What the actions paid, each discounted to date 0 of its episode.
        terminated : ndarray of bool, shape (num_envs,)
            Which episodes have ended.
        truncated : ndarray of bool, shape (num_envs,)
            Which episodes were cut off, either by `max_episode_steps` or because they have no last
            date and their discount factor is under 1e-12.
        info : dict
            Empty, except that in the mode `"SameStep"` it holds `final_obs` and `final_info` when
            an episode ends.

        Raises
        ------
        StopEnvError
            If `actions` has the wrong shape or holds an invalid action, or `reset` has not been
            called. In the mode `"Disabled"`, also if an episode has ended and has not been reset.
        """
        self._require_reset("step")
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs,):
            raise StopEnvError(
                f"Give one action per env, in an array of shape ({self.num_envs},); got the shape "
                f"{actions.shape}."
            )
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded("An episode has ended. Reset it with options={'reset_mask': ...}.")
        rewards, terminated = self._play(actions)
        self._steps += 1
        self._restart(self._ended)
        observations = self._observe()
        truncated = np.zeros(self.num_envs, bool)
        if self._limit:
            truncated |= (self._steps >= self._limit) & ~terminated
        if goes_on_for_ever(self._simulator):
            truncated |= (self._discounts < NEGLIGIBLE) & ~terminated
        self._ended = ended = terminated | truncated
        info: dict[str, Any] = {}
        if self._mode is AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None)
            for lane in np.flatnonzero(ended):
                final[lane] = observations[lane]
            info = {"final_obs": final, "_final_obs": ended.copy()}
            info |= {"final_info": {}, "_final_info": ended.copy()}
            self._restart(ended)
            observations = self._observe()
        return observations, rewards, terminated, truncated, info

    def _play(self, actions: Array) -> tuple[Array, Array]:
        """Take a step, and return its rewards, discounted to date 0, and which episodes it ends."""
        rewards, terminated = self._act(actions)
        rewards = self._discounts * rewards
        return rewards + self._go_on(~(terminated | self._ended)), terminated

    def _go_on(self, going: Array) -> Array | float:
        """Move these lanes to their next date, and return their discounted running rewards."""
        paid: Array | float = 0.0
        if self._simulator.graph.carries:
            running, discounts = self._lanes.carry()
            paid = self._discounts * running * going
            np.multiply(self._discounts, discounts, out=self._discounts, where=going)
        self._lanes.advance(going, self.np_random)
        return paid

    def _act(self, actions: Array) -> tuple[Array, Array]:
        """Return the undiscounted rewards of the actions, and which episodes they end."""
        process, lanes, stop = self._simulator, self._lanes, want_to_stop(actions)
        if process.restricts:
            stop &= lanes.allowed()
        if process.workload.episodes:
            stop |= lanes.ended()
        uses = self._rights.uses(lanes.graph_dates, self._held, stop)
        if process.can_end:
            uses |= lanes.ended()
        uses = terminated = uses & ~self._ended
        if self._rights.several:
            self._held = self._rights.after(self._held, uses)
            terminated = (self._held[:, LEFT] == 0) | (lanes.dates == self.horizon)
            terminated |= process.can_end & lanes.ended()
            terminated &= ~self._ended
        return lanes.earned(uses), terminated

    def action_masks(self) -> Array:
        """Return which actions are allowed now in each sub-environment.

        Returns
        -------
        ndarray of bool, shape (num_envs, actions)
            True for each action that is allowed, as in `StoppingEnv.action_masks`.

        Raises
        ------
        StopEnvError
            If `reset` has not been called.
        """
        self._require_reset("action_masks")
        lanes = self._lanes
        return masks(self._simulator, lanes.graph_dates, self._held, lanes.allowed(), lanes.ended())

    def _require_reset(self, caller: str) -> None:
        if not self._started:
            raise ResetNeeded(f"Call reset before {caller}.")

    def _restart(self, mask: Array) -> None:
        lanes = np.flatnonzero(mask)
        self._steps[lanes], self._ended[lanes], self._discounts[lanes] = 0, False, 1.0
        self._begin(lanes)
        self._lanes.restart(lanes, self.np_random)

    def _begin(self, lanes: Array) -> None:
        if self._rights.several:
            self._held[lanes] = self._rights.fresh(1)

    def _observe(self) -> Array:
        return self._shown(self._lanes.observations())

    def _shown(self, rows: Array) -> Array:
        return self._rights.shown(rows, self._held)
