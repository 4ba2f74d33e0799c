"""Problems written as a user would, each with its exact value found by other means."""

import numpy as np
from scipy import stats

import stopenv


class FiveAssetCall(stopenv.Problem):
    horizon = 9

    def initial(self, n, rng):
        return np.full((n, 5), 100.0)

    def advance(self, t, state, rng):
        return state * np.exp(-0.07 / 3 + 0.2 * np.sqrt(1 / 3) * rng.standard_normal(state.shape))

    def reward(self, t, state):
        return np.exp(-0.05 * t / 3) * np.maximum(state.max(axis=1) - 100, 0)


class Machine(stopenv.Problem):
    """When to replace a machine: a discrete chain of wear, a running bill, negative rewards."""

    horizon = 25
    worst = 12

    def initial(self, n, rng):
        return np.column_stack([rng.integers(0, 3, size=n), np.zeros(n, int)])

    def advance(self, t, state, rng):
        wear = np.minimum(state[:, 0] + rng.poisson(0.6, size=len(state)), self.worst)
        return np.column_stack([wear, state[:, 1] + wear**2])

    def reward(self, t, state):
        return -1000.0 - 40 * state[:, 0] + 60 * t - state[:, 1]

    def exact(self):
        wear = np.arange(self.worst + 1)
        moves = stats.poisson.pmf(wear[None] - wear[:, None], 0.6)
        moves[:, -1] += 1 - moves.sum(axis=1)
        value = -1000.0 - 40 * wear + 60 * self.horizon
        for t in reversed(range(self.horizon)):
            value = np.maximum(-1000.0 - 40 * wear + 60 * t, moves @ (value - wear**2))
        return value[:3].mean()


class Burglar(stopenv.Problem):
    """Each night adds exponential loot, or loses all of it for good. The scale is 1e-6."""

    horizon = 30

    def initial(self, n, rng):
        return np.column_stack([np.zeros(n), np.ones(n)])

    def advance(self, t, state, rng):
        free = state[:, 1] * (rng.random(len(state)) < 0.9)
        return np.column_stack([free * (state[:, 0] + rng.exponential(size=len(state))), free])

    def reward(self, t, state):
        return 1e-6 * state[:, 0]

    def exact(self):
        # The problem is monotone: stop at loot 9. Passing it takes 1 + Poisson(9) nights.
        nights = np.arange(1, self.horizon + 1)
        stopped = np.sum(stats.poisson.pmf(nights - 1, 9) * 0.9**nights) * 10
        never = 0.9**self.horizon * self.horizon * stats.gamma.cdf(9, self.horizon + 1)
        return 1e-6 * (stopped + never)


class HiddenDirection(stopenv.Problem):
    """Many mean-reverting sensors; the reward is a wave along one direction, less a cost."""

    horizon = 12

    def __init__(self, sensors=40):
        direction = np.random.default_rng(5).normal(size=sensors)
        self.direction = direction / np.linalg.norm(direction)

    def initial(self, n, rng):
        return rng.normal(size=(n, len(self.direction)))

    def advance(self, t, state, rng):
        return 0.8 * state + rng.normal(0, 0.6, size=state.shape)

    def reward(self, t, state):
        return self._payoff(t, state @ self.direction)

    def _payoff(self, t, x):
        return np.sin(2 * x) + 0.3 * x - 0.03 * t

    def exact(self):
        x, step = np.linspace(-8, 8, 3201, retstep=True)
        moves = stats.norm.pdf(x[None], 0.8 * x[:, None], 0.6) * step
        value = self._payoff(self.horizon, x)
        for t in reversed(range(self.horizon)):
            value = np.maximum(self._payoff(t, x), moves @ value)
        return value @ stats.norm.pdf(x) * step


class Parking(stopenv.Problem):
    """Spaces are free one time in eight; park near space 40. The state is a flat boolean array."""

    horizon = 60

    def initial(self, n, rng):
        return rng.random(n) < 0.125

    def advance(self, t, state, rng):
        return self.initial(len(state), rng)

    def reward(self, t, state):
        return np.where(state, -abs(t - 40.0), -100.0)

    def exact(self):
        value = 0.125 * -20 + 0.875 * -100
        for t in reversed(range(self.horizon)):
            value = 0.125 * max(-abs(t - 40), value) + 0.875 * max(-100, value)
        return value


class Target(stopenv.Problem):
    """Stop a walk in the linear fit near a ring: no direction matters more than another."""

    horizon = 20

    def initial(self, n, rng):
        return np.zeros((n, 2))

    def advance(self, t, state, rng):
        return state + rng.choice([-1.0, 0.0, 1.0], size=state.shape)

    def reward(self, t, state):
        return np.exp(-((np.hypot(state[:, 0] - 1, state[:, 1]) - 5) ** 2)) * 0.97**t

    def exact(self):
        grid = np.stack(np.meshgrid(*[np.arange(-20.0, 21)] * 2, indexing="ij"), -1).reshape(-1, 2)
        value = self.reward(self.horizon, grid).reshape(41, 41)
        for t in reversed(range(self.horizon)):
            for axis in (0, 1):
                value = (np.roll(value, 1, axis) + value + np.roll(value, -1, axis)) / 3
            value = np.maximum(value, self.reward(t, grid).reshape(41, 41))
        return value[20, 20]


class Waves(stopenv.Problem):
    """Normal walks, of which three make the reward. Any others are idle."""

    def __init__(self, walks=3, horizon=20):
        self.walks, self.horizon = walks, horizon

    def initial(self, n, rng):
        return rng.standard_normal((n, self.walks))

    def advance(self, t, state, rng):
        return state + 0.3 * rng.standard_normal(state.shape)

    def reward(self, t, state):
        x, y, z = state[:, -3:].T
        return np.sin(2 * x) * np.cos(2 * y) + 0.5 * np.sin(3 * z) - 0.02 * t

    def exact(self):
        """On a grid over one period of each walk, where a step is a circular convolution."""
        periods, size = np.array([np.pi, np.pi, 2 * np.pi / 3]), 96
        grid = np.stack(np.meshgrid(*(p * np.arange(size) / size for p in periods), indexing="ij"))
        speeds = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(size, p / size) for p in periods), indexing="ij"
        )
        squares, points = sum(speed**2 for speed in speeds), grid.reshape(3, -1).T

        def smoothed(values, variance):
            return np.fft.ifftn(np.fft.fftn(values) * np.exp(-variance * squares / 2)).real

        reward = self.reward(0, points).reshape(squares.shape)
        value = reward - 0.02 * self.horizon
        for t in reversed(range(self.horizon)):
            value = np.maximum(reward - 0.02 * t, smoothed(value, 0.09))
        return float(smoothed(value, 1.0)[0, 0, 0])
