"""Problems that tempt a sampler or a fit into a wrong result, each with its optimum."""

import math

import gymnasium
import numpy as np
import pandas as pd
from scipy import stats

import stopenv


class Packed(stopenv.Problem):
    """A walk that freezes under -1.005. The rows that still move take the first draws."""

    horizon = 10

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, s, rng):
        z, alive = rng.normal(size=len(s)), s >= -1.005
        s[alive] += z[: alive.sum()]
        return s

    def reward(self, t, s):
        return 0.9**t * np.maximum(s, 0)


class Sorted(Packed):
    """That walk without the freezing, whose rows are sorted for the draw and then put back."""

    def advance(self, t, s, rng):
        frame = pd.DataFrame({"s": s}).sort_values("s")
        frame["s"] += rng.normal(size=len(frame))
        return frame.sort_index()["s"].to_numpy().copy()


class Reordered(Packed):
    """The same, but rows are reordered only where `reorders(t, n)` says so."""

    def __init__(self, reorders):
        self.reorders = reorders

    def advance(self, t, s, rng):
        z = rng.normal(size=len(s))
        return s + (z[::-1] if self.reorders(t, len(s)) else z)


class LossOnOneDate(stopenv.Problem):
    """17 uniform offers. The step from date 7 has a chance of 1e-4 of a lasting loss of 2,000."""

    horizon = 16

    def initial(self, n, rng):
        return np.column_stack([rng.random(n), np.zeros(n)])

    def advance(self, t, state, rng):
        state[:, 0] = rng.random(len(state))
        state[:, 1] += self.losses(len(state), rng) * (t == 7)
        return state

    def losses(self, n, rng):
        return rng.random(n) < 1e-4

    def reward(self, t, state):
        return state[:, 0] - 2000 * state[:, 1]


class ScipyLoss(LossOnOneDate):
    def losses(self, n, rng):
        return stats.binom.rvs(1, 1e-4, size=n, random_state=rng)


class TrialsLoss(LossOnOneDate):
    def losses(self, n, rng):
        return rng.binomial(np.ones(n, int), 1e-4)


class MaskedLoss(LossOnOneDate):
    """Only paths that have not had the loss draw for it, and only on its date."""

    def advance(self, t, state, rng):
        state[:, 0] = rng.random(len(state))
        if t == 7:
            for rows in (state[:, 0] < 0.3, state[:, 0] >= 0.3):
                state[rows, 1] += rng.random(rows.sum()) < 1e-4
        return state


class ListedLoss(stopenv.FiniteProblem):
    """A walk of ±1 which lists, in the step from date 6, a chance of 1e-6 of losing 200,000."""

    horizon = 16

    def starts(self):
        return [1.0], np.zeros((1, 2))

    def transitions(self, t, state):
        p = 1e-6 * (t == 6)
        steps = [((1 - p) / 2, (1, 0)), (p, (0, 1)), ((1 - p) / 2, (-1, 0))]
        return [(chance, state + step) for chance, step in steps]

    def reward(self, t, state):
        return 0.95**t * np.maximum(state[:, 0], 0) - 200_000 * state[:, 1]


class FarLoss(stopenv.Problem):
    """A normal walk. A step from above 7.005 has a chance of 1e-6 of a lasting loss of 2e6."""

    horizon = 12

    def initial(self, n, rng):
        return np.zeros((n, 2))

    def advance(self, t, state, rng):
        state[:, 1] += (rng.random(len(state)) < 1e-6) & (state[:, 0] > 7.005)
        state[:, 0] += rng.normal(size=len(state))
        return state

    def reward(self, t, state):
        return 0.99**t * np.maximum(state[:, 0], 0) ** 2 - 2e6 * state[:, 1]


class Cliff(stopenv.Problem):
    """A normal walk that may stop only at the horizon, and pays 30,000 if it ends far down."""

    horizon = 16

    def __init__(self, constant=10_000.0, loss=30_000.0):
        self.constant, self.loss = constant, loss

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, x, rng):
        return x + rng.normal(size=len(x))

    def reward(self, t, x):
        return self.constant + 0.01 * t + 0.1 * x - self.loss * (x < -18.005)

    def may_stop(self, t, x):
        return np.zeros(len(x), bool)

    def exact(self):
        return self.constant + 0.16 - self.loss * stats.norm.cdf(-18.005 / 4)


class Spikes(stopenv.Problem):
    """A price that reverts, and now and then spikes for one date."""

    horizon = 30

    def initial(self, n, rng):
        return np.zeros((n, 2))

    def advance(self, t, state, rng):
        n = len(state)
        x = 0.8 * state[:, 0] + 0.15 * rng.normal(size=n)
        return np.column_stack([x, (rng.random(n) < 0.01) * rng.exponential(0.6, n)])

    def reward(self, t, state):
        return 40 * np.exp(state.sum(axis=1)) - 55


class Balloon(gymnasium.Env):
    """A pump adds N(0.05, 0.02), and a stop pays the size. Past a hidden limit it bursts, for 0."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.size = 0.0
        self.prepare()
        return np.array([self.size]), {}

    def prepare(self):
        self.limit = self.np_random.normal(0.5, 0.05)

    def bursts(self, before):
        return self.size > self.limit

    def step(self, action):
        if action == 1:
            return np.array([self.size]), self.size, True, False, {}
        before, self.size = self.size, self.size + self.np_random.normal(0.05, 0.02)
        return np.array([self.size]), 0.0, bool(self.bursts(before)), False, {}


class HazardBalloon(Balloon):
    """The same with nothing hidden: each pump bursts it with the chance that such a limit gives."""

    def prepare(self):
        pass

    def bursts(self, before):
        whole, now = (math.erfc((size - 0.5) / 0.05 / 2**0.5) for size in (before, self.size))
        return self.np_random.random() * whole > now


# A function that makes the problem, its optimum, that figure's rounding, and the widest interval.
BRACKETS = {
    "packed draws": (Packed, 0.6166, 5e-5, 0.008),
    "rows sorted by pandas": (Sorted, 0.7256, 5e-5, 0.006),
    "rows reordered at one date": (lambda: Reordered(lambda t, n: t == 4), 0.7256, 5e-5, 0.006),
    "rows reordered in large batches": (
        lambda: Reordered(lambda t, n: n > 9000),
        0.7256,
        5e-5,
        0.006,
    ),
    "a loss on one date": (LossOnOneDate, 0.8642, 5e-5, 0.004),
    "that loss from scipy": (ScipyLoss, 0.8642, 5e-5, 0.004),
    "that loss from an array of trials": (TrialsLoss, 0.8642, 5e-5, 0.004),
    "that loss drawn under masks": (MaskedLoss, 0.8642, 5e-5, 0.01),
    "a listed loss": (ListedLoss, 0.8944, 5e-5, 1e-6),
    "a loss in far states": (FarLoss, 5.2923, 5e-5, 0.3),
    "a cliff under a constant": (Cliff, 10000.0587, 5e-5, 0.02),
    "a low cliff": (lambda: Cliff(0.0, 50.0), Cliff(0.0, 50.0).exact(), 0.0, 4e-4),
}
