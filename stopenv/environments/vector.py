"""A problem as a natively batched Gymnasium vector environment."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from stopenv.core.process import REWARD
from stopenv.environments.single import (
    BAD_ACTION,
    ForAKind,
    ResetNeeded,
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

_BATCH_ENTRIES = 500_000  # the numbers that one refill simulates ahead, if the envs need no more
_EPISODES_AHEAD = 16  # the most episodes that one refill simulates for each env


class StoppingVectorEnv(ForAKind, VectorEnv[Array, Array, Array]):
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
        graph = self._simulator.graph
        entries = (self.horizon + 1) * (self._simulator.observation_size + graph.rows - 1)
        limits.refuse_to_hold(2 * num_envs * entries, f"{num_envs:,} envs", "Use fewer.")
        self._batch = max(num_envs, min(_BATCH_ENTRIES // entries, _EPISODES_AHEAD * num_envs))
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self._make_spaces()
        self._started = False

    def _make_spaces(self) -> None:
        self.single_observation_space = observation_space(self._simulator)
        self.single_action_space = spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        n = self.num_envs
        mask = np.asarray((options or {}).get("reset_mask", np.ones(n, bool)))
        if mask.shape != (n,) or mask.dtype != bool:
            raise StopEnvError(f"reset_mask must be a boolean array of shape ({n},).")
        if not self._started:
            self._allocate()
            mask = np.ones(n, bool)
        if seed is not None or not self._started:
            self._next = n + self._batch
        self._started = True
        self._restart(mask)
        return self._observe(), {}

    def _allocate(self) -> None:
        """The first episodes are those under way at the last refill; the rest wait their turn."""
        n, process = self.num_envs, self._simulator
        shape = self.horizon + 1, n + self._batch
        self._episodes = np.zeros((*shape, process.observation_size))
        self._earned = np.zeros(shape)  # used if the reward is not seen
        self._allowed = np.ones(shape, bool)  # used if stops are limited
        self._last = np.zeros(shape, bool)  # used if episodes may end early
        self._carry = np.zeros((2 * process.graph.carries, *shape))
        self._dates, self._ended = np.zeros(n, np.int64), np.zeros(n, bool)
        self._held, self._discounts, self._playing = self._rights.fresh(n), np.ones(n), np.arange(n)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        self._require_reset("step")
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs,):
            raise StopEnvError(f"Give one action per env, {self.num_envs}; got {actions.shape}.")
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded("An episode has ended. Reset it with options={'reset_mask': ...}.")
        rewards, terminated = self._act(actions)
        if len(self._carry):
            running, discounts = self._carry[:, self._dates, self._playing]
            rewards = self._discounts * (rewards + running * ~(terminated | self._ended))
            self._discounts *= discounts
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

    def _act(self, actions: Array) -> tuple[Array, Array]:
        """What the actions pay in the money of their dates, and which episodes they end."""
        stop = actions == 1
        if not (valid := stop | (actions == 0)).all():
            raise StopEnvError(BAD_ACTION.format(actions[~valid].tolist()[0]))
        if self._simulator.restricts:
            stop &= self._allowed[self._dates, self._playing]
        if self._simulator.workload.episodes:
            stop |= self._last[self._dates, self._playing]
        uses = self._rights.uses(self._dates, self._held, stop)
        if self._simulator.can_end:
            uses |= self._last[self._dates, self._playing]
        uses = terminated = uses & ~self._ended
        earned = self._episodes[..., REWARD] if self.problem.reward_is_seen else self._earned
        rewards, lanes = np.zeros(self.num_envs), np.flatnonzero(uses)
        rewards[lanes] = earned[self._dates[lanes], self._playing[lanes]]
        if self._rights.several:
            self._held = self._rights.after(self._held, uses)
            terminated = (self._held[:, LEFT] == 0) | (self._dates == self.horizon)
            terminated |= self._simulator.can_end & self._last[self._dates, self._playing]
            terminated &= ~self._ended
        return rewards, terminated

    def action_masks(self) -> Array:
        """Whether continuing and stopping are allowed now, shape (envs, 2)."""
        self._require_reset("action_masks")
        here = self._dates, self._playing
        return masks(self._simulator, here[0], self._held, self._allowed[here], self._last[here])

    def _require_reset(self, caller: str) -> None:
        if not self._started:
            raise ResetNeeded(f"Call reset before {caller}.")

    def _restart(self, mask: Array) -> None:
        lanes, end = np.flatnonzero(mask), self.num_envs + self._batch
        self._dates[lanes], self._ended[lanes], self._discounts[lanes] = 0, False, 1.0
        self._begin(lanes)
        while len(lanes):
            if self._next == end:
                self._refill()
            served = min(len(lanes), end - self._next)
            self._playing[lanes[:served]] = np.arange(self._next, self._next + served)
            lanes, self._next = lanes[served:], self._next + served

    def _begin(self, lanes: Array) -> None:
        if self._rights.several:
            self._held[lanes] = self._rights.fresh(1)

    def _refill(self) -> None:
        from stopenv.sampling.quick import QuickGenerator

        self._episodes[:, : self.num_envs] = self._episodes.take(self._playing, axis=1)
        self._simulate(QuickGenerator(self.np_random, self._simulator.column_major))
        self._playing, self._next = np.arange(self.num_envs), self.num_envs

    def _carried(self, table: Array) -> Array:
        """The part of `table` to fill, once the episodes under way have moved to its front."""
        table[..., : self.num_envs] = table[..., self._playing]
        return table[..., self.num_envs :]

    def _simulate(self, rng: np.random.Generator) -> None:
        process = self._simulator
        tables = {
            "earned": (self._earned, not self.problem.reward_is_seen),
            "allowed": (self._allowed, process.restricts),
            "ended": (self._last, process.workload.episodes or process.can_end),
            "carry": (self._carry, process.graph.carries),
        }
        needed = {name: self._carried(table) for name, (table, used) in tables.items() if used}
        process.observations(self._batch, rng, self._episodes[:, self.num_envs :], **needed)

    def _observe(self) -> Array:
        _, episodes, size = self._episodes.shape
        rows = self._episodes.reshape(-1, size).take(self._dates * episodes + self._playing, axis=0)
        return self._shown(rows)

    def _shown(self, rows: Array) -> Array:
        return self._rights.shown(rows, self._held)
