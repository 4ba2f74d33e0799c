# ruff: noqa: NPY002
"""Envs in which an action renews, with the habits of public maintenance envs, and their rates."""

import random
import threading

import gymnasium
import numpy as np
from gymnasium import spaces


def best_rate(rewards, moves):
    """The best long-run reward for each step, by policy iteration on a chain with one class.

    `rewards` has shape (actions, states), and `moves` has shape (actions, states, states).
    """
    rewards, moves = np.asarray(rewards, float), np.asarray(moves, float)
    every = np.arange(rewards.shape[1])
    policy = np.ones(len(every), int)
    while True:
        system = np.eye(len(every)) - moves[policy, every]
        system[:, 0] = 1  # state 0 has the relative value 0, so its column holds the rate
        rate, *relative = np.linalg.solve(system, rewards[policy, every])
        worth = rewards + moves @ [0, *relative]
        is_better = worth.max(axis=0) > worth[policy, every] + 1e-10
        if not is_better.any():
            return rate
        policy = np.where(is_better, worth.argmax(axis=0), policy)


def _ladder(size, chances):
    """The moves of a level that rises by `i` with the chance `chances[i]`, up to the top."""
    moves = np.zeros((size, size))
    for level in range(size):
        for rise, chance in enumerate(chances):
            moves[level, min(level + rise, size - 1)] += chance
    return moves


def _to_new(size):
    return np.eye(size)[[0] * size]


class Wear(gymnasium.Env):
    """Keeping pays minus the wear, which then grows by 1 with chance 1/2. Action 1 replaces."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(0, np.inf, (1,))

    def __init__(self, cost=4.0):
        self.cost = cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = 0
        return self.shown(), {}

    def step(self, action):
        reward = self.replace() if action else self.keep()
        return self.shown(), float(reward), False, False, {}

    def keep(self):
        reward = -self.wear
        self.wear += int(self.np_random.random() < 0.5)
        return reward

    def replace(self):
        self.wear = 0
        return -self.cost

    def shown(self):
        return np.array([self.wear], np.float32)

    def rate(self):
        rewards = [-np.arange(30), np.full(30, -self.cost)]
        return best_rate(rewards, [_ladder(30, [0.5, 0.5]), _to_new(30)])


class Swapped(Wear):
    """Action 0 replaces."""

    def step(self, action):
        return super().step(1 - action)


class TradeIn(Wear):
    """Action 2 also renews, for a price that grows with the wear."""

    action_space = spaces.Discrete(3)

    def step(self, action):
        if action < 2:
            return super().step(action)
        reward, self.wear = -2.0 - 1.5 * self.wear, 0
        return self.shown(), reward, False, False, {}

    def rate(self):
        rewards = [-np.arange(30), np.full(30, -self.cost), -2 - 1.5 * np.arange(30)]
        return best_rate(rewards, [_ladder(30, [0.5, 0.5]), _to_new(30), _to_new(30)])


class Failing(Wear):
    """A kept machine may fail, the more likely the more it is worn. That ends the episode."""

    def step(self, action):
        if not action and self.np_random.random() < 0.1 * self.wear:
            return self.shown(), -9.0, True, False, {}
        return super().step(action)

    def rate(self):
        fails = 0.1 * np.arange(11)
        kept = (1 - fails[:, None]) * _ladder(11, [0.5, 0.5]) + fails[:, None] * _to_new(11)
        rewards = [-9 * fails - (1 - fails) * np.arange(11), np.full(11, -self.cost)]
        return best_rate(rewards, [kept, _to_new(11)])


class LiveFailing(Failing):
    """It can be neither copied nor replayed, since its generator is a thread's own."""

    def __init__(self):
        super().__init__()
        self.local = threading.local()
        self.local.rng = np.random.default_rng(0)

    def reset(self, *, seed=None, options=None):
        self.wear = 0
        return self.shown(), {}

    @property
    def np_random(self):
        return self.local.rng


class Breaking(Wear):
    """A machine is sound until it breaks, so the best cycles far outlast the best fixed age."""

    def keep(self):
        reward = -10 * self.wear
        self.wear = max(self.wear, int(self.np_random.random() < 0.08))
        return reward

    def rate(self):
        return best_rate([[0, -10], [-self.cost] * 2], [_ladder(2, [0.92, 0.08]), _to_new(2)])


class Machine:
    """The old API, numpy's global generator, a list of actions, and `done` at a last step."""

    def __init__(self, max_steps=60):
        self.action_space, self.max_steps = [0, 1], max_steps

    def reset(self):
        self.state = self.steps = 0
        return self.state

    def step(self, action):
        reward = -15.0 if action else -float(self.state**2)
        self.state = 0 if action else min(self.state + np.random.binomial(1, 0.3), 5)
        self.steps += 1
        return self.state, reward, self.steps >= self.max_steps, {}

    def rate(self):
        return best_rate([-(np.arange(6) ** 2), [-15] * 6], [_ladder(6, [0.7, 0.3]), _to_new(6)])


class Bus(gymnasium.Env):
    """Rust's bus: a random start, a new engine that runs in its first month, and a truncation."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(30)
    rises = (0.35, 0.6, 0.05)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.mileage, self.month = int(self.np_random.integers(30)), 0
        return self.mileage, {}

    def step(self, action):
        reward = -8.0 if action else -0.3 * self.mileage
        draw = self.np_random.random()
        rise = int(draw > self.rises[0]) + int(draw > 1 - self.rises[2])
        self.mileage, self.month = min((0 if action else self.mileage) + rise, 29), self.month + 1
        return self.mileage, reward, False, self.month >= 200, {}

    def rate(self):
        kept = _ladder(30, self.rises)
        return best_rate([-0.3 * np.arange(30), [-8] * 30], [kept, kept[[0] * 30]])


class HiddenFault:
    """A fault is hidden, and shows only in a noisy alarm. The observation is a dict."""

    def reset(self):
        self.is_faulty = False
        return {"alarm": 0}

    def step(self, action):
        reward = -3.0 if action else 0.0
        self.is_faulty = not action and (self.is_faulty or random.random() < 0.15)
        reward -= 4.0 * (self.is_faulty and random.random() < 0.5)
        alarm = int(not action and random.random() < (0.7 if self.is_faulty else 0.1))
        return {"alarm": alarm}, reward, False, {}


class Scrapped(Wear):
    """A plain stopping env: the replacement ends the episode, and so takes no date."""

    def step(self, action):
        observation, reward, *_ = super().step(action)
        return observation, reward, bool(action), False, {}

    def rate(self):
        """To stop at wear `k` takes `2 k` dates on average, two at each lower wear."""
        return max(-(self.cost + k * (k - 1)) / (2 * k) for k in range(1, 30))


# None of these is a renewal.


class ImperfectRepair(Wear):
    def replace(self):
        self.wear //= 2
        return -self.cost


class Degrading(Wear):
    """Each replacement costs a little more to run than the last, which nothing shows."""

    def reset(self, *, seed=None, options=None):
        self.replacements = 0
        return super().reset(seed=seed)

    def keep(self):
        return super().keep() - 0.001 * self.replacements + self.np_random.normal()

    def replace(self):
        self.replacements += 1
        return super().replace()


class CarriedPrice(Wear):
    coordinate_names = ("wear", "price")

    def reset(self, *, seed=None, options=None):
        super(Wear, self).reset(seed=seed)
        self.wear, self.price = 0, self.np_random.normal()
        return self.shown(), {}

    def step(self, action):
        self.price = 0.8 * self.price + 0.6 * self.np_random.normal()
        observation, reward, *rest = super().step(action)
        return observation, reward - action * self.price, *rest

    def shown(self):
        return np.array([self.wear, self.price])


class HiddenSite(Wear):
    """`reset` draws a running cost that no replacement changes."""

    def reset(self, *, seed=None, options=None):
        first = super().reset(seed=seed)
        self.site = self.np_random.normal()
        return first

    def keep(self):
        return super().keep() + self.site


class StepCounter(Wear):
    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return super().reset(seed=seed)

    def step(self, action):
        self.steps += 1
        return super().step(action)

    def shown(self):
        return np.array([self.wear, self.steps], np.float32)


class PartialRepair(Wear):
    action_space = spaces.Discrete(3)

    def step(self, action):
        if action < 2:
            return super().step(action)
        self.wear = max(self.wear - 1, 0)
        return self.shown(), -1.5, False, False, {}


class UsedPart(Wear):
    """Action 2 fits a part that is already worn."""

    action_space = spaces.Discrete(3)

    def step(self, action):
        if action < 2:
            return super().step(action)
        self.wear = 1
        return self.shown(), -1.0, False, False, {}


class WornStart(Failing):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = int(self.np_random.integers(3))
        return self.shown(), {}


class RunsOn(Wear):
    """After its one sale nothing happens, but the episode goes on."""

    def reset(self, *, seed=None, options=None):
        self.is_sold = False
        return super().reset(seed=seed)

    def step(self, action):
        if self.is_sold:
            return self.shown(), 0.0, False, False, {}
        self.is_sold = bool(action)
        return super().step(action)
