"""The problems behind the policies in `fixtures/`. Their laws must never change."""

import gymnasium
import numpy as np

import stopenv


class Ripples(stopenv.Problem):
    """Three walks under a reward that a first, small fit cannot follow."""

    horizon = 12

    def initial(self, n, rng):
        return rng.standard_normal((n, 3))

    def advance(self, t, state, rng):
        return state + 0.3 * rng.standard_normal(state.shape)

    def reward(self, t, state):
        x, y, z = state.T
        return np.sin(2 * x) * np.cos(2 * y) + 0.5 * np.sin(3 * z) - 0.02 * t


class Crash(stopenv.Problem):
    """A walk with a rare lasting loss, so that its policies hold an importance sampler."""

    horizon = 6

    def initial(self, n, rng):
        return np.zeros((n, 2))

    def advance(self, t, state, rng):
        state[:, 0] += rng.normal(size=len(state))
        state[:, 1] += rng.random(len(state)) < 1e-4
        return state

    def reward(self, t, state):
        return 0.95**t * np.maximum(state[:, 0], 0) - 500 * state[:, 1]


class FarCall(stopenv.Problem):
    """A call so far out of the money that its values are fitted on a log scale."""

    horizon = 6

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, state, rng):
        return state + 0.1 * rng.normal(size=len(state))

    def reward(self, t, state):
        return 0.9**t * np.maximum(np.exp(state) - 2.5, 0)


class Echo(gymnasium.Env):
    """Each offer is close to the one before last, so a policy needs a memory."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offers = [self.np_random.normal()]
        return np.array(self.offers), {}

    def step(self, action):
        if action == 1 or len(self.offers) == 6:
            return np.array(self.offers[-1:]), self.offers[-1], True, False, {}
        noise = self.np_random.normal()
        self.offers.append(noise if len(self.offers) < 2 else self.offers[-2] + 0.01 * noise)
        return np.array(self.offers[-1:]), 0.0, False, False, {}


class Orchard(stopenv.RunningProblem):
    """It yields its crop until it is sold, or until a blight ends it."""

    discount = 0.9

    def __init__(self, horizon=8):
        self.horizon = horizon

    def initial(self, n, rng):
        return np.ones(n)

    def advance(self, t, crop, rng):
        return 0.8 * crop + 0.3 * rng.normal(size=len(crop))

    def running_reward(self, t, crop):
        return crop

    def stopping_reward(self, t, crop):
        return 1.0

    def ends(self, t, crop):
        return crop < -1


class Doors(gymnasium.Env):
    """Each hint costs 1 and is right three times in four. The door with the prize pays 20."""

    observation_space, action_space, horizon = *map(gymnasium.spaces.Discrete, (3, 3)), 8

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.prize = int(self.np_random.integers(2))
        return 2, {}

    def step(self, action):
        if action < 2:
            return 2, 20.0 * (action == self.prize), True, False, {}
        return self.prize ^ int(self.np_random.random() < 0.25), -1.0, False, False, {}


class Tolls(gymnasium.Env):
    """Offers, with a random toll for each one that is turned down."""

    observation_space = gymnasium.spaces.Box(0, 1, (1,), np.float64)
    action_space, horizon = gymnasium.spaces.Discrete(2), 6

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offer = self.np_random.random()
        return np.array([self.offer]), {}

    def step(self, action):
        if action == 1:
            return np.array([self.offer]), self.offer, True, False, {}
        self.offer = self.np_random.random()
        return np.array([self.offer]), -0.1 * self.np_random.random(), False, False, {}


def swing():
    return stopenv.make("Offers-v0", draws=9, rights=3, refraction=2, at_least=1)


# For each policy: what makes its env, the agent, and the agent's settings.
BATCHED = {
    "several-stops": (swing, "expansion", {}),
    "several-stops-lsm": (swing, "lsm", {}),
    "grown": (Ripples, "expansion", {}),
    "grown-pooled": (lambda: stopenv.make("Robbins-v0", draws=18), "expansion", {}),
    "rare-loss": (Crash, "expansion", {}),
    "log-scale": (FarCall, "expansion", {}),
    "nested-from-a-fit": (lambda: stopenv.make("MaxCall-v0", assets=2), "expansion-nested", {}),
    "nested-rare-loss": (Crash, "expansion-nested", {"threshold": 0.02, "start": "fitted"}),
}
