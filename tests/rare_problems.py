"""Problems with skew, heavy tails or rare events, each with its optimum found by other means."""

import numpy as np
from scipy import signal, special

import found_envs
import stopenv
from helpers import uniform_offers
from running_problems import autoregression


class Purchase(stopenv.Problem):
    horizon = 25

    def initial(self, n, rng):
        return np.full((n, 1), 0.3)

    def advance(self, t, state, rng):
        return 0.8 * state + 0.25 * rng.standard_normal(state.shape)

    def reward(self, t, state):
        return -np.exp(state[:, 0]) - 0.004 * t

    def exact(self):
        # The grid's error must stay far under a solve's standard error, which is 1e-6.
        grid, moves = autoregression(0.8, 0.25, points=4801, reach=3.0)
        value = -np.exp(grid) - 0.004 * self.horizon
        for t in reversed(range(self.horizon)):
            value = np.maximum(-np.exp(grid) - 0.004 * t, moves @ value)
        return np.interp(0.3, grid, value)


class Loan(stopenv.Problem):
    """Each date pays 1, or with a small chance costs 1,000 and ends it."""

    def __init__(self, horizon=60, draw="uniform", idle=0):
        self.horizon, self.draw, self.idle = horizon, draw, idle

    def initial(self, n, rng):  # the risk, the money so far, whether it has failed
        return np.zeros((n, 3))

    def advance(self, t, state, rng):
        (risk, money, failed), n = state.T, len(state)
        chance = np.minimum(0.0005 * np.exp(risk), 1)
        rng.normal(size=(n, self.idle))
        if self.draw == "uniform":
            fails = rng.random(n) < chance
        elif self.draw == "normal":
            fails = rng.normal(size=n) > -special.ndtri(chance)
        else:
            fails = rng.binomial(1, chance) == 1
        money = money + (1 - failed) * np.where(fails, -1000, 1)
        risk = 0.95 * risk + 0.3 * rng.standard_normal(n)
        return np.column_stack([risk, money, np.maximum(failed, fails)])

    def reward(self, t, state):
        return state[:, 1]

    def exact(self):
        grid, moves = autoregression(0.95, 0.3, points=1601, reach=7.0)
        chance, value = 0.0005 * np.exp(grid), np.zeros(len(grid))
        for _ in range(self.horizon):
            value = np.maximum(0, (1 - chance) * (1 + moves @ value) - 1000 * chance)
        return value[len(grid) // 2]


class Machine(stopenv.Problem):
    """Earns 1 a date until a failure, whose date has Weibull's law, costs 5,000."""

    horizon = 60

    def hazard(self, t):
        return -np.expm1((t / 220) ** 3 - ((t + 1) / 220) ** 3)

    def initial(self, n, rng):  # the money so far, whether it has failed
        return np.zeros((n, 2))

    def advance(self, t, state, rng):
        return self.moved(state, rng.random(len(state)) < self.hazard(t))

    def moved(self, state, fails):
        money = state[:, 0] + (1 - state[:, 1]) * np.where(fails, -5000, 1)
        return np.column_stack([money, np.maximum(state[:, 1], fails)])

    def reward(self, t, state):
        return state[:, 0]

    def exact(self):
        value = 0.0
        for chance in map(self.hazard, reversed(range(self.horizon))):
            value = max(0, (1 - chance) * (1 + value) - 5000 * chance)
        return value


class FiniteMachine(stopenv.FiniteProblem):
    horizon, hazard, moved = Machine.horizon, Machine.hazard, Machine.moved
    reward, exact = Machine.reward, Machine.exact

    def starts(self):
        return [1.0], np.zeros((1, 2))

    def transitions(self, t, state):
        chance = self.hazard(t)
        return [(1 - chance, self.moved(state, False)), (chance, self.moved(state, True))]


class HeavyOffers(stopenv.Problem):
    """Offers with Pareto's law, of index 2.5: their skewness is infinite."""

    horizon = 5

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, state, rng):
        return rng.pareto(2.5, len(state))

    def reward(self, t, state):
        return state

    def exact(self):
        value = 0.0
        for _ in range(self.horizon):
            value += (1 + value) ** -1.5 / 1.5
        return value


class Jackpot(HeavyOffers):
    """Uniform offers, of which one in 5,000 is 1,000."""

    def advance(self, t, state, rng):
        return np.where(rng.random(len(state)) < 2e-4, 1000, rng.random(len(state)))

    def exact(self):
        value = 0.0
        for _ in range(self.horizon):
            value = 0.2 + (1 - 2e-4) * ((1 + value**2) / 2 if value < 1 else value)
        return value


class Claims(HeavyOffers):
    """Stop a walk that gains 1 and loses a Poisson number, and earn its square if it is ahead."""

    horizon = 6

    def advance(self, t, state, rng):
        return state + 1 - rng.poisson(1.2, len(state))

    def reward(self, t, state):
        return np.maximum(state, 0) ** 2 * 0.8**t + 0.1 * state

    def exact(self):
        walk, counts = np.arange(-150, 8), np.arange(20)
        masses = np.exp(-1.2) * 1.2**counts / special.factorial(counts)
        following = np.clip(np.arange(len(walk))[:, None] + 1 - counts, 0, len(walk) - 1)
        value = self.reward(self.horizon, walk)
        for t in reversed(range(self.horizon)):
            value = np.maximum(self.reward(t, walk), value[following] @ masses)
        return value[walk == 0].item()


def option(kind="put", **terms):
    return stopenv.make("Bermudan-v0", kind=kind, **{"spot": 100, "rate": 0.05} | terms)


def grid_value(env, first_date=0, fineness=1):
    """A Bermudan put's value, by backward induction on a fine grid of log prices."""
    terms = env.problem
    years = terms.maturity / terms.horizon
    deviation, drift = terms.volatility * years**0.5, (terms.rate - terms.volatility**2 / 2) * years
    step, reach = deviation / 60 / fineness, 500 * fineness
    moves = np.arange(-reach, reach + 1) * step
    weights = np.exp(-0.5 * ((moves - drift) / deviation) ** 2)
    weights *= np.exp(-terms.rate * years) / weights.sum()
    logs = np.arange(-(half := int(reach * terms.horizon**0.5)), half + 1) * step
    value = gain = np.maximum(terms.strike - terms.spot * np.exp(logs), 0)
    for t in reversed(range(terms.horizon)):
        value = signal.correlate(np.pad(value, reach, "edge"), weights, "valid")
        value = np.maximum(gain, value) if t >= first_date else value
    return value[half]


def long_call():
    return option("call", spot=50, strike=50, rate=0.01, volatility=1, maturity=30, horizon=40)


# A function that makes the problem, and its optimum.
RARE = {
    "loan": (Loan, 22.348),
    "loan, a normal draw among 40 idle ones": (lambda: Loan(draw="normal", idle=40), 22.348),
    "loan, a discrete draw": (lambda: Loan(draw="binomial"), 22.348),
    "machine": (Machine, 17.7525),
    "finite machine": (FiniteMachine, 17.7525),
    "put, strike 60": (lambda: option(strike=60), 0.011586),
    "put, strike 50": (lambda: option(strike=50), 0.0003393),
    "put, spot 95, strike 40": (lambda: option(spot=95, strike=40, rate=0.03, horizon=12), 9.5e-6),
    "call, volatility 1, 30 years": (long_call, 49.73),
}


class Basket(stopenv.Problem):
    """A put on the geometric mean of four assets, which moves as the one asset of "put" does."""

    horizon = 6

    def initial(self, n, rng):
        return np.zeros((n, 4))

    def advance(self, t, state, rng):
        return state + (0.05 - 0.02) / 6 + 0.4 / 6**0.5 * rng.normal(size=state.shape)

    def reward(self, t, state):
        return np.exp(-0.05 * t / 6) * np.maximum(105 - 100 * np.exp(state.mean(axis=1)), 0)


UNLIKE = {
    "skewed": (Purchase, Purchase().exact),
    "heavy-tailed": (HeavyOffers, HeavyOffers().exact),
    "discrete": (Claims, Claims().exact),
    "rare loss": (lambda: Loan(8), Loan(8).exact),
    "rare prize": (Jackpot, Jackpot().exact),
    "far put": (
        lambda: option(strike=55, horizon=4),
        lambda: grid_value(option(strike=55, horizon=4), fineness=40),
    ),
    "put": (
        lambda: option(strike=105, horizon=6),
        lambda: grid_value(option(strike=105, horizon=6), fineness=40),
    ),
    "basket": (Basket, lambda: grid_value(option(strike=105, horizon=6), fineness=40)),
    "ordinary env": (lambda: stopenv.make(found_envs.UniformOffers), lambda: uniform_offers(3)),
}
