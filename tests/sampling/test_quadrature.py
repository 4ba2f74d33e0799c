"""Each way to place inner samples has the right mean, for rough functions too."""

import numpy as np
import pytest
from scipy.stats import norm

import stopenv
from helpers import assert_brackets, assert_mean, problem
from stopenv.core.budget.effort import plan
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.by_row import ByRow
from stopenv.sampling.importance.quadrature import Quadrature
from stopenv.sampling.importance.search import find_sampling_plan

# Functions of three normals and a uniform, with their means.
FUNCTIONS = [
    (lambda x: np.exp(x[:, 0] + x[:, 2] / 2), np.exp(0.625)),
    (lambda x: x[:, 1] > 2.5, norm.sf(2.5)),
    (lambda x: (x[:, :3] > -0.1).all(axis=1) * x[:, 3], norm.cdf(0.1) ** 3 / 2),
    (lambda x: np.abs(x[:, 0]) < 0.2, 2 * norm.cdf(0.2) - 1),
]


def three_normals(t, x, rng):
    n = len(x)
    return np.column_stack([rng.normal(size=(n, 2)), rng.standard_normal(n), rng.random(n)])


def one_at_a_time(history, rng):
    return np.vstack([history, [*rng.normal(size=2), rng.standard_normal(), rng.random()]])


BATCHED = problem(advance=three_normals, initial=lambda n, rng: np.zeros((n, 4)))
HISTORY = stopenv.HistoryProblem(one_at_a_time, lambda history: 0, 1, dimension=4)


def means(source, rule, function, n):
    simulator, rng = Simulator(source), np.random.default_rng(0)
    children, weights = ByRow().inner(simulator, 1, simulator.initial(n, rng), n, rule, rng)
    values = function(children.reshape(len(children), -1)[:, -4:]).reshape(rule.inner_samples, n)
    return np.mean(values * (1 if weights is None else weights), axis=0)


@pytest.mark.parametrize(
    ("source", "rule", "n"),
    [
        (BATCHED, Quadrature(16, width=1.6), 30_000),
        (BATCHED, Quadrature(8, framed=3), 60_000),
        (BATCHED, Quadrature(26, framed=4), 20_000),
        (HISTORY, Quadrature(8, width=1.6), 1_500),
    ],
)
def test_no_rule_has_a_bias(source, rule, n):
    for function, mean in FUNCTIONS:
        assert_mean(means(source, rule, function, n), mean)


def test_each_rule_beats_the_plain_lattice_where_it_is_used():
    for rule, function in (
        (Quadrature.even(16, 1, False), lambda x: np.exp(x[:, 0] / 3)),
        (Quadrature.even(32, 3, True), lambda x: np.exp(x[:, :3].sum(axis=1) / 6)),
    ):
        source = (
            BATCHED
            if rule.framed
            else problem(advance=lambda t, x, rng: rng.normal(size=(len(x), 1)))
        )
        ours, plain = (
            means(source, r, function, 500) for r in (rule, Quadrature(rule.inner_samples))
        )
        assert ours.std() < plain.std() / 3


def test_frames_are_chosen_for_a_smooth_reward_alone():
    for barrier, smooth in ((None, True), (150, False)):
        simulator = Simulator(stopenv.make("MaxCall-v0", barrier=barrier, dividend=0).problem)
        assert (
            find_sampling_plan(simulator, plan(simulator, "low"), Seed(0), Workers()).smooth
            == smooth
        )


def test_a_problem_that_fails_on_extreme_draws_is_still_solved():
    def advance(t, x, rng):
        shock = rng.normal(size=x.shape)
        return shock + 0 * np.sqrt(6.5 + shock * (t == 1))

    value = 0.0
    for _ in range(9):
        value = value * norm.cdf(value) + norm.pdf(value)
    assert_brackets(stopenv.solve(problem(advance=advance, horizon=10), effort="low"), value)
