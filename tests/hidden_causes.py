"""Plain Python envs whose readings are Gaussian, with policies whose values are known."""

import random
from statistics import NormalDist


class Tiger:
    """Action 2 listens, and 0 and 1 open a door. A reading has the tiger's side as its mean."""

    PRIZE, MAULING, LISTENING, NOISE = 10.0, -40.0, -1.0, 1.5
    horizon = 20

    class action_space:
        n = 3

    def reset(self):
        self.side = random.randrange(2)
        return self._reading()

    def _reading(self):
        return random.gauss(2 * self.side - 1, self.NOISE)

    def step(self, action):
        if action == 2:
            return self._reading(), self.LISTENING, False, {}
        return 0.0, self.MAULING if action == self.side else self.PRIZE, True, {}


class Inspection:
    """A lot is sound or rotten. A stop buys it, except at the horizon; each reading has a fee."""

    ROTTEN, GAIN, LOSS, FEE = 0.1, 1.0, -9.0, 0.05
    horizon = 8

    def reset(self):
        self.t, self.is_rotten = 0, random.random() < self.ROTTEN
        return self._reading()

    def _reading(self):
        return random.gauss(-1 if self.is_rotten else 1, 1)

    def step(self, action):
        if action:
            worth = self.LOSS if self.is_rotten else self.GAIN
            return 0.0, worth * (self.t < self.horizon), True, {}
        self.t += 1
        return self._reading(), -self.FEE, False, {}


def buying_above(level):
    """The policy that buys at the first reading above `level`."""
    return lambda t, observations: observations[:, 2] > level


def value_of_buying_above(level):
    env, value = Inspection, 0.0
    for chance, mean, worth in ((env.ROTTEN, -1, env.LOSS), (1 - env.ROTTEN, 1, env.GAIN)):
        waits = NormalDist(mean).cdf(level)
        each = (1 - waits) * worth - waits * env.FEE
        value += chance * each * sum(waits**t for t in range(env.horizon))
    return value
