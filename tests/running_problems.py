"""Problems with running rewards or with modes, and their values by backward induction on a grid."""

from dataclasses import dataclass

import gymnasium
import numpy as np

import stopenv


def autoregression(persistence, deviation, points=1201, reach=4.0):
    """A grid, and the chances of moving between its points."""
    x = np.linspace(-reach, reach, points)
    moves = np.exp(-0.5 * ((x - persistence * x[:, None]) / deviation) ** 2)
    return x, moves / moves.sum(axis=1, keepdims=True)


@dataclass
class Firm(stopenv.RunningProblem):
    horizon: int = 200
    discount: float = 0.9
    cost: float = 0.7

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, x, rng):
        return 0.9 * x + 0.2 * rng.standard_normal(len(x))

    def running_reward(self, t, x):
        return np.exp(x) - self.cost


def firm(horizon=200, discount=0.9, cost=0.7):
    """The value, and for each date the level under which it closes."""
    x, moves = autoregression(0.9, 0.2)
    value, levels = 0 * x, []
    for _ in range(horizon):
        going_on = np.exp(x) - cost + discount * moves @ value
        value, levels = np.maximum(going_on, 0), [np.interp(0, going_on, x), *levels]
    return value[len(x) // 2], levels


class FirmEnv(gymnasium.Env):
    """The firm with no discount, as a user's own env."""

    action_space, observation_space = (
        gymnasium.spaces.Discrete(2),
        gymnasium.spaces.Box(-9, 9, dtype=float),
    )
    horizon = 40

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0.0
        return np.array([self.x]), {}

    def step(self, action):
        if action:
            return np.array([self.x]), 0.0, True, False, {}
        reward, self.x = np.exp(self.x) - 1.0, 0.9 * self.x + 0.2 * self.np_random.normal()
        return np.array([self.x]), reward, False, False, {}


@dataclass
class Arm(stopenv.RunningProblem, stopenv.FiniteProblem):
    """A Bernoulli arm with a Beta(3, 2) prior, against retiring on a sure `wage` for ever."""

    horizon: int = 200
    wage: float = 0.65
    discount = 0.9

    def starts(self):
        return [1.0], np.array([3])

    def transitions(self, t, wins):
        return [(wins / (5 + t), wins + 1), (1 - wins / (5 + t), wins)]

    def running_reward(self, t, wins):
        return wins / (5 + t)

    def stopping_reward(self, t, wins):
        return self.wage / (1 - self.discount)


def arm(horizon=200, wage=0.65):
    value = np.full(horizon + 1, 10 * wage)
    for t in reversed(range(horizon)):
        mean = (3 + np.arange(t + 1)) / (5 + t)
        value = np.maximum(10 * wage, mean + 0.9 * (mean * value[1:] + (1 - mean) * value[:-1]))
    return value[0]


@dataclass
class RoundTrip(stopenv.Switching):
    horizon: int = 60
    fee: float = 0.05
    discount, modes = 0.999, ("flat", "long")

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, x, rng):
        return 0.9 * x + 0.3 * rng.standard_normal(len(x))

    def choices(self, t, mode, x):
        following = np.where(mode == 0, 1, stopenv.END)
        return {"wait": (mode, 0.0), "trade": (following, np.where(mode == 0, -x, x) - self.fee)}

    def final_reward(self, mode, x):
        return np.where(mode == 0, 0, -np.inf)


def round_trip(horizon=60, fee=0.05):
    """The value, and at date 0 the levels under which to buy and over which to sell."""
    x, moves = autoregression(0.9, 0.3, reach=5.0)
    flat, long = 0 * x, x - fee
    for _ in range(horizon):
        waiting, holding = 0.999 * moves @ flat, 0.999 * moves @ long
        flat, long = np.maximum(waiting, holding - x - fee), np.maximum(holding, x - fee)
    levels = np.interp(0, waiting - holding + x + fee, x), np.interp(0, x - fee - holding, x)
    return flat[len(x) // 2], levels
