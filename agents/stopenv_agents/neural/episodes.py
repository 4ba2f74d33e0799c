"""A natively batched Stable-Baselines3 VecEnv, shaped so that learning is easy."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from stopenv.toolkit import Array

_EXPLORING_STARTS = 0.6


class TrainingEpisodes(VecEnv):
    """Episodes drawn from simulated paths.

    Continuing pays the change in the reward and stopping pays nothing. The sum is the true reward
    less the one at the start, so the best policy is the same, with far less noise to learn from.
    Most episodes start at a random date, or a young policy would never see the late ones.
    """

    render_mode = None
    reward_scale = 1.0  # the deviation of a step's reward

    def __init__(
        self, encoded: Array, rewards: Array, allowed: Array, lanes: int, rng: np.random.Generator
    ) -> None:
        self._encoded, self._rng, self._horizon = encoded, rng, len(encoded) - 1
        self._allowed = allowed
        changes = np.diff(rewards, axis=0)
        self._changes = (changes / (changes.std() or np.abs(changes).max() or 1)).astype(np.float32)
        self._dates, self._paths = np.zeros(lanes, int), np.zeros(lanes, int)
        box = spaces.Box(-10, 10, encoded.shape[2:], np.float32)
        super().__init__(lanes, box, spaces.Discrete(2))

    def reset(self) -> Array:
        self._restart(np.arange(self.num_envs))
        return self._encoded[self._dates, self._paths]

    def step_async(self, actions: Array) -> None:
        self._stop = (actions == 1) & self._allowed[self._dates, self._paths]

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        rewards = self._changes[self._dates, self._paths] * ~self._stop * self.reward_scale
        self._dates += ~self._stop
        done = self._stop | (self._dates == self._horizon)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        lanes = np.flatnonzero(done)
        for lane, last in zip(
            lanes, self._encoded[self._dates[lanes], self._paths[lanes]], strict=True
        ):
            infos[lane]["terminal_observation"] = last
        self._restart(lanes)
        return self._encoded[self._dates, self._paths], rewards, done, infos

    def _restart(self, lanes: Array) -> None:
        exploring = self._rng.random(len(lanes)) < _EXPLORING_STARTS
        self._dates[lanes] = exploring * self._rng.integers(self._horizon, size=len(lanes))
        self._paths[lanes] = self._rng.integers(self._encoded.shape[1], size=len(lanes))

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kw: Any) -> list[Any]:
        raise AttributeError(f"The lanes of this VecEnv are not envs; they have no {method_name}.")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
