"""A problem as a natively batched Gymnasium vector environment."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from stopenv import limits
from stopenv.env import BAD_ACTION, ResetNeeded, observation_space
from stopenv.errors import StopEnvError, unknown
from stopenv.problem import Problem
from stopenv.simulator import REWARD, Simulator
from stopenv.states import Array

_BATCH_ENTRIES = 250_000


class StoppingVectorEnv(VectorEnv[Array, Array, Array]):
    """Many `StoppingEnv`s in one, in any autoreset mode.

    Actions never change a path, so episodes are simulated ahead in whole batches and a step is a
    look-up. That keeps it fast although the lanes stand at different dates.
    """

    def __init__(
        self,
        problem: Problem,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        if autoreset_mode not in (*AutoresetMode, *(mode.value for mode in AutoresetMode)):
            raise unknown("autoreset mode", autoreset_mode, (m.value for m in AutoresetMode))
        self.problem, self._simulator = problem, Simulator(problem)
        self.horizon = self._simulator.horizon
        self.num_envs = limits.whole("num_envs", num_envs, 1, limits.PATHS)
        entries = (self.horizon + 1) * self._simulator.observation_size
        limits.refuse_to_hold(2 * num_envs * entries, f"{num_envs:,} envs", "Use fewer.")
        self._batch = max(num_envs, min(_BATCH_ENTRIES // entries, 16 * num_envs))
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self.single_observation_space = observation_space(self._simulator)
        self.single_action_space = spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        n, dates, size = self.num_envs, self.horizon + 1, self._simulator.observation_size
        mask = np.asarray((options or {}).get("reset_mask", np.ones(n, bool)))
        if mask.shape != (n,) or mask.dtype != bool:
            raise StopEnvError(f"reset_mask must be a boolean array of shape ({n},).")
        if not self._started:
            self._episodes = np.empty((n, dates, size))
            self._dates, self._ended = np.zeros(n, np.int64), np.zeros(n, bool)
            self._first_rows = np.arange(n) * dates
            mask = np.ones(n, bool)
        if seed is not None or not self._started:
            self._waiting = np.empty((0, dates, size))
        self._started = True
        self._restart(mask)
        return self._observe(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not self._started:
            raise ResetNeeded("Call reset before step.")
        actions = np.asarray(actions)
        stop = actions == 1
        if actions.shape != (self.num_envs,):
            raise StopEnvError(f"Give one action per env, {self.num_envs}; got {actions.shape}.")
        if not (valid := stop | (actions == 0)).all():
            raise StopEnvError(BAD_ACTION.format(actions[~valid].tolist()[0]))
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded("An episode has ended. Reset it with options={'reset_mask': ...}.")
        terminated = (stop | (self._dates == self.horizon)) & ~self._ended
        self._dates += ~terminated
        self._restart(self._ended)
        observations = self._observe()
        rewards = np.where(terminated, observations[:, REWARD], 0.0)
        self._ended = terminated.copy()
        info: dict[str, Any] = {}
        if self._mode is AutoresetMode.SAME_STEP and terminated.any():
            final = np.full(self.num_envs, None)
            for lane in np.flatnonzero(terminated):
                final[lane] = observations[lane]
            info = {"final_obs": final, "_final_obs": terminated.copy()}
            info |= {"final_info": {}, "_final_info": terminated.copy()}
            self._restart(terminated)
            observations = self._observe()
        return observations, rewards, terminated, np.zeros(self.num_envs, bool), info

    def _restart(self, mask: Array) -> None:
        lanes = np.flatnonzero(mask)
        self._dates[lanes], self._ended[lanes] = 0, False
        while len(lanes):
            if not len(self._waiting):
                self._waiting = self._simulator.observations(self._batch, self.np_random)
                self._waiting = self._waiting.swapaxes(0, 1)
            served = min(len(lanes), len(self._waiting))
            self._episodes[lanes[:served]] = self._waiting[:served]
            lanes, self._waiting = lanes[served:], self._waiting[served:]

    def _observe(self) -> Array:
        rows = self._episodes.reshape(-1, self._episodes.shape[2])
        return rows.take(self._first_rows + self._dates, axis=0)
