"""What the natively batched Stable-Baselines3 envs of the training share."""

from abc import abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from stopenv.toolkit import Array, Rollouts

_EXPLORING_STARTS = 0.6  # the share of episodes that start at a random date


class Lanes(VecEnv):
    """Episodes drawn from simulated paths.

    Most start at a random date, or a young policy would never see the late ones. A discount under 1
    ends an episode by chance, so that late dates keep rewards of their own size.
    """

    render_mode = None
    reward_scale = 1.0  # the standard deviation of a step's reward

    def __init__(
        self, rollouts: Rollouts, lanes: int, actions: int, rng: np.random.Generator
    ) -> None:
        self._rollouts, self._rng = rollouts, rng
        self._dates, self._paths = np.zeros(lanes, int), np.zeros(lanes, int)
        self._growth = np.ones(lanes)  # of a unit, from the discounts over 1
        box = spaces.Box(-10, 10, self._observe().shape[1:], np.float32)
        super().__init__(lanes, box, spaces.Discrete(actions))

    @abstractmethod
    def _observe(self, lanes: Array | slice = slice(None)) -> Array: ...

    @abstractmethod
    def _act(self, actions: Array) -> tuple[Array, Array]:
        """Take the actions and move to the next date. Gives the rewards, and which lanes end."""

    @abstractmethod
    def _begin(self, lanes: Array, exploring: Array) -> None:
        """Set what these lanes hold at their first dates."""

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
        lanes = np.flatnonzero(done)
        for lane, last in zip(lanes, self._observe(lanes), strict=True):
            infos[lane]["terminal_observation"] = last
        self._restart(lanes)
        return self._observe(), rewards * self.reward_scale, done, infos

    def _restart(self, lanes: Array) -> None:
        n, (_, paths) = len(lanes), self._rollouts.allowed.shape
        exploring = self._rng.random(n) < _EXPLORING_STARTS
        self._dates[lanes] = exploring * self._rng.integers(self._rollouts.graph.decisions, size=n)
        self._paths[lanes], self._growth[lanes] = self._rng.integers(paths, size=n), 1.0
        self._begin(lanes, exploring)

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
