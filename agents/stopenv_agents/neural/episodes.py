"""A natively batched Stable-Baselines3 VecEnv, shaped so that learning is easy."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from stopenv.toolkit import Array, Rights
from stopenv_agents.neural.encoding import with_rights

_EXPLORING_STARTS = 0.6  # the share of episodes that start at a random date
_RIGHTS_JITTER = 0.4  # how far the share of rights used at such a start may be from even use


def _worth(rewards: Array, rights: Rights) -> Array:
    """A guess at what one right will earn, shape (dates, n).

    With several stops it is a linear fit, on today's reward, of the mean of the best few to come.
    """
    if not rights.several:
        return rewards
    worth, best = np.zeros_like(rewards), np.zeros((rights.levels, rewards.shape[1]))
    for t in range(rights.horizon, -1, -1):
        best = np.sort(np.vstack([best, rewards[t]]), axis=0)[1:]
        today, target = rewards[t] - rewards[t].mean(), best.mean(axis=0)
        worth[t] = target.mean() + today * (today @ target) / (today @ today or 1)
    return worth


class TrainingEpisodes(VecEnv):
    """Episodes drawn from simulated paths.

    Continuing pays the change in the reward and stopping pays nothing. The sum is the true reward
    less the one at the start, so the best policy is the same, with far less noise to learn from.
    With several rights, each one held is credited likewise with the change in its `_worth`.
    Most episodes start at a random date, or a young policy would never see the late ones.
    """

    render_mode = None
    reward_scale = 1.0  # the standard deviation of a step's reward

    def __init__(
        self,
        encoded: Array,
        rewards: Array,
        allowed: Array,
        rights: Rights,
        lanes: int,
        rng: np.random.Generator,
    ) -> None:
        self._encoded, self._rng, self._rights = encoded, rng, rights
        worth = _worth(rewards, rights)
        changes, gains = np.diff(worth, axis=0, append=0), rewards - worth
        unit = changes[:-1].std() if len(changes) > 1 else 0.0
        unit = (
            np.hypot(unit, gains.std()) or np.abs([changes[:-1].max(initial=0), gains.max()]).max()
        )
        self._changes, self._gains = (
            (x / (unit or 1)).astype(np.float32) for x in (changes, gains)
        )
        self._allowed, self._held = allowed, rights.fresh(lanes)
        self._dates, self._paths = np.zeros(lanes, int), np.zeros(lanes, int)
        box = spaces.Box(-10, 10, self._observe().shape[1:], np.float32)
        super().__init__(lanes, box, spaces.Discrete(2))

    def reset(self) -> Array:
        self._restart(np.arange(self.num_envs))
        return self._observe()

    def step_async(self, actions: Array) -> None:
        wanted = (actions == 1) & self._allowed[self._dates, self._paths]
        self._uses = self._rights.uses(self._dates, self._held, wanted)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        here, rights = (self._dates, self._paths), self._rights
        self._held = rights.after(self._held, self._uses)
        left = self._held[:, 0]
        rewards = self._gains[here] * self._uses + self._changes[here] * left.astype(np.float32)
        done = (left == 0) | (self._dates + 1 == rights.decisions)
        self._dates += (left > 0) & (self._dates < rights.horizon)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        lanes = np.flatnonzero(done)
        for lane, last in zip(lanes, self._observe(lanes), strict=True):
            infos[lane]["terminal_observation"] = last
        self._restart(lanes)
        return self._observe(), rewards * self.reward_scale, done, infos

    def _observe(self, lanes: Array | slice = slice(None)) -> Array:
        dates, held = self._dates[lanes], self._held[lanes]
        return with_rights(self._encoded[dates, self._paths[lanes]], self._rights, dates, held)

    def _restart(self, lanes: Array) -> None:
        rights, n = self._rights, len(lanes)
        exploring = self._rng.random(n) < _EXPLORING_STARTS
        self._dates[lanes] = dates = exploring * self._rng.integers(rights.decisions, size=n)
        self._paths[lanes] = self._rng.integers(self._encoded.shape[1], size=n)
        self._held[lanes] = rights.fresh(n)
        if rights.several:  # about as many rights are gone as even use would have spent
            share = (
                dates / rights.decisions + self._rng.uniform(-_RIGHTS_JITTER, _RIGHTS_JITTER, n)
            ).clip(0, 1)
            self._held[lanes, 0] -= exploring * self._rng.binomial(rights.levels - 1, share)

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
