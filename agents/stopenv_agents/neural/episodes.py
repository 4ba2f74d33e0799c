"""Episodes for training, with rewards that are shaped so that learning is easy."""

from typing import Any

import numpy as np

from stopenv.toolkit import REWARD, Array, Rights, Rollouts
from stopenv_agents.neural.encoding import with_modes, with_rights
from stopenv_agents.neural.lanes import Lanes

_RIGHTS_JITTER = 0.4  # how far the share of rights used at a late start may be from even use
_RIDGE = 1e-3  # for each path, in the linear guess at a mode's worth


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


class StoppingEpisodes(Lanes):
    """Continuing pays any running reward and the change in the reward; stopping pays nothing.

    The sum is the true reward less the one at the start, so the best policy is the same, with far
    less noise to learn from. With several rights, each one held is credited likewise with the
    change in its `_worth`.
    """

    def __init__(
        self,
        encoded: Array,
        rollouts: Rollouts,
        rights: Rights,
        lanes: int,
        rng: np.random.Generator,
    ) -> None:
        self._encoded, self._rights, self._held = encoded, rights, rights.fresh(lanes)
        rewards = rollouts.observations[..., REWARD]
        worth = _worth(rewards, rights)
        later = np.append(worth[1:], 0 * worth[:1], axis=0) * rollouts.discounts
        changes, gains, running = later - worth, rewards - worth, rollouts.running
        steps = (changes + running)[:-1]
        unit = np.hypot(steps.std() if len(steps) else 0.0, gains.std())
        unit = unit or np.abs([steps.max(initial=0), gains.max()]).max() or 1
        self._changes, self._gains, self._running = (
            (x / unit).astype(np.float32) for x in (changes, gains, running)
        )
        super().__init__(rollouts, lanes, 2, rng)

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

    def _observe(self, lanes: Array | slice = slice(None)) -> Array:
        dates, held = self._dates[lanes], self._held[lanes]
        return with_rights(self._encoded[dates, self._paths[lanes]], self._rights, dates, held)

    def _begin(self, lanes: Array, exploring: Array) -> None:
        rights, n = self._rights, len(lanes)
        self._held[lanes] = rights.fresh(n)
        if rights.several:  # about as many rights are gone as even use would have spent
            jitter = self._rng.uniform(-_RIGHTS_JITTER, _RIGHTS_JITTER, n)
            share = (self._dates[lanes] / rights.decisions + jitter).clip(0, 1)
            self._held[lanes, 0] -= exploring * self._rng.binomial(rights.levels - 1, share)


class SwitchingEpisodes(Lanes):
    """An action pays its reward and the change in a guess at the worth of the mode.

    The guess is a linear fit of the best that the mode earns in hindsight. Its changes sum to a
    constant, so the best policy is the same, and a purchase does not look like a loss.
    """

    def __init__(
        self, encoded: Array, rollouts: Rollouts, scale: float, lanes: int, rng: np.random.Generator
    ) -> None:
        self._graph: Any = rollouts.graph
        self._encoded, self._table, self._scale = encoded, np.vstack(rollouts.rewards), scale
        self._modes, self._slopes = np.full(lanes, self._graph.start), _hindsight(encoded, rollouts)
        super().__init__(rollouts, lanes, len(self._graph.actions), rng)
        self._unit, self._dates[:] = 1.0, 0
        self.reset()
        self._unit = float(self._act(rng.integers(len(self._graph.actions), size=lanes))[0].std())
        self._unit = self._unit or 1.0

    def _offers(self, lanes: Array | slice = slice(None)) -> Array:
        here = self._dates[lanes], self._modes[lanes]
        return np.asarray(self._graph.offers(*here, self._table, self._paths[lanes]))

    def _worth(self) -> Array:
        x, slopes = self._encoded[self._dates, self._paths], self._slopes[self._dates, self._modes]
        return np.asarray(slopes[:, 0] + np.einsum("nk,nk->n", slopes[:, 1:], x[:, 2:]))

    def _act(self, actions: Array) -> tuple[Array, Array]:
        discounts, before = self._rollouts.discounts[self._dates, self._paths], self._worth()
        paid, modes = self._graph.taken(self._dates, self._modes, self._offers(), actions)
        done = (modes < 0) | (self._dates == self._graph.horizon)
        self._dates, self._modes = self._dates + ~done, np.where(done, self._modes, modes)
        rewards = paid + ~done * discounts * self._worth() - before
        return (rewards / self._unit).astype(np.float32), done

    def _observe(self, lanes: Array | slice = slice(None)) -> Array:
        encoded = self._encoded[self._dates[lanes], self._paths[lanes]]
        offers = self._offers(lanes) / self._scale
        return with_modes(encoded, self._graph.modes, self._modes[lanes], offers)

    def _begin(self, lanes: Array, exploring: Array) -> None:
        reached = self._graph.schedules.reached
        # Every schedule may have ended before the last dates.
        self._dates[lanes] *= reached[self._dates[lanes]].any(axis=1)
        chances = reached[self._dates[lanes]] * (
            1 + self._rng.random((len(lanes), reached.shape[1]))
        )
        self._modes[lanes] = chances.argmax(axis=1)


def _hindsight(encoded: Array, rollouts: Rollouts) -> Array:
    """The linear fits, shape (dates, modes, 1 + inputs), on the inputs after the two of time."""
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
