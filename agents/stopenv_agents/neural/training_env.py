"""The base class of the batched Stable-Baselines3 envs on which the RL agents train."""

from abc import abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from stopenv.toolkit import Array, Rollouts

_EXPLORING_STARTS = 0.6  # the share of episodes that start at a random date


class TrainingEnv(VecEnv):
    """A `VecEnv` whose episodes replay simulated paths.

    Most episodes start at a random date, or an untrained policy would never reach the late ones. A
    discount under 1 ends an episode by chance, so that late rewards are not scaled down.
    """

    render_mode = None
    reward_scale = 1.0  # the standard deviation of a step's reward

    def __init__(
        self, rollouts: Rollouts, num_envs: int, actions: int, rng: np.random.Generator
    ) -> None:
        self._rollouts, self._rng = rollouts, rng
        self._dates, self._paths = np.zeros(num_envs, int), np.zeros(num_envs, int)
        self._growth = np.ones(num_envs)  # the product of the discounts above 1 so far
        box = spaces.Box(-10, 10, self._observe().shape[1:], np.float32)
        super().__init__(num_envs, box, spaces.Discrete(actions))

    @abstractmethod
    def _observe(self, envs: Array | slice = slice(None)) -> Array: ...

    @abstractmethod
    def _act(self, actions: Array) -> tuple[Array, Array]:
        """Take the actions and move one date on. Return the rewards, and which episodes end."""

    @abstractmethod
    def _begin(self, envs: Array, exploring: Array) -> None:
        """Set the rights or the mode with which these sub-environments start their episodes."""

    def reset(self) -> Array:
        self._restart(np.arange(self.num_envs))
        return self._observe()

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        discounts = self._rollouts.discounts[self._dates, self._paths]
        rewards, done = self._act(self._actions)
        if self._rollouts.graph.carries:
            rewards = (rewards * self._growth).astype(np.float32)
            done |= self._rng.random(self.num_envs) >= discounts
            self._growth *= np.maximum(discounts, 1)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        envs = np.flatnonzero(done)
        for env, last in zip(envs, self._observe(envs), strict=True):
            infos[env]["terminal_observation"] = last
        self._restart(envs)
        return self._observe(), rewards * self.reward_scale, done, infos

    def _restart(self, envs: Array) -> None:
        n, (_, paths) = len(envs), self._rollouts.allowed.shape
        exploring = self._rng.random(n) < _EXPLORING_STARTS
        self._dates[envs] = exploring * self._rng.integers(self._rollouts.graph.decisions, size=n)
        self._paths[envs], self._growth[envs] = self._rng.integers(paths, size=n), 1.0
        self._begin(envs, exploring)

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kw: Any) -> list[Any]:
        raise AttributeError(
            f"This VecEnv is batched, and has no separate envs on which to call {method_name}."
        )

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
