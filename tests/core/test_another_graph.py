"""The core serves a kind of decision that it has never seen: a store, in a few lines of its own."""

from functools import cache, cached_property

import numpy as np
import pytest

import stopenv
from stopenv.core.budget.effort import plan
from stopenv.core.graph import CLOSED, END, FREE, Carry, DecisionGraph, Edges
from stopenv.expansion.exact.induction import continuation_values, layers
from stopenv.expansion.fitted.fitting import fit_expansion
from stopenv.expansion.fitted.rule import policy_of
from stopenv.expansion.fitted.trial import Trial
from stopenv.policies.training import Trainings
from stopenv.problems.simulator import Simulator
from stopenv.runtime.estimates import Tally
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers

HORIZON, LEVELS, FEE, DISCOUNT = 12, 4, 0.1, 0.99


class Prices(stopenv.FiniteProblem):
    """A walk that is drawn back to 10."""

    horizon = HORIZON

    def starts(self):
        return [1.0], np.array([10.0])

    def transitions(self, t, price):
        up = np.clip(0.5 + 0.15 * (10 - price), 0.1, 0.9)
        return [(up, price + 1), (1 - up, price - 1)]

    def reward(self, t, price):
        return price


class Store(DecisionGraph):
    """The mode is the stock. The actions are to wait, to buy one unit, and to sell one."""

    carries = True

    def edges(self, t):
        targets = np.arange(LEVELS) + np.array([[0], [1], [-1]])
        is_open = (targets >= 0) & (targets < LEVELS)
        targets = np.where(is_open, END if t == HORIZON else targets, CLOSED)
        rows = np.repeat([[FREE], [0], [1]], LEVELS, axis=1)
        return Edges(targets, rows, np.full(rows.shape, -np.inf))

    def rewards(self, t, price):
        return np.array([-price - FEE, price - FEE])

    def known_rewards(self, t, price):
        return price, self.rewards(t, price)

    def rewards_in(self, t, observations):
        return self.rewards(t, observations[:, 1])

    def carry(self, t, price):
        return Carry(0 * price, np.full(len(price), DISCOUNT))


class StoreProcess(Simulator):
    @cached_property
    def graph(self):
        return Store(HORIZON, LEVELS)


@cache
def value(t, price, stock):
    if t > HORIZON:
        return 0.0
    up = min(max(0.5 + 0.15 * (10 - price), 0.1), 0.9)
    return max(
        -change * price
        - FEE * abs(change)
        + DISCOUNT * up * value(t + 1, price + 1, stock + change)
        + DISCOUNT * (1 - up) * value(t + 1, price - 1, stock + change)
        for change in (0, 1, -1)
        if 0 <= stock + change < LEVELS
    )


def test_backward_induction_finds_its_optimum():
    process = StoreProcess(Prices())
    found = continuation_values(layers(process), process.graph)[0][0, 0]
    assert found == pytest.approx(value(0, 10, 0), abs=1e-12)


@pytest.mark.parametrize("lists_transitions", [True, False])
def test_the_fit_the_policy_and_the_dual_bracket_it(lists_transitions):
    process, rng = StoreProcess(Prices()), np.random.default_rng(0)
    process.lists_transitions = lists_transitions
    training = Trainings(process, Seed(0), "low", Workers()).new()
    expansion = fit_expansion(training, plan(process, "low"))
    trial = Trial.drawn(process, range(4_000), expansion.martingale.features.sampling, rng)
    measured = trial.measure(expansion.martingale, 64, rng)
    played = trial.play(policy_of(expansion.rule, process, trial.size).step)
    optimum = value(0, 10, 0)
    assert optimum > 0.5
    for samples in (played.values(measured.increments), measured.maxima[0], played.rewards):
        (tally := Tally()).add(samples)
        assert abs(tally.estimate().mean - optimum) < 4 * tally.estimate().stderr + 1e-3 * optimum
    assert played.values(measured.increments).std() < played.rewards.std() / 10
