import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stopenv
from helpers import ROOT, assert_near
from stopenv import ScenarioTree
from stopenv.expansion import Tree, optimum
from stopenv.expansion.exact.induction import layers
from stopenv.expansion.nested.guarantee import Rescaled
from stopenv.plugins.addresses import load
from stopenv.problems.simulator import Simulator
from trees import best_value, capped, expected, less_expected, random_tree

trees = st.builds(random_tree, st.integers(0, 10**6), st.integers(0, 4))
heavy = st.builds(random_tree, st.integers(0, 10**6), high=st.just(100.0), power=st.just(6))
depths = st.integers(1, 12)
TINY = 1e-12


def starting(listed):
    chain = stopenv.MarkovChain(np.eye(3), np.arange(3), 2)
    chain.starts = lambda: listed
    return chain


def best_on(tree, process):
    values = process[-1]
    for t in reversed(range(len(process) - 1)):
        continuation = np.bincount(tree.parents[t + 1], tree.chances[t + 1] * values)
        values = np.maximum(process[t], continuation)
    return values @ tree.chances[0]


@given(trees)
def test_terms_and_optimum_match_the_recursive_oracle(root):
    assert optimum(ScenarioTree(root)) == pytest.approx(best_value(root), abs=TINY)
    for term in Tree(ScenarioTree(root)).terms(4):
        assert term == pytest.approx(expected(root), abs=TINY)
        root = less_expected(root)


@given(trees, depths)
def test_theorem_2(root, k):
    assert -TINY <= Tree(ScenarioTree(root)).terms(k).sum() - best_value(root) <= 1 / k


@given(trees, depths)
def test_lemma_1(root, k):
    tree = Tree(ScenarioTree(root))
    rest = tree.z(k + 1)
    assert tree.terms(k).sum() + best_on(tree, rest) == pytest.approx(best_value(root), abs=TINY)
    for now, deeper in zip(rest, tree.z(k + 2), strict=True):
        assert (now <= deeper + TINY).all()
        assert (deeper <= TINY).all()


@given(trees, st.integers(2, 12))
def test_lemma_2(root, k):
    tree, highest = Tree(ScenarioTree(root)), np.array([-np.inf])
    for parents, z in zip(tree.parents, tree.z(k), strict=True):
        highest = np.maximum(highest[parents], z)
    assert (highest <= TINY).all()
    assert (-highest <= 1 / (k - 1) + TINY).all()


@given(trees, st.integers(2, 12), st.integers(0, 99))
def test_lemma_5(root, k, seed):
    tree, rng = Tree(ScenarioTree(root)), np.random.default_rng(seed)
    policy = [rng.random(len(rewards)) < 0.4 for rewards in tree.rewards]
    shifted = tree.value(policy, tree.z(k)) + tree.terms(k - 1).sum()
    assert tree.value(policy) == pytest.approx(shifted, abs=TINY)


@given(trees, st.integers(1, 60))
def test_corollary_1(root, k):
    tree = Tree(ScenarioTree(root))
    assert -TINY <= best_value(root) - tree.value(tree.policy(k)) <= 1 / k


@given(heavy, st.floats(0.1, 200))
def test_lemma_ec5(root, level):
    truncated = optimum(ScenarioTree(capped(root, level)))
    bound = np.sqrt(expected(root, power=2) * expected(root) / level)
    assert -TINY <= optimum(ScenarioTree(root)) - truncated <= bound
    problem, nodes = ScenarioTree(root), np.arange(4)
    unit = Rescaled(problem, 0, level, truncate=True).reward(0, nodes)
    np.testing.assert_allclose(level * unit, ScenarioTree(capped(root, level)).reward(0, nodes))


@given(heavy)
def test_lemma_ec6(root):
    first = Tree(ScenarioTree(root)).terms(1)[0]
    assert optimum(ScenarioTree(root)) >= 4 / 27 * first**3 / expected(root, power=2)


@pytest.mark.parametrize("k", [1, 4, 30])
def test_the_hard_instance(cli, k):
    arguments = ("HardInstance-v0", "--set", f"k={k}", "--depth", 40, "--method", "exact", "--json")
    result, p = json.loads(cli("expand", *arguments).stdout), 1 / (k + 1)
    excess = [total["mean"] - (1 - p) for total in result["partial_sums"]]
    np.testing.assert_allclose(excess, p * (1 - p) ** np.arange(1, 41), rtol=0, atol=1e-12)


def test_equal_states_merge_so_long_horizons_are_exact():
    class Long(load(f"{ROOT}/examples/three_methods.py:BinomialPut")):
        horizon = 500
        up, growth = np.exp(0.2 / 500**0.5), np.exp(0.06 / 500)

    assert len(layers(Simulator(Long()))[-1].rewards) < 600
    assert optimum(Long) == pytest.approx(2.3196, abs=1e-3)  # the American put
    with pytest.raises(stopenv.StopEnvError, match="every history"):
        Tree(Long)


def test_the_exact_agent_on_a_markov_chain():
    rng = np.random.default_rng(0)
    matrix, rewards = rng.dirichlet(np.full(8, 0.3), 8), rng.normal(size=8)
    chain = stopenv.MarkovChain(matrix, rewards, 12, start=np.full(8, 1 / 8), discount=0.9)
    value = rewards
    for _ in range(12):
        value = np.maximum(rewards, 0.9 * matrix @ value)
    assert optimum(chain) == pytest.approx(value.mean(), abs=TINY)
    assert_near(stopenv.evaluate(chain, "exact", effort="low").value, value.mean())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: optimum("Offers-v0"), "FiniteProblem"),
        (lambda: stopenv.MarkovChain([[0.5, 0.4], [0, 1]], [0, 1], 3), "sum to 0.9"),
        (lambda: stopenv.MarkovChain([[1]], [0, 1], 3), "rewards"),
        (lambda: stopenv.solve(starting(([1.0], [0]))), "numpy array"),
        (lambda: optimum(starting(([0.5, 0.5], np.arange(3)))), "one row for each"),
        (lambda: ScenarioTree({"reward": 1, "kids": []}), "A node is"),
    ],
)
def test_clear_errors(call, words):
    with pytest.raises(stopenv.StopEnvError, match=words):
        call()


def test_a_tree_says_what_a_policy_and_a_date_are():
    tree = Tree(stopenv.make("HardInstance-v0"))
    for wrong in (3, tree.z(2)):
        with pytest.raises(stopenv.StopEnvError, match=r"tree\.policy\(k\)"):
            tree.value(wrong)
    with pytest.raises(stopenv.StopEnvError, match="t must be"):
        tree.states(99)
