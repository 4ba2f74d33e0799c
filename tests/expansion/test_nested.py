import json
import threading
from fractions import Fraction

import numpy as np
import pytest

import stopenv
from helpers import assert_mean, assert_near, uniform_offers
from stopenv import ScenarioTree
from stopenv.expansion import Guarantee, Tree, estimate_z, simulator_calls
from stopenv.expansion.nested import schedule
from stopenv.expansion.nested.guarantee import Shifted, to_unit
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv_agents import ExpansionAgent
from trees import best_value, expected, less_expected, random_tree

TREE = random_tree(183)  # the reward depends on the whole path
CHAIN = stopenv.MarkovChain([[0.5, 0.3, 0.2], [0.3, 0.3, 0.4], [0.6, 0.2, 0.2]], [0.3, 0, 1], 3)


class Counted(ScenarioTree):
    calls, lock = 0, threading.Lock()

    def advance(self, t, state, rng):
        with self.lock:
            self.calls += len(state)
        return super().advance(t, state, rng)


def calls_of(problem, run):
    """The result of `run`, and its calls less those of timing and checking the simulator."""
    run(True)
    overhead, problem.calls = problem.calls, 0
    return run(False), problem.calls - overhead


@pytest.mark.long(but=["problem1"])
@pytest.mark.parametrize("problem", [ScenarioTree(TREE), CHAIN])
def test_nested_sums_approach_the_exact_ones_from_above(problem):
    exact = stopenv.expand(problem, 3, "exact")
    errors = []
    for inner in (2, 32):
        nested = stopenv.expand(problem, 3, "nested", inner=inner, paths=4000)
        for estimate in nested.partial_sums:
            assert estimate.mean > exact.optimum - 3 * estimate.stderr
        errors.append(abs(nested.partial_sums[-1].mean - exact.partial_sums[-1].mean))
    assert errors[1] < errors[0]
    for estimate, truth in zip(nested.partial_sums, exact.partial_sums, strict=True):
        assert_near(estimate, truth.mean)


@pytest.mark.long(but=["0]"])
@pytest.mark.parametrize("seed", range(6))
def test_two_inner_samples_still_give_an_upper_bound(seed):
    root = random_tree(seed)
    series = stopenv.expand(ScenarioTree(root), 6, "nested", inner=2, paths=3000)
    assert all(
        total.mean > best_value(root) - 3 * total.stderr - 1e-12 for total in series.partial_sums
    )


def test_fitted_sums_fall_from_the_prophets_value_to_the_optimum():
    sums = stopenv.expand(stopenv.make("Offers-v0", draws=10), 40, effort="low").partial_sums
    assert_near(sums[0], 10 / 11)
    assert sums[0].mean > sums[2].mean > sums[9].mean
    assert -3 * sums[-1].stderr < sums[-1].mean - uniform_offers(10) < 0.002


@pytest.mark.parametrize("through", ["predict", "act"])
def test_nested_decisions_are_the_exact_ones_but_for_close_calls(through):
    problem = ScenarioTree(TREE)
    tree, env = Tree(problem), stopenv.make(problem)
    z = {node: v for t in range(4) for node, v in zip(tree.states(t), tree.z(3)[t], strict=True)}
    agent = ExpansionAgent(method="nested", depth=3, inner=64, threshold=0.15).fit(env)
    taken = []
    for episode in range(25):
        observation = env.reset(seed=episode)[0]
        for _ in range(3):
            action = agent.act(env, seed=0) if through == "act" else agent.predict(observation)[0]
            if abs(z[observation[2]] + 0.15) > 0.03:
                assert action == (-z[observation[2]] <= 0.15)
                taken.append(action)
            observation = env.step(0)[0]
    assert 0 < sum(taken) < len(taken)


def test_b2_with_the_papers_sizes_meets_its_guarantee_and_its_count():
    problem = Counted(TREE)
    env, tree = stopenv.make(problem), Tree(problem)
    env.reset(seed=0)
    truth = tree.z(2)[1][tree.states(1) == env.step(0)[0][2]]
    guarantee = Guarantee(0.2, 0.1, reward_range=(0, 1))
    estimate_z(env, 1)  # times the simulator
    problem.calls = 0
    estimates = estimate_z(env, 2, guarantee=guarantee, replicates=100)
    assert np.mean(np.abs(estimates - truth) <= 0.2) >= 0.9
    assert np.abs(estimates - truth).max() < 0.02  # Hoeffding is far from tight here
    # ceil(8 log 20) trials of N(0.05, 1/16) inner samples of two steps
    assert simulator_calls(env, 2, guarantee=guarantee) == 24 * 694 * 2 == problem.calls / 100


def test_plain_counts_are_exact():
    problem = Counted(TREE)
    series, calls = calls_of(
        problem, lambda dry: stopenv.expand(problem, 4, "nested", inner=3, paths=50, count_only=dry)
    )
    assert series.calls == calls
    env = stopenv.make(problem)
    env.reset(seed=0)
    env.step(0)
    estimate_z(env, 2)  # the first use also probes the problem
    problem.calls = 0
    estimate_z(env, 3, inner=4, replicates=20)
    assert problem.calls == 20 * simulator_calls(env, 3, inner=4)


@pytest.fixture
def small_samples(monkeypatch):
    """A and A' cannot be run at the paper's sizes, so their wiring is tested at tiny ones."""
    monkeypatch.setattr(schedule, "hoeffding", lambda epsilon, eta: 200 if eta == 1 / 8 else 6)
    monkeypatch.setattr(schedule, "repetitions", lambda delta: 1 if delta <= 1 / 8 else 3)


def test_algorithm_a_as_written(small_samples):
    root = random_tree(5, horizon=2, low=-5, high=5)
    problem, guarantee = Counted(root), Guarantee(0.7, 0.9, reward_range=(-5, 5))
    series, calls = calls_of(
        problem,
        lambda dry: stopenv.expand(problem, None, "nested", guarantee=guarantee, count_only=dry),
    )
    assert (series.depth, series.calls) == (3, calls)
    assert series.partial_sums[-1].mean == pytest.approx(Tree(problem).terms(3).sum(), abs=0.3)


def test_algorithm_a_prime_as_written(monkeypatch):
    monkeypatch.setattr(schedule, "hoeffding", lambda epsilon, eta: 1)
    monkeypatch.setattr(schedule, "repetitions", lambda delta: 1)
    for now, later, date in ((0.0, 1.0, 1), (1.0, 0.0, 0)):
        problem = ScenarioTree({"reward": now, "children": [(1, {"reward": later})]})
        agent = ExpansionAgent(method="nested", epsilon=0.9, reward_range=(0, 1))
        score = stopenv.compare(problem, [agent], effort="low", paths=8).agents[0]
        assert score.stopping_date.mean == date


def test_truncation_follows_the_proof_of_theorem_5():
    simulator = Simulator(stopenv.make("Offers-v0", distribution="exponential", draws=1).problem)
    unit = to_unit(simulator, Guarantee(0.5, moments=(1, 2)), Seed(0))
    assert unit.span == 13.5**2 * 8 * 4
    assert unit.epsilon == Fraction(1, 27**3 * 16)
    with pytest.warns(stopenv.StopEnvWarning, match="voids the guarantee"):
        assert to_unit(simulator, Guarantee(0.5), Seed(0)).span == pytest.approx(unit.span, rel=0.1)


def test_the_shift_of_ec6():
    root = random_tree(3, low=-4, high=1)
    assert best_value(less_expected(root, min)) + expected(root, min) == pytest.approx(
        best_value(root)
    )
    shifted = Simulator(Shifted(Simulator(ScenarioTree(root)), 5))
    rewards = shifted.observations(4000, np.random.default_rng(0))[..., 1]
    assert_mean(rewards[0], less_expected(root, min)["reward"])
    problem = Counted(root)
    with pytest.warns(stopenv.StopEnvWarning, match="voids the guarantee"):
        unit = to_unit(Simulator(problem), Guarantee(0.5, shift_paths=5), Seed(0))
    problem.calls = 0
    unit.process.path(1, np.random.default_rng(0))
    assert problem.calls == unit.count._oracle(-1)


@pytest.mark.parametrize(
    "arguments",
    [
        "expand Offers-v0 --epsilon 0.1 --reward-range 0,1",
        "expand MaxCall-v0 --epsilon 0.1 --moments 37,2000",
        "expand Bermudan-v0 --method nested --depth 9",
        "expand Offers-v0 --method nested --budget 10",
        "evaluate Offers-v0 --agent expansion-nested --agent-set depth=9 --agent-set start=zero",
        "evaluate Offers-v0 --agent expansion-nested --agent-set epsilon=0.5 --effort low",
    ],
)
@pytest.mark.filterwarnings("ignore::stopenv.StopEnvWarning")
def test_a_run_over_the_budget_is_refused(cli, arguments):
    result = cli(*arguments.split())
    assert result.returncode == 2
    assert "simulator calls" in result.stderr
    assert "fitted method" in result.stderr


def test_the_count_and_the_plot(cli, tmp_path):
    counted = cli("expand", "HardInstance-v0", "--count", "--paths", 10, "--inner", 4, "--json")
    assert json.loads(counted.stdout)["calls"] == 10 * (1 + 4)
    cli("expand", "HardInstance-v0", "--method", "exact", "--plot", tmp_path / "series.png")
    assert (tmp_path / "series.png").read_bytes().startswith(b"\x89PNG")


def test_the_nested_agent_on_ten_offers():
    result = stopenv.compare(stopenv.make("Offers-v0", draws=10), "expansion-nested,first,last")
    value = result["expansion-nested"].value
    assert 0.84 <= value.mean <= uniform_offers(10) + 3 * value.stderr
    assert max(result["first"].value.mean, result["last"].value.mean) < 0.51


def test_the_papers_threshold_is_too_loose_at_depth_two():
    agent = ExpansionAgent(method="nested", threshold="paper", reward_range=(0, 1), inner=2)
    assert stopenv.compare(CHAIN, [agent], effort="low").agents[0].stopping_date.mean == 0


def test_jobs_change_no_nested_number():
    one, three = (
        stopenv.expand(CHAIN, 3, "nested", paths=300, jobs=jobs, inner=8) for jobs in (1, 3)
    )
    assert one == three
