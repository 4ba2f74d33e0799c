"""The Bellman step and the pathwise dual, each alone and exactly, on small trees."""

from functools import cache
from itertools import combinations, product

import numpy as np
import pytest

import stopenv
from stopenv.core import bellman, dual
from stopenv.core.scoring import Played
from stopenv.expansion.fitted.martingale import Martingale, features_of
from stopenv.problems.rights import Rights, edges_of
from stopenv.problems.simulator import Simulator
from stopenv.sampling.importance.plan import SamplingPlan

HORIZON, BRANCHES = 4, 3
# Rights, refraction and at_least; None is one stop.
CONSTRAINTS = [None, (1, 1, 0), (2, 1, 0), (2, 2, 1), (3, 1, 3), (2, 3, 2), (5, 2, 1)]


class Tree(stopenv.FiniteProblem):
    """A state is a node's number within its date. Its children are the next three after 3 * it."""

    horizon = HORIZON

    def __init__(self, seed, terms):
        rng = np.random.default_rng(seed)
        self.count, self.apart, self.owed = terms or (1, 1, 1)
        self.count = min(self.count, HORIZON // self.apart + 1)  # no more uses fit
        sizes = BRANCHES ** np.arange(HORIZON + 1)
        self.rewards = [rng.normal(0.3, 1, size) for size in sizes]
        self.chances = [rng.dirichlet(np.ones(BRANCHES), size) for size in sizes]
        self.open = [rng.random(size) < (1 if self.owed > 1 else 0.8) for size in sizes]
        self.open[-1][:] = True
        self.value = cache(self._value)
        self.simulator = Simulator(stopenv.MultipleStopping(self, *terms) if terms else self)

    def starts(self):
        return [1.0], np.zeros(1, int)

    def transitions(self, t, node):
        return [(self.chances[t][node, k], BRANCHES * node + k) for k in range(BRANCHES)]

    def reward(self, t, node):
        return self.rewards[t][node]

    def may_stop(self, t, node):
        return self.open[t][node]

    def _value(self, t, node, used, wait):
        """By recursion on the rights used and the dates to wait."""
        if t > HORIZON or used == self.count:
            return 0.0 if used >= self.owed else -np.inf
        keep = self.waiting(t, node, used, max(wait - 1, 0))
        if wait or not self.open[t][node]:
            return keep
        return max(keep, self.rewards[t][node] + self.waiting(t, node, used + 1, self.apart - 1))

    def waiting(self, t, node, used, wait):
        later = [self.value(t + 1, BRANCHES * node + k, used, wait) for k in range(BRANCHES)]
        return float(self.chances[t][node] @ later)

    def modes(self):
        """The rights used and the dates to wait, in the order of the product's modes."""
        rights = self.simulator.rights
        return [divmod(mode, rights.levels)[::-1] for mode in range(rights.modes)]

    def features_of_the_value(self):
        """With the true continuation value in place of a fit. No policy enters a lost mode."""

        def table(t, inputs):
            nodes = inputs[1].astype(int)
            values = [[self.waiting(t, node, *mode) for node in nodes] for mode in self.modes()]
            return np.maximum(values, -1e3)

        fits = {t: lambda inputs, t=t: table(t, inputs) for t in range(HORIZON)}
        return features_of(self.simulator, fits, SamplingPlan())

    def paths(self):
        """Every path, with its chance."""
        path = [
            np.arange(BRANCHES**HORIZON) // BRANCHES ** (HORIZON - t) for t in range(HORIZON + 1)
        ]
        steps = [self.chances[t][path[t], path[t + 1] % BRANCHES] for t in range(HORIZON)]
        return path, np.prod(steps, axis=0)

    def schedules(self):
        for uses in range(self.owed, self.count + 1):
            for dates in combinations(range(HORIZON + 1), uses):
                if (np.diff(dates) >= self.apart).all():
                    yield dates

    def paid(self, dates, increments):
        """The increments, (dates, modes, n), of the modes that a schedule is in."""
        total, modes = 0.0, self.modes()
        for t in range(HORIZON + 1):
            before = [date for date in dates if date < t]
            mode = len(before), max(before[-1] + self.apart - t, 0) if before else 0
            total = total + (increments[t, modes.index(mode)] if mode in modes else 0)
        return total


TREES = pytest.mark.parametrize(("seed", "terms"), list(product(range(3), CONSTRAINTS)))


@TREES
def test_a_bellman_step_gives_the_true_continuation_value(seed, terms):
    tree, rng = Tree(seed, terms), np.random.default_rng(0)
    features = tree.features_of_the_value()
    for t in range(HORIZON):
        nodes = np.arange(BRANCHES**t)
        found = features.expected(t + 1, nodes, len(nodes), BRANCHES, rng)
        truth = np.array(
            [[tree.waiting(t, node, *mode) for node in nodes] for mode in tree.modes()]
        )
        feasible = np.isfinite(truth)
        assert feasible[0].all() or t >= HORIZON - tree.apart * (tree.owed - 1)
        np.testing.assert_allclose(found[: len(truth)][feasible], truth[feasible], atol=1e-12)


def test_the_bellman_kernel_weights_its_samples_from_their_origin():
    rng = np.random.default_rng(0)
    rewards, weights = rng.random((5, 4)), rng.random((5, 4))
    later, origins = rng.normal(size=(2, 5, 4)), rng.normal(size=(2, 4))
    values = np.maximum(later, [rewards + later[1], rewards])
    weighted = origins + np.mean(weights * (values - origins[:, None]), axis=1)
    edges = edges_of(Rights(9, 2, 1, 0, (9, 8)), 0)
    step = *edges, rewards.reshape(1, -1), later.reshape(2, -1)
    none = bellman.UNWEIGHTED
    np.testing.assert_allclose(bellman.mean_values(*step, 5, weights, origins), weighted)
    np.testing.assert_allclose(bellman.mean_values(*step, 5, none, none), values.mean(1))


@TREES
def test_the_best_actions_earn_the_values(seed, terms):
    graph, rng = Tree(seed, terms).simulator.graph, np.random.default_rng(seed)
    rewards, later = rng.normal(size=(1, 50)), rng.normal(size=(graph.modes, 50))
    modes = bellman.every_mode(graph.modes)
    for edges in map(graph.edges, range(HORIZON + 1)):
        actions, margins = bellman.decide(*edges, rewards, later, modes, 0.0)
        np.testing.assert_array_equal(actions > 0, margins > 0)
        earned = bellman.follow(*edges[:2], rewards, later, modes, actions)
        np.testing.assert_allclose(earned, bellman.values(*edges, rewards, later))


@TREES
def test_the_dual_is_the_best_schedule_in_hindsight(seed, terms):
    tree, rng = Tree(seed, terms), np.random.default_rng(seed)
    graph, n = tree.simulator.graph, 50
    rewards = np.where(rng.random((HORIZON + 1, n)) < 0.2, -np.inf, rng.random((HORIZON + 1, n)))
    increments = rng.normal(size=(HORIZON + 1, graph.modes, n))
    totals = []
    for dates in tree.schedules():
        paid = tree.paid(dates, increments)
        totals.append(rewards[list(dates)].sum(axis=0) - paid)
        uses = np.array([*dates, *[HORIZON + 1] * (graph.most_uses - len(dates))])
        played = Played.stopped_at(graph, np.tile(uses[:, None], n), np.zeros(n))
        np.testing.assert_allclose(dual.control(played.modes, increments), paid)
    np.testing.assert_allclose(
        dual.maxima(graph, rewards[:, None], increments)[0], np.max(totals, 0)
    )


@TREES
@pytest.mark.parametrize("weighted", [False, True])
def test_under_the_values_own_martingale_every_path_gives_the_optimum(seed, terms, weighted):
    tree, rng = Tree(seed, terms), np.random.default_rng(seed)
    path, graph = tree.paths()[0], tree.simulator.graph
    weights = rng.uniform(0.1, 2, (HORIZON + 1, len(path[0]))) if weighted else None
    steps = Martingale(tree.features_of_the_value()).increments(path, 3, rng, weights)
    rewards = np.array([graph.rewards(*step) for step in enumerate(path)])
    maxima = dual.maxima(graph, rewards * (weights[:, None] if weighted else 1), steps)[0]
    np.testing.assert_allclose(maxima, tree.value(0, 0, 0, 0), atol=1e-9)


@TREES
def test_under_any_fit_the_dual_is_an_upper_bound_and_the_control_has_mean_zero(seed, terms):
    tree, rng = Tree(seed, terms), np.random.default_rng(seed)
    (path, chances), graph = tree.paths(), tree.simulator.graph
    wrong = rng.normal(size=(HORIZON, graph.modes, len(chances)))
    fits = {t: lambda inputs, t=t: wrong[t][:, inputs[1].astype(int)] for t in range(HORIZON)}
    weights = None if terms else rng.normal(size=(HORIZON + 1, 3))
    martingale = Martingale(features_of(tree.simulator, fits, SamplingPlan()), weights)
    steps = martingale.increments(path, BRANCHES, rng, None)
    np.testing.assert_allclose(steps @ chances, 0, atol=1e-12)
    rewards = np.array([graph.rewards(*step) for step in enumerate(path)])
    assert dual.maxima(graph, rewards, steps)[0] @ chances > tree.value(0, 0, 0, 0)
