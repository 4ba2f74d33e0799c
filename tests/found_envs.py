"""Stopping envs as people write them. `OPTIMA` holds the right value of each."""

# ruff: noqa: NPY002

import math
import random
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
from gymnasium import spaces

import public_habits
import stopenv

DRIFT, STEP, DISCOUNT = 0.04 / 50, 0.2 / math.sqrt(50), math.exp(-0.06 / 50)
PUT = 4.4778


class OldPut:
    """No base class, the old API, `np.random`, and no horizon but the one in `step`."""

    action_space = SimpleNamespace(n=2)

    def reset(self):
        self.t, self.price = 0, 36.0
        return np.array([self.price, 1.0], np.float32)

    def step(self, action):
        if action == 1 or self.t == 50:
            return None, DISCOUNT**self.t * max(40 - self.price, 0), True, {}
        self.t += 1
        self.price *= math.exp(DRIFT + STEP * np.random.randn())
        return np.array([self.price, 1 - self.t / 50], np.float32), 0, False, {}


class Put(gymnasium.Env):
    horizon = 50
    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(0, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.price = 0, 36.0
        return np.array([self.price]), {}

    def step(self, action):
        if action == 1 or self.t == self.horizon:
            reward = DISCOUNT**self.t * max(40 - self.price, 0)
            return np.array([self.price]), reward, True, False, {}
        self.price *= math.exp(DRIFT + STEP * self.shock())
        self.t += 1
        return np.array([self.price]), 0.0, False, False, {}

    def shock(self):
        return self.np_random.normal()


class PutDrawnAtReset(Put):
    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.shocks = self.np_random.normal(size=self.horizon)
        return result

    def shock(self):
        return self.shocks[self.t]


class PutWithFileAndLock(Put):
    def __init__(self):
        self.lock, self.log = threading.Lock(), tempfile.TemporaryFile("w")  # noqa: SIM115

    def step(self, action):
        with self.lock:
            print(self.t, action, file=self.log)
        return super().step(action)


class PutOnAGenerator(Put):
    """It cannot be copied, but a seed replays it."""

    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.feed = (self.np_random.normal() for _ in range(self.horizon))
        return result

    def shock(self):
        return next(self.feed)


class PutOnALiveFeed(PutOnAGenerator):
    """Nor can it be replayed."""

    def __init__(self, market=None):
        market = random.Random(market)
        self.market = (market.gauss(0, 1) for _ in iter(int, 1))

    def shock(self):
        return next(self.market)


class Pig(gymnasium.Env):
    """A die is added to a pot, and a 1 ends the game with nothing. Action 0 banks the pot."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Discrete(10_000)

    def reset(self, *, seed=None, options=None):
        self.pot = 0
        return self.pot, {}

    def step(self, action):
        if action == 0:
            return self.pot, self.pot, True, False, {}
        face = random.randint(1, 6)
        self.pot = 0 if face == 1 else self.pot + face
        return self.pot, 0, face == 1, False, {}


class Coin(gymnasium.Env):
    """Toss a coin at a cost, or name its chance of heads: 0.4 by action 1, 0.6 by action 2."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Discrete(3)
    horizon = 60

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.chance = 0.4 if self.np_random.random() < 0.5 else 0.6
        return 2, {}

    def step(self, action):
        if action == 0:
            return int(self.np_random.random() < self.chance), -0.4, False, False, {}
        loss = 30 * (self.chance == 0.6) if action == 1 else 50 * (self.chance == 0.4)
        return 2, -float(loss), True, False, {}


class RevealingCoin(stopenv.Problem):
    """The same, with the realised loss of the better name as its reward."""

    horizon = 60

    def initial(self, n, rng):
        return {"high": rng.random(n) < 0.5, "lead": np.zeros(n)}

    def advance(self, t, state, rng):
        heads = rng.random(len(state["lead"])) < 0.4 + 0.2 * state["high"]
        return {"high": state["high"], "lead": state["lead"] + 2 * heads - 1}

    def observe(self, t, state):
        return state["lead"][:, None]

    def reward(self, t, state):
        names_high = 30 * 1.5 ** state["lead"] > 50
        return -0.4 * t - np.where(names_high, 50 * ~state["high"], 30 * state["high"])


class UnseenCoin(RevealingCoin):
    reward_is_seen = False


class OfferLists(gymnasium.Env):
    """Each reset takes the next list."""

    lists = ((1, 5, 2), (4, 1, 1), (2, 2, 6))
    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(0, 9, (1,))
    horizon = 2

    def __init__(self):
        self.episode = -1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.episode, self.t = self.episode + 1, 0
        return self.show(), {}

    def step(self, action):
        if action or self.t == self.horizon:
            return self.show(), float(self.show()[0]), True, False, {}
        self.t += 1
        return self.show(), 0.0, False, False, {}

    def show(self):
        return np.float32([self.lists[self.episode % len(self.lists)][self.t]])


class Signals(gymnasium.Env):
    """Eight noisy signals of a hidden worth, which is on offer at date 0 only."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(-np.inf, np.inf, (8,), np.float64)
    horizon = 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.worth = 0, self.np_random.normal()
        self.signals = self.worth + self.np_random.normal(size=8)
        return self.signals, {}

    def step(self, action):
        reward = self.worth if action and not self.t else 0.0
        self.t += 1
        return self.signals, reward, bool(action) or self.t > 1, False, {}


class Frame(gymnasium.Env):
    """A data frame, replayed always from its first row."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self):
        import pandas as pd

        self.frame = pd.DataFrame(
            {"close": 50 + np.random.default_rng(0).normal(size=900).cumsum()}
        )

    def reset(self, *, seed=None, options=None):
        self.row = 0
        return self.frame.iloc[self.row].to_numpy(), {}

    def step(self, action):
        ended = action == 1 or self.row == 20
        self.row += not ended
        today = self.frame.iloc[self.row]
        return today.to_numpy(), today["close"] * ended, ended, False, {}


class UniformOffers(gymnasium.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, horizon=2, low=0.0, high=1.0):
        self.last, self.low, self.high = horizon, low, high
        self.observation_space = spaces.Box(low, high, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.offer = 0, self.np_random.uniform(self.low, self.high)
        return np.array([self.offer]), {}

    def step(self, action):
        if action == 1 or self.t == self.last:
            return np.array([self.offer]), self.offer, True, False, {}
        self.t, self.offer = self.t + 1, self.np_random.uniform(self.low, self.high)
        return np.array([self.offer]), 0.0, False, False, {}


def normalised():
    return gymnasium.wrappers.NormalizeObservation(UniformOffers(4, -50, 50))


def monitored(folder=None):
    from stable_baselines3.common.monitor import Monitor

    file = str(Path(folder or tempfile.mkdtemp()) / "log")
    return gymnasium.wrappers.TransformReward(
        Monitor(UniformOffers(4, -25, 25), file), lambda reward: 2 * reward
    )


def by_id():
    if "tests/UniformOffers-v0" not in gymnasium.registry:
        gymnasium.register("tests/UniformOffers-v0", UniformOffers)
    return stopenv.make("tests/UniformOffers-v0", horizon=8)


class TwoChances(UniformOffers):
    """Each of four days adds two chances of a quarter to the prize."""

    def __init__(self):
        super().__init__(4, 0.0, 0.0)

    def step(self, action):
        before, rng = self.offer, self.np_random
        _, reward, ended, *rest = super().step(action)
        if not ended:
            self.offer = before + ((rng.uniform() < 0.25) + (rng.uniform() < 0.25))
        return np.array([self.offer]), reward, ended, *rest


class Urn(TwoChances):
    """Beta draws whose shapes move along the path, and a Poisson number of Poisson claims."""

    def step(self, action):
        before, rng = self.offer, self.np_random
        _, reward, ended, *rest = UniformOffers.step(self, action)
        if not ended:
            shape = 1.37 + before
            self.offer = before + rng.beta(shape, shape) + rng.poisson(3, size=rng.poisson(1)).sum()
        return np.array([self.offer]), reward, ended, *rest


class Guard(public_habits.NightWatch):
    """One player's side of a game of two."""

    def reset(self):
        return super().reset()[1]

    def step(self, action):
        views, rewards, *rest = super().step((None, action))
        return views[1], rewards[1], *rest


def itself(made):
    """The env that a user would play, given what `OPTIMA` makes."""
    if isinstance(made, stopenv.StoppingEnv):
        return gymnasium.make("tests/UniformOffers-v0", horizon=made.horizon)
    return stopenv.make(made) if isinstance(made, stopenv.Problem) else made


def blackjack():
    return gymnasium.make("Blackjack-v1")


# A function that makes the env, its optimum, and the kind of bound that it allows.
OPTIMA = {
    "blackjack": (blackjack, -0.04311, "observed"),
    "old put": (OldPut, PUT, "observed"),
    "put drawn at reset": (PutDrawnAtReset, PUT, "observed"),
    "put with a file and a lock": (PutWithFileAndLock, PUT, "observed"),
    "put on a generator": (PutOnAGenerator, PUT, "observed"),
    "put on a live feed": (lambda: PutOnALiveFeed(0), PUT, None),
    "pig": (Pig, 8.14179, "observed"),
    "coin": (Coin, -11.5201, "observed"),
    "coin as a problem": (UnseenCoin, -11.520, "informed"),
    "offer lists": (OfferLists, 5.0, "hindsight"),
    "signals": (Signals, 0.3761, "informed"),
    "normalised": (normalised, 27.508, "observed"),
    "monitored": (monitored, 27.508, "observed"),
    "by id": (by_id, 0.8498, "observed"),
    "two chances": (TwoChances, 2.0, "observed"),
    "urn": (Urn, 14.0, "observed"),
}
