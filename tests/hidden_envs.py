"""Envs that draw ahead or hide a cause, with optima from recursions that never run them."""

# ruff: noqa: NPY002

import gymnasium
import numpy as np
from gymnasium import spaces
from scipy import stats


class Base(gymnasium.Env):
    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return np.array([self.begin()], float), {}

    def step(self, action):
        if action == 1 or self.t == getattr(self, "horizon", None):
            return np.zeros(1), float(self.pay()), True, False, {}
        self.t += 1
        shown, reward, ended = self.move()
        return np.array([shown], float), float(reward), bool(ended), False, {}


class Balloon(Base):
    """A pump adds N(0.05, 0.02), and the balloon bursts past a hidden limit N(0.5, 0.05)."""

    def begin(self):
        self.size, self.limit = 0.0, self.np_random.normal(0.5, 0.05)
        return self.size

    def move(self):
        self.size += self.np_random.normal(0.05, 0.02)
        return self.size, 0, self.size > self.limit

    def pay(self):
        return self.size


def balloon_optimum():
    """A pump that shrinks the balloon is rare and gains nothing, so one threshold is best."""
    sizes = np.arange(-0.2, 0.9, 0.0005)
    moves = stats.norm.pdf(sizes - sizes[:, None], 0.05, 0.02) * 0.0005
    value = banked = sizes * stats.norm.sf(sizes, 0.5, 0.05)
    for _ in range(40):
        value = np.maximum(banked, moves @ value)
    return float(value[400])


class Intrusion(Base):
    """Hammar and Stadler's intrusion. The bill comes at the end, or it would show the cause."""

    horizon = 100

    def begin(self):
        self.inside, self.bill = False, 0
        return 0

    def move(self):
        self.bill += -90 if self.inside else 10
        self.inside = self.inside or self.np_random.random() < 0.2
        return self.np_random.integers(6 if self.inside else 5), 0, False

    def pay(self):
        return self.bill + (100 if self.inside else -100)


class BilledIntrusion(Intrusion):
    """Each step is paid at once, which shows an intrusion one step late."""

    def move(self):
        alerts = super().move()[0]
        reward, self.bill = self.bill, 0
        return alerts, reward, False


def intrusion_optimum():
    """Alerts under 5 are all alike, so the belief after them depends on the date alone."""
    beliefs = [0.0]
    for _ in range(Intrusion.horizon):
        inside = beliefs[-1] + 0.2 * (1 - beliefs[-1])
        beliefs.append(inside * 5 / 6 / (1 - inside / 6))
    value = 200 * beliefs[-1] - 100
    for belief in beliefs[-2::-1]:
        sure = (belief + 0.2 * (1 - belief)) / 6
        value = max(200 * belief - 100, 10 - 100 * belief + sure * 100 + (1 - sure) * value)
    return value


class Gambles(Base):
    """Each of 15 offers is a chance, with which a stop pays 1, and otherwise -1."""

    horizon, chances = 14, (0.3, 0.4, 0.5, 0.6)

    def begin(self):
        self.chance = self.np_random.choice(self.chances)
        return self.chance

    def move(self):
        return self.begin(), 0, False

    def pay(self):
        return 1 if self.np_random.random() < self.chance else -1


def best_offer(means, draws):
    value = -np.inf
    for _ in range(draws):
        value = np.maximum(means, value).mean()
    return float(value)


class Tiger(gymnasium.Env):
    """Listening costs 1 and is right 85% of the time. A door pays 10, or -100 for the tiger."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = int(self.np_random.integers(2))
        return 2, {}

    def step(self, action):
        if action < 2:
            return 2, -100.0 if action == self.side else 10.0, True, False, {}
        heard = self.side if self.np_random.random() < 0.85 else 1 - self.side
        return heard, -1.0, False, False, {}


def tiger_optimum(horizon=300):
    right = 1 / (1 + (0.15 / 0.85) ** np.arange(-20, 21))
    up = (0.15 + 0.7 * right)[1:-1]
    value = (door := 10 - 110 * np.minimum(right, 1 - right)).copy()
    for _ in range(horizon):
        value[1:-1] = np.maximum(door[1:-1], up * value[2:] + (1 - up) * value[:-2] - 1)
    return float(value[20])


class Secretary(Base):
    """It shows whether a candidate is the best so far, and pays for the best of all."""

    horizon = 9

    def candidates(self):
        return self.np_random.permutation(10)

    def begin(self):
        self.marks = self.candidates()
        return 1

    def move(self):
        return self.marks[self.t] == max(self.marks[: self.t + 1]), 0, False

    def pay(self):
        return self.marks[self.t] == max(self.marks)


class SecretaryOfMarks(Secretary):
    def candidates(self):
        return [np.random.normal() for _ in range(10)]


class SecretaryFromTheEnd(SecretaryOfMarks):
    def candidates(self):
        return super().candidates()[::-1]


class RedAndBlack(Base):
    """Cards come from the end of a shuffled deck. A red one wins 1, and a black one loses 1."""

    horizon = 20

    def begin(self):
        self.deck, self.lead = [1, -1] * 10, 0
        self.np_random.shuffle(self.deck)
        return 0

    def move(self):
        self.lead += self.deck.pop()
        return self.lead, 0, False

    def pay(self):
        return self.lead


def red_and_black_optimum(each=10):
    value = np.zeros((each + 1, each + 1))
    for red, black in list(np.ndindex(value.shape))[1:]:
        later = red * (1 + value[red - 1, black]) + black * (value[red, black - 1] - 1)
        value[red, black] = max(later / (red + black), 0)
    return float(value[each, each])


class Lifetime(Base):
    """A machine earns a uniform amount each day, and fails for -6 at a hidden Weibull age."""

    horizon = 15

    def begin(self):
        self.life = 10 * np.random.weibull(3)
        return 0

    def move(self):
        fails = self.t > self.life
        return self.t, -6 if fails else np.random.uniform(0, 2), fails

    def pay(self):
        return 0


def lifetime_optimum():
    alive = np.exp(-((np.arange(Lifetime.horizon + 1) / 10) ** 3))
    return float(np.cumsum(alive[1:] + 6 * np.diff(alive)).max())


class NoisyReadings(Base):
    """Continuous readings of a hidden sign, which a stop pays. Each reading costs 0.02."""

    horizon = 8

    def begin(self):
        self.sign = self.np_random.choice([-1, 1])
        return 0

    def move(self):
        return self.sign + self.np_random.normal(0, 1.5), -0.02, False

    def pay(self):
        return self.sign


OPTIMA = {
    Balloon: balloon_optimum,
    Intrusion: intrusion_optimum,
    BilledIntrusion: lambda: 75.0,
    Gambles: lambda: best_offer(2 * np.array(Gambles.chances) - 1, 15),
    Tiger: tiger_optimum,
    Secretary: lambda: 0.398690,
    SecretaryOfMarks: lambda: 0.398690,
    SecretaryFromTheEnd: lambda: 0.398690,
    RedAndBlack: red_and_black_optimum,
    Lifetime: lifetime_optimum,
}
