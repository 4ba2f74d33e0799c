"""The series and policy A', started from a martingale."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import found_envs
import stopenv
from helpers import assert_brackets, assert_mean, assert_near, play_by_hand, uniform_offers
from rare_problems import UNLIKE
from stopenv.core.budget.terms import Terms
from stopenv.expansion import Guarantee, Tree
from stopenv.expansion.fitted.martingale import Martingale, SeriesFeatures
from stopenv.expansion.nested.close_calls import CloseCalls, bands_of
from stopenv.expansion.nested.reduced import Reduced
from stopenv.harness.chunks import Chunk
from stopenv.harness.experiment import Experiment
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv_agents import ExpansionAgent
from trees import best_value, random_tree

CALL_OPTIMUM = 26.155


@given(st.integers(0, 10**6), st.integers(0, 4), st.sampled_from([0.1, 1.0, 30.0]))
def test_from_any_martingale_the_partial_sums_fall_to_the_optimum(seed, horizon, size):
    root, rng = random_tree(seed, horizon), np.random.default_rng(seed)
    tree = Tree(stopenv.ScenarioTree(root))
    reduced = tree.less_martingale_of([size * rng.normal(size=len(z)) for z in tree.rewards])
    excess = np.cumsum(reduced.terms(200)) - best_value(root)
    span = np.ptp(np.concatenate(reduced.rewards))
    assert (np.diff(excess) <= 1e-10).all()
    assert (excess >= -1e-10).all()
    assert (excess <= span / np.arange(1, 201) + 1e-10).all()  # Theorem 2


def badly_fitted(seed):
    """A tree, its exact series from a martingale of nonsense, and the same reduced problem."""
    root = random_tree(seed)
    problem = stopenv.ScenarioTree(root)
    nonsense = {t: lambda x, t=t: 0.5 + 0.4 * np.sin(40 * x[0] + t) for t in range(3)}
    features = SeriesFeatures(Simulator(problem), nonsense, SamplingPlan())
    tree, weights = Tree(problem), np.tile([1.0, -0.5, 0.7], (4, 1))
    exact = tree.less_martingale_of([weights[t] @ features.at(t, tree.states(t)) for t in range(4)])
    reduced = Reduced(Martingale(features, weights, -np.inf), inner_samples=8)
    return best_value(root), np.cumsum(exact.terms(3)), reduced


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1, 9])
def test_nested_estimates_approach_the_exact_sums_from_above(seed):
    _, exact, reduced = badly_fitted(seed)
    excess = []
    for inner in (1, 24):
        calls = CloseCalls(reduced, inner, np.full(4, 50.0), np.random.default_rng(seed))
        sums = np.cumsum(calls.along_fresh_paths(3, 40_000 // inner), axis=0)
        errors = sums.std(axis=1) / math.sqrt(sums.shape[1])
        assert_mean(sums[0], exact[0])
        assert (sums.mean(axis=1) >= exact - 3.5 * errors).all()
        excess.append(sums[1:].mean(axis=1) - exact[1:])
    assert (excess[1] <= excess[0] / 3 + 3 * errors[1:]).all()
    assert excess[0][1] > 0


@pytest.mark.parametrize("seed", [0, 1, 9])
@pytest.mark.parametrize("band", [0.0, 0.05, 0.3])
def test_a_wrong_band_never_breaks_the_bound(seed, band):
    optimum, _, reduced = badly_fitted(seed)
    calls = CloseCalls(reduced, 4, np.full(4, band), np.random.default_rng(seed))
    for sums in np.cumsum(calls.along_fresh_paths(4, 6_000), axis=0):
        assert sums.mean() + 3.5 * sums.std() / math.sqrt(len(sums)) >= optimum - 1e-12


@pytest.mark.parametrize("name", ["far put", "rare loss"])
def test_weighted_steps_have_the_law_of_weighted_paths(name):
    experiment = Experiment(UNLIKE[name][0](), 0, "low", None, Workers())
    martingale, sampling, rng = (
        experiment.martingale(),
        experiment.trainings.sampling(),
        np.random.default_rng(0),
    )
    assert sampling.has_rare_events
    poor = replace(martingale, weights=martingale.weights / 2)  # so that the law shows in the mean
    whole = (
        Chunk.drawn(experiment.process, Seed(1), range(30_000), sampling).measure(poor, 8).maxima[0]
    )
    reduced = Reduced(poor, 8)
    calls = CloseCalls(reduced, 2, bands_of(reduced, 50, rng), rng)
    assert_mean(calls.along_fresh_paths(1, 30_000)[0] - whole, 0)


@pytest.mark.long
def test_later_terms_and_nested_a_prime_mend_a_linear_fit():
    linear, nested = ExpansionAgent(hinges=0), ExpansionAgent(method="nested", hinges=0)
    result = stopenv.compare("MaxCall-v0", {"linear": linear, "nested": nested}, paths=4_000)
    gain = -result["linear"].difference.mean - 2 * result["linear"].difference.stderr
    assert gain > result["linear"].regret.mean / 2  # the bound on its loss, so at least the loss

    one, two, three = (stopenv.solve("MaxCall-v0", hinges=0, terms=k) for k in (1, 2, 3))
    assert two.gap < 2 / 3 * one.gap
    assert three.terms[2].value.mean < -3 * three.terms[2].value.stderr
    assert_brackets(three, CALL_OPTIMUM)
    assert three.upper.mean == pytest.approx(sum(term.value.mean for term in three.terms))
    assert three.upper.stderr == pytest.approx(math.hypot(*(t.value.stderr for t in three.terms)))
    assert three.lower == one.lower
    assert three.terms[2].paths < three.terms[0].paths


@pytest.mark.long
def test_by_default_only_terms_that_pay_are_taken():
    assert len(stopenv.solve("MaxCall-v0", hinges=0).terms) > 1
    assert len(stopenv.solve("Offers-v0", effort="low").terms) == 1


@pytest.mark.long
def test_the_command_line_shows_each_term(cli):
    problem = ("MaxCall-v0", "--set", "horizon=3", "--effort", "low")
    options = (*problem, "--terms", 3)
    assert "term 3" in cli("solve", *options).stdout
    terms = json.loads(cli("solve", *options, "--json").stdout)["terms"]
    assert terms == json.loads(cli("solve", *options, "--json", "--jobs", 1).stdout)["terms"]
    expanded = cli("expand", *problem, "--start", "fitted", "--depth", 3, "--json")
    assert json.loads(expanded.stdout)["terms"] == [term["value"] for term in terms]


def test_terms_keep_to_a_tolerance():
    solution = stopenv.solve("MaxCall-v0", tolerance=0.01, terms=3)
    assert len(solution.terms) == 3
    assert solution.upper.stderr <= 0.01
    assert_brackets(solution, CALL_OPTIMUM)


def test_a_term_over_the_budget_costs_nothing_that_was_found(monkeypatch):
    up_to = Terms.up_to
    monkeypatch.setattr(Terms, "up_to", lambda self, terms: up_to(self, terms, budget=400_000))
    with pytest.warns(stopenv.StopEnvWarning, match="series stops after"):
        solution = stopenv.solve("MaxCall-v0", effort="low", terms=30)
    assert 1 < len(solution.terms) < 30
    assert_brackets(solution, CALL_OPTIMUM)


@pytest.mark.long(but=["exact"])
@pytest.mark.parametrize("method", ["exact", "nested", "fitted"])
def test_expand_starts_from_zero_unless_asked(method):
    problem = stopenv.ScenarioTree(root := random_tree(0))
    zero, fitted = (
        stopenv.expand(problem, 2, method, effort="low", **start)
        for start in ({}, {"start": "fitted"})
    )
    assert_near(zero.terms[0], Tree(problem).terms(1)[0])
    assert zero.partial_sums[0].mean > best_value(root) + 0.01
    assert_near(fitted.partial_sums[1], best_value(root), rounding=1e-5)


class RarePrize(stopenv.Problem):
    """A prize that stays once it is won, and nothing else: a prophet gains nothing."""

    horizon = 3

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, state, rng):
        return np.maximum(state, rng.random(len(state)) < 1e-6)

    def reward(self, t, state):
        return 1 + 1e5 * state


@pytest.mark.parametrize("method", ["nested", "fitted"])
@pytest.mark.parametrize("start", ["zero", "fitted"])
def test_expand_weights_a_rare_prize(method, start):
    first = stopenv.expand(RarePrize, 2, method, start=start, effort="low").terms[0]
    assert_near(first, 1 + 1e5 * (1 - (1 - 1e-6) ** 3), rounding=2e-3)
    assert first.stderr < 0.05


@pytest.mark.long
def test_later_terms_on_an_ordinary_env():
    solution = stopenv.solve(found_envs.UniformOffers, effort="low", terms=2, hinges=0)
    assert len(solution.terms) == 2
    assert_brackets(solution, uniform_offers(3))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stopenv.solve("Offers-v0", terms=0), "terms"),
        (lambda: stopenv.solve(found_envs.OfferLists, terms=2), "later term looks ahead"),
        (lambda: stopenv.expand("Offers-v0", start="fit"), "start"),
        (
            lambda: stopenv.expand(
                "Offers-v0", method="nested", start="fitted", guarantee=Guarantee(0.5)
            ),
            "start='zero'",
        ),
        (lambda: ExpansionAgent(start="fitted"), "method='nested'"),
        (lambda: ExpansionAgent(method="nested", start="fitted", epsilon=0.5), "starts from zero"),
        (lambda: ExpansionAgent(method="nested", start="zero", hinges=3), "leave out hinges"),
    ],
)
def test_what_cannot_be_done_is_refused(call, words):
    with pytest.raises(stopenv.StopEnvError, match=words):
        call()


@pytest.mark.long(but=["settings2"])
@pytest.mark.parametrize("settings", [{}, {"depth": 3, "inner": 8}, {"threshold": 0.5}])
def test_the_nested_agent_is_stored_and_played(settings, tmp_path):
    env = stopenv.make("MaxCall-v0", assets=2)
    agent = ExpansionAgent(method="nested", start="fitted", hinges=0, **settings)
    agent.fit(env, effort="low").save(tmp_path / "policy")
    loaded = stopenv.load(tmp_path / "policy")
    before, after = (stopenv.evaluate(env, a, effort="low", paths=600) for a in (agent, loaded))
    assert (before.value, before.look_ahead_steps) == (after.value, after.look_ahead_steps)
    assert before.look_ahead_steps > 0
    assert before.regret.mean < 0.02 * before.value.mean
    assert_mean(play_by_hand(env, loaded.controller(), steps=800), before.value.mean)


def test_a_threshold_alone_keeps_the_start_at_zero():
    agents = {
        str(start): ExpansionAgent(method="nested", threshold=0.05, inner=8, start=start)
        for start in (None, "zero", "fitted")
    }
    result = stopenv.compare(stopenv.make("Offers-v0", draws=5), agents, effort="low", paths=500)
    assert result["None"].value == result["zero"].value != result["fitted"].value


@pytest.mark.long
def test_an_exact_fit_leaves_nothing_to_look_ahead_for():
    score = stopenv.evaluate("Secretary-v0", "expansion-nested", effort="low")
    assert score.look_ahead_steps == 0
    assert score.regret.mean < 1e-9
