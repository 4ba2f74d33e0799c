"""Gymnasium envs that know nothing of stopenv: sound ones, and ones that copying gets wrong."""

import copy
import random
import threading

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import EzPickle


class Endless(gymnasium.Env):
    """Uniform offers, with no horizon of its own."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(0, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        self.prepare(seed)
        self.offer = self.draw()
        return self.show(), {}

    def step(self, action):
        if action == 1:
            return self.show(), self.pay(), True, False, {}
        self.t += 1
        self.offer = self.draw()
        return self.show(), 0.0, False, False, {}

    def prepare(self, seed):
        pass

    def draw(self):
        return self.np_random.uniform()

    def show(self):
        return np.array([self.offer])

    def pay(self):
        return self.offer


class Offers(Endless):
    horizon = 3


class Dice(Offers):
    """Waiting costs 0.3, and a 1 ends the game with nothing more."""

    observation_space = spaces.Dict(
        {"face": spaces.Discrete(6, start=1), "more": spaces.Tuple([spaces.Discrete(9)])}
    )

    def draw(self):
        return int(self.np_random.integers(1, 7))

    def show(self):
        return {"more": (self.t,), "face": self.offer}

    def step(self, action):
        observation, reward, ended, *rest = super().step(action)
        return observation, reward - 0.3 * (not action), ended or self.offer == 1, *rest

    @staticmethod
    def exact():
        faces = value = np.arange(1.0, 7)
        for _ in range(3):
            value = np.maximum(faces, value[1:].sum() / 6 - 0.3)
        return value.mean()


class PrivateGenerator(Offers):
    def prepare(self, seed):
        self.private = np.random.default_rng(seed)

    def draw(self):
        return self.private.random()


class PythonGenerator(Offers):
    def __init__(self):
        self.private = random.Random(7)

    def draw(self):
        return self.private.random()


class OwnClones(Offers):
    def __init__(self):
        self.lock = threading.Lock()  # deepcopy would fail

    def clone_and_continue(self, n, seed=None):
        clones = [copy.copy(self) for _ in range(n)]
        for clone, rng in zip(clones, np.random.default_rng(seed).spawn(n), strict=True):
            clone.np_random = rng
        return clones


class Uncopyable(Offers):
    __init__ = OwnClones.__init__


class Pickled(Offers, EzPickle):
    def __init__(self):
        EzPickle.__init__(self)


class DrawnInAdvance(Offers):
    def prepare(self, seed):
        self.offers = self.np_random.uniform(size=5)

    def draw(self):
        return self.offers[self.t]


class OutOfReach(DrawnInAdvance):
    """It seeds a generator from a small range, so its offers are one of a million lists."""

    def prepare(self, seed):
        self.offers = np.random.default_rng(self.np_random.integers(1_000_000)).uniform(size=5)


class HiddenIterator(Offers):
    def prepare(self, seed):
        self.offers = iter(self.np_random.uniform(size=5).tolist())

    def draw(self):
        return next(self.offers)


class HiddenChangeDate(Offers):
    def prepare(self, seed):
        self.change = self.np_random.integers(1, 4)

    def draw(self):
        return (self.np_random.uniform() + (self.t >= self.change)) / 2


class BlurredChangeDate(HiddenChangeDate):
    def draw(self):
        return self.np_random.uniform() + (self.t >= self.change) / 2


class SecretReward(Offers):
    def draw(self):
        self.secret = self.np_random.uniform()
        return self.np_random.uniform()

    def pay(self):
        return self.secret


class RandomReward(Offers):
    def pay(self):
        return self.offer + self.np_random.normal()


class GlobalGenerator(Offers):
    def draw(self):
        return random.random()


class ReplayingClones(Offers):
    def clone_and_continue(self, n, seed=None):
        return [copy.deepcopy(self) for _ in range(n)]


class WrongLawClones(Offers):
    def step(self, action):
        result = super().step(action)
        self.level = getattr(self, "level", 0) + 1
        return result

    def draw(self):
        return self.np_random.uniform() ** (1 + 3 * getattr(self, "level", 0))

    def clone_and_continue(self, n, seed=None):
        clones = OwnClones.clone_and_continue(self, n, seed)
        for clone in clones:
            clone.level = 0
        return clones


class LambdaOverSelf(Offers):
    def __init__(self):
        self.pay = lambda: self.offer - 0.1 * self.t


class RareFlag(Offers):
    def prepare(self, seed):
        self.lucky = self.np_random.random() < 0.03

    def pay(self):
        return self.offer + 9 * self.lucky * (self.t == 3)


class HiddenInWrapper(gymnasium.Wrapper):
    def __init__(self):
        super().__init__(Offers())

    def reset(self, **arguments):
        result = self.env.reset(**arguments)
        self.sign = self.np_random.choice([-1, 1])
        return result

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward * (self.sign if self.env.t else 1), *rest


class Average(Offers):
    """Shows today's offer, and pays a curve of the mean of all so far."""

    def prepare(self, seed):
        self.total = 0.0

    def draw(self):
        offer = self.np_random.uniform()
        self.total += offer
        return offer

    def pay(self):
        return (self.total / (self.t + 1)) ** 2


class LateRareSecret(Offers):
    """One episode in 400 pays a prize at date 2, and nothing shows which."""

    def prepare(self, seed):
        self.lucky = self.np_random.random() < 1 / 400

    def pay(self):
        return self.offer + 40 * (self.lucky - 1 / 400) * (self.t == 2)


class FaintSecret(Offers):
    """The last digits of the reward give the next offer away."""

    def prepare(self, seed):
        self.coming = self.np_random.uniform()

    def draw(self):
        offer, self.coming = self.coming, self.np_random.uniform()
        return offer

    def pay(self):
        return self.offer + 1e-4 * (self.coming - 0.5)


class Echo(Offers):
    """Each offer is the one before last, and a little noise."""

    horizon = 5

    def prepare(self, seed):
        self.past = []

    def draw(self):
        noise = self.np_random.normal()
        self.past.append(noise if self.t < 2 else self.past[-2] + 0.01 * noise)
        return self.past[-1]


class LockedOut(Offers):
    """A stop before date 2 is ignored."""

    def step(self, action):
        return super().step(action and self.t >= 2)


class Steered(Offers):
    action_space = spaces.Discrete(3)

    def step(self, action):
        self.push = action == 2
        return super().step(action == 1)

    def draw(self):
        return self.np_random.uniform() ** (0.5 if getattr(self, "push", False) else 1)


class Lingering(Offers):
    """After a sale, which pays at once, the episode idles to its end."""

    def prepare(self, seed):
        self.sold = False

    def step(self, action):
        reward = self.offer if action and not self.sold else 0.0
        self.sold, last = self.sold or bool(action), self.t == self.horizon
        return super().step(0)[0], reward, last, False, {}


class Costly(Endless):
    """Each further offer costs 0.02, for ever."""

    def pay(self):
        return self.offer - 0.02 * self.t


class Listed(Endless):
    """Asking for a fifth offer is an error."""

    def draw(self):
        return [self.np_random.uniform() for _ in range(4)][self.t]


class SharedClock(Offers):
    """Its date is kept on the class."""

    t = property(lambda self: SharedClock.now, lambda self, t: setattr(SharedClock, "now", t))

    def pay(self):
        return self.offer * (self.t <= 3)


MODULE_GENERATOR = np.random.default_rng(5)


class ModuleGenerator(Offers):
    def draw(self):
        return MODULE_GENERATOR.random()


class OnAServer(Offers):
    """Its date is kept by an object that copies share."""

    server = type("Server", (), {})()
    t = property(lambda self: self.server.t, lambda self, t: setattr(self.server, "t", t))

    def pay(self):
        return self.offer * (self.t <= 3)


class Worded(Offers):
    def show(self):
        return "good" if self.offer > 0.5 else "poor", self.offer, self.t or None


class RareCoupon(Offers):
    """An offer under 0.02 pays 3 with a coupon, which is kept on the class."""

    unused = True

    def prepare(self, seed):
        RareCoupon.unused = True

    def pay(self):
        if self.offer < 0.02 and RareCoupon.unused:
            RareCoupon.unused = False
            return 3.0
        return self.offer

    @staticmethod
    def exact():
        offers, value = (np.arange(10_000) + 0.5) / 10_000, 0.0
        for _ in range(4):
            value = np.maximum(np.where(offers < 0.02, 3, offers), value).mean()
        return value


class Reputation(Offers):
    """A quick sale lowers the next episode's offers."""

    hasty = False

    def prepare(self, seed):
        self.cut = 0.2 * self.hasty

    def pay(self):
        self.hasty = self.t < 2
        return self.offer - self.cut
