"""The training envs for stopping and for switching, with potential-based reward shaping."""

from typing import Any

import numpy as np

from stopenv.toolkit import REWARD, Array, Rights, Rollouts
from stopenv_agents.neural.encoding import with_modes, with_rights
from stopenv_agents.neural.training_env import TrainingEnv

_RIGHTS_JITTER = 0.4  # how far the share of rights used at a late start may be from even use
_RIDGE = 1e-3  # the ridge penalty for each path, in the fit of a mode's potential


def _potential(rewards: Array, rights: Rights) -> Array:
    """Estimate what one right will earn, shape (dates, n), as the potential of the shaping.

    With one stop it is today's reward. With several, it is a linear fit on today's reward of the
    mean of the best rewards to come.
    """
    if not rights.several:
        return rewards
    potential, best = np.zeros_like(rewards), np.zeros((rights.levels, rewards.shape[1]))
    for t in range(rights.horizon, -1, -1):
        best = np.sort(np.vstack([best, rewards[t]]), axis=0)[1:]
        today, target = rewards[t] - rewards[t].mean(), best.mean(axis=0)
        potential[t] = target.mean() + today * (today @ target) / (today @ today or 1)
    return potential


class StoppingEpisodes(TrainingEnv):
    """Episodes in which continuing pays any running reward and the change in the potential.

    With one stop the potential is the reward, so stopping pays nothing. The sum is the true reward
    less the one at the start, so the best policy is the same, with far less noise to learn from.
    With several stops, each right that is held earns the change in the potential.
    """

    def __init__(
        self,
        encoded: Array,
        rollouts: Rollouts,
        rights: Rights,
        num_envs: int,
        rng: np.random.Generator,
    ) -> None:
        self._encoded, self._rights, self._held = encoded, rights, rights.fresh(num_envs)
        rewards = rollouts.observations[..., REWARD]
        potential = _potential(rewards, rights)
        later = np.append(potential[1:], 0 * potential[:1], axis=0) * rollouts.discounts
        changes, gains, running = later - potential, rewards - potential, rollouts.running
        steps = (changes + running)[:-1]
        unit = np.hypot(steps.std() if len(steps) else 0.0, gains.std())
        unit = unit or np.abs([steps.max(initial=0), gains.max()]).max() or 1
        self._changes, self._gains, self._running = (
            (x / unit).astype(np.float32) for x in (changes, gains, running)
        )
        super().__init__(rollouts, num_envs, 2, rng)

    def _act(self, actions: Array) -> tuple[Array, Array]:
        here, rights = (self._dates, self._paths), self._rights
        uses = rights.uses(self._dates, self._held, (actions == 1) & self._rollouts.allowed[here])
        self._held = rights.after(self._held, uses)
        left = self._held[:, 0]
        rewards = self._gains[here] * uses + self._changes[here] * left.astype(np.float32)
        rewards += self._running[here] * (left > 0)
        done = (left == 0) | (self._dates + 1 == rights.decisions)
        self._dates += (left > 0) & (self._dates < rights.horizon)
        return rewards, done

    def _observe(self, envs: Array | slice = slice(None)) -> Array:
        dates, held = self._dates[envs], self._held[envs]
        return with_rights(self._encoded[dates, self._paths[envs]], self._rights, dates, held)

    def _begin(self, envs: Array, exploring: Array) -> None:
        rights, n = self._rights, len(envs)
        self._held[envs] = rights.fresh(n)
        if rights.several:  # about as many rights are gone as even use would have spent
            jitter = self._rng.uniform(-_RIGHTS_JITTER, _RIGHTS_JITTER, n)
            share = (self._dates[envs] / rights.decisions + jitter).clip(0, 1)
            self._held[envs, 0] -= exploring * self._rng.binomial(rights.levels - 1, share)


class SwitchingEpisodes(TrainingEnv):
    """Episodes in which an action pays its reward and the change in the mode's potential.

    The potential is a linear fit of the most that the mode earns in hindsight. Its changes sum to a
    constant, so the best policy is the same, and a purchase does not look like a loss.
    """

    def __init__(
        self,
        encoded: Array,
        rollouts: Rollouts,
        scale: float,
        num_envs: int,
        rng: np.random.Generator,
    ) -> None:
        self._graph: Any = rollouts.graph
        self._encoded, self._table, self._scale = encoded, np.vstack(rollouts.rewards), scale
        self._modes = np.full(num_envs, self._graph.start)
        self._slopes = _hindsight(encoded, rollouts)
        super().__init__(rollouts, num_envs, len(self._graph.actions), rng)
        self._unit, self._dates[:] = 1.0, 0
        self.reset()
        # One step of random actions measures the size of the rewards.
        rewards, _ = self._act(rng.integers(len(self._graph.actions), size=num_envs))
        self._unit = float(rewards.std()) or 1.0

    def _offers(self, envs: Array | slice = slice(None)) -> Array:
        here = self._dates[envs], self._modes[envs]
        return np.asarray(self._graph.offers(*here, self._table, self._paths[envs]))

    def _potential(self) -> Array:
        x, slopes = self._encoded[self._dates, self._paths], self._slopes[self._dates, self._modes]
        return np.asarray(slopes[:, 0] + np.einsum("nk,nk->n", slopes[:, 1:], x[:, 2:]))

    def _act(self, actions: Array) -> tuple[Array, Array]:
        discounts, before = self._rollouts.discounts[self._dates, self._paths], self._potential()
        paid, modes = self._graph.taken(self._dates, self._modes, self._offers(), actions)
        done = (modes < 0) | (self._dates == self._graph.horizon)
        self._dates, self._modes = self._dates + ~done, np.where(done, self._modes, modes)
        rewards = paid + ~done * discounts * self._potential() - before
        return (rewards / self._unit).astype(np.float32), done

    def _observe(self, envs: Array | slice = slice(None)) -> Array:
        encoded = self._encoded[self._dates[envs], self._paths[envs]]
        offers = self._offers(envs) / self._scale
        return with_modes(encoded, self._graph.modes, self._modes[envs], offers)

    def _begin(self, envs: Array, exploring: Array) -> None:
        reached = self._graph.schedules.reached
        # Every schedule may have ended before the last dates.
        self._dates[envs] *= reached[self._dates[envs]].any(axis=1)
        chances = reached[self._dates[envs]] * (1 + self._rng.random((len(envs), reached.shape[1])))
        self._modes[envs] = chances.argmax(axis=1)


def _hindsight(encoded: Array, rollouts: Rollouts) -> Array:
    """Fit each mode's best earnings in hindsight, linearly on all the inputs but those of time.

    The coefficients have shape (dates, modes, 1 + inputs).
    """
    (dates, n, k), modes = encoded.shape, rollouts.graph.modes
    slopes, best = np.empty((dates, modes, k - 1)), np.zeros((modes, n))
    for t in reversed(range(dates)):
        later = rollouts.carried(t, best) if t + 1 < dates else best
        best, x = rollouts.earned(t, later, later), encoded[t, :, 2:].astype(float)
        centre, level = x.mean(axis=0), best.mean(axis=1)
        x -= centre
        own = np.linalg.solve(x.T @ x + _RIDGE * n * np.eye(k - 2), x.T @ best.T).T
        slopes[t] = np.column_stack([level - own @ centre, own])
    return slopes
