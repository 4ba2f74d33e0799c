"""A problem as a natively batched Gymnasium vector environment."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from stopenv.core.process import REWARD
from stopenv.environments.single import BAD_ACTION, ResetNeeded, masks, observation_space, playable
from stopenv.errors import StopEnvError, unknown
from stopenv.problems.problem import Problem
from stopenv.problems.rights import LEFT
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits
from stopenv.runtime.states import Array

_BATCH_ENTRIES = 500_000  # the numbers that one refill simulates ahead, if the envs need no more
_EPISODES_AHEAD = 16  # the most episodes that one refill simulates for each env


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
        max_episode_steps: int | None = None,
    ) -> None:
        self._limit = max_episode_steps and limits.whole(
            "max_episode_steps", max_episode_steps, 1, 10**18
        )
        if autoreset_mode not in (*AutoresetMode, *(mode.value for mode in AutoresetMode)):
            raise unknown("autoreset mode", autoreset_mode, (m.value for m in AutoresetMode))
        self.problem, self._simulator = problem, playable(Simulator(problem))
        self.horizon, self._rights = self._simulator.horizon, self._simulator.rights
        self.num_envs = limits.whole("num_envs", num_envs, 1, limits.PATHS)
        entries = (self.horizon + 1) * self._simulator.observation_size
        limits.refuse_to_hold(2 * num_envs * entries, f"{num_envs:,} envs", "Use fewer.")
        self._batch = max(num_envs, min(_BATCH_ENTRIES // entries, _EPISODES_AHEAD * num_envs))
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
            # The first n episodes are those under way at the last refill; the rest wait their turn.
            self._episodes = np.zeros((dates, n + self._batch, size))
            self._earned = np.zeros((dates, n + self._batch))  # used if the reward is not seen
            self._allowed = np.ones((dates, n + self._batch), bool)  # used if stops are limited
            self._dates, self._ended = np.zeros(n, np.int64), np.zeros(n, bool)
            self._last = np.zeros((dates, n + self._batch), bool)  # used for recorded episodes
            self._held = self._rights.fresh(n)
            self._playing, mask = np.arange(n), np.ones(n, bool)
        if seed is not None or not self._started:
            self._next = n + self._batch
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
        if self._simulator.restricts:
            stop &= self._allowed[self._dates, self._playing]
        if self._simulator.workload.episodes:
            stop |= self._last[self._dates, self._playing]
        uses = terminated = self._rights.uses(self._dates, self._held, stop) & ~self._ended
        earned = self._episodes[..., REWARD] if self.problem.reward_is_seen else self._earned
        rewards, lanes = np.zeros(self.num_envs), np.flatnonzero(uses)
        rewards[lanes] = earned[self._dates[lanes], self._playing[lanes]]
        if self._rights.several:
            self._held = self._rights.after(self._held, uses)
            terminated = ((self._held[:, LEFT] == 0) | (self._dates == self.horizon)) & ~self._ended
        self._dates += ~terminated
        self._restart(self._ended)
        observations = self._observe()
        truncated = np.zeros(self.num_envs, bool)
        if self._limit:
            truncated = (self._dates >= self._limit) & ~terminated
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

    def action_masks(self) -> Array:
        """Whether continuing and stopping are allowed now, shape (envs, 2)."""
        if not self._started:
            raise ResetNeeded("Call reset before action_masks.")
        here = self._dates, self._playing
        return masks(self._rights, self._dates, self._held, self._allowed[here], self._last[here])

    def _restart(self, mask: Array) -> None:
        lanes, end = np.flatnonzero(mask), self.num_envs + self._batch
        self._dates[lanes], self._ended[lanes] = 0, False
        if self._rights.several:
            self._held[lanes] = self._rights.fresh(1)
        while len(lanes):
            if self._next == end:
                self._refill()
            served = min(len(lanes), end - self._next)
            self._playing[lanes[:served]] = np.arange(self._next, self._next + served)
            lanes, self._next = lanes[served:], self._next + served

    def _refill(self) -> None:
        from stopenv.sampling.quick import QuickGenerator

        n, process = self.num_envs, self._simulator
        rng = QuickGenerator(self.np_random, process.column_major)
        self._episodes[:, :n] = self._episodes.take(self._playing, axis=1)

        def carried(table: Array, needed: object) -> Array | None:
            """The part of `table` to fill, once the episodes under way have moved to its front."""
            if not needed:
                return None
            table[:, :n] = table[:, self._playing]
            return table[:, n:]

        earned = carried(self._earned, not self.problem.reward_is_seen)
        tables = (
            carried(self._allowed, process.restricts),
            carried(self._last, process.workload.episodes),
        )
        self._playing = np.arange(n)
        process.observations(self._batch, rng, self._episodes[:, n:], earned, *tables)
        self._next = n

    def _observe(self) -> Array:
        _, episodes, size = self._episodes.shape
        rows = self._episodes.reshape(-1, size).take(self._dates * episodes + self._playing, axis=0)
        return self._rights.shown(rows, self._held)
