"""Problems that go on for ever or have a limit, written as a user would."""

from dataclasses import dataclass

import numpy as np

import stopenv
from running_problems import Firm


@dataclass
class EndlessFirm(Firm):
    horizon: None = None


@dataclass
class Wear(stopenv.RunningProblem):
    horizon: int | None = 40
    failure: float = 10.0

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, wear, rng):
        return wear + rng.gamma(2, 0.04, len(wear))

    def ends(self, t, wear):
        return wear >= 1

    def stopping_reward(self, t, wear):
        return np.where(wear >= 1, -self.failure, -1.0)


class Bus(stopenv.RunningProblem):
    horizon, discount = None, 0.9999

    def initial(self, n, rng):
        return {"mileage": np.zeros(n, int), "shock": rng.logistic(size=n)}

    def advance(self, t, state, rng):
        n = len(state["shock"])
        mileage = state["mileage"] + rng.choice(4, n, p=[0.2, 0.3, 0.15, 0.35])
        return {"mileage": np.minimum(mileage, 89), "shock": rng.logistic(size=n)}

    def running_reward(self, t, state):
        return -0.002 * state["mileage"]

    def stopping_reward(self, t, state):
        return state["shock"] - 10


class EndlessArm(stopenv.RunningProblem):
    """The state is the Beta posterior's two counts."""

    horizon, discount = None, 0.9

    def initial(self, n, rng):
        return np.tile([3.0, 2.0], (n, 1))

    def advance(self, t, counts, rng):
        won = rng.random(len(counts)) < self.running_reward(t, counts)
        return counts + np.column_stack([won, ~won])

    def running_reward(self, t, counts):
        return counts[:, 0] / counts.sum(axis=1)


class Shiryaev(stopenv.RunningProblem):
    """The state is the chance that the change has come."""

    horizon = 300

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, belief, rng):
        prior = belief + 0.03 * (1 - belief)
        reading = (rng.random(len(prior)) < prior) + rng.standard_normal(len(prior))
        odds = prior * np.exp(reading - 0.5)
        return odds / (odds + 1 - prior)

    def running_reward(self, t, belief):
        return -belief

    def false_alarm(self, t, belief):
        return 1 - belief


def holds(solution, value, rounding=0.0):
    """Whether the bracket holds `value` within four standard errors, and the value's rounding."""
    lower, upper, slack = solution.lower, solution.upper, rounding + 2e-6 * abs(value)
    return lower.mean - 4 * lower.stderr - slack <= value <= upper.mean + 4 * upper.stderr + slack


def relative_width(solution):
    return np.ptp(solution.interval) / abs(solution.lower.mean)
