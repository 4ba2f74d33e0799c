"""The oracle agrees with closed forms, with brute force and with values found in other ways."""

import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from generated.cases import case
from generated.grids import Grid
from generated.laws import Cliff, Law, Rare, Rights
from generated.motions import Chain, Coin, Deck, Noise, Walk
from generated.oracle import Induction, Optimum
from helpers import ROOT

NORMAL, TOSS = Walk(Noise("normal")), Walk(Noise("binomial", (1, 0.5)), 1, -1, 2)
UNIFORM = Walk(Noise("uniform"), memory=0)
CALL = Law(10, NORMAL, shape="call", discount=0.9)

KNOWN = {
    "0.6166": replace(CALL, floor=-1.005),
    "0.7256": CALL,
    "0.8642": Law(16, UNIFORM, scattered=True, rare=Rare(1e-4, -2_000, date=7)),
    "0.8944": Law(16, TOSS, shape="call", discount=0.95, rare=Rare(1e-6, -2e5, date=6)),
    "5.2923": Law(12, NORMAL, shape="square", discount=0.99, rare=Rare(1e-6, -2e6, beyond=7.005)),
    "10000.0587": Law(16, NORMAL, opens=16, cliff=Cliff(-18.005, -3e5), scale=0.1, offset=10000.16),
    "2.6245": Law(52, Deck(26, 26)),
    "0.390": Law(
        30, Walk(Noise("normal"), 1, 0.05, 0.02), floor=-0.1, limit=(0.5, 0.05), salvage=0
    ),
}


def assert_is(law, exact):
    optimum = Optimum(law)
    assert abs(optimum.value - exact) <= optimum.error
    assert optimum.error < 1e-6 * law.deviation()


@pytest.mark.parametrize("digits", KNOWN)
def test_known_values(digits):
    assert f"{Optimum(KNOWN[digits]).value:.{len(digits.partition('.')[2])}f}" == digits


# For each law of an offer, its mean, and the mean of the greater of an offer and v.
OFFERS = {
    Noise("uniform"): (0.5, lambda v: (1 + v * v) / 2),
    Noise("exponential"): (1, lambda v: v + np.exp(-v)),
    Noise("normal"): (0, lambda v: v * stats.norm.cdf(v) + stats.norm.pdf(v)),
    Noise("pareto", (3.5,)): (0.4, lambda v: v + (1 + v) ** -2.5 / 2.5),
    Noise("student", (3,)): (
        0,
        lambda v: v * stats.t.cdf(v, 3) + (3 + v * v) / 2 * stats.t.pdf(v, 3),
    ),
    Noise("lognormal", (1,)): (
        np.exp(0.5),
        lambda v: v * stats.norm.cdf(np.log(v)) + np.exp(0.5) * stats.norm.sf(np.log(v) - 1),
    ),
    Noise("geometric", (0.6,)): (1 / 0.6, lambda v: v + 0.4 ** (v // 1) * (1 / 0.6 - v % 1)),
}


@pytest.mark.parametrize("noise", OFFERS, ids=str)
def test_offers_follow_their_recursion(noise):
    value, better = OFFERS[noise]
    for _ in range(9):
        value = better(value)
    assert_is(Law(9, Walk(noise, memory=0), scattered=True), value)


def test_a_submartingale_is_held_to_the_horizon():
    assert_is(Law(9, NORMAL, shape="call"), 3 / np.sqrt(2 * np.pi))
    assert_is(Law(9, NORMAL, shape="square", scattered=True), 5)
    assert_is(Law(6, Walk(Noise("student", (4,)), drift=0.1)), 0.6)
    assert_is(Law(6, Walk(Noise("lognormal", (0.3,)))), 6 * np.exp(0.045))
    assert_is(Law(8, Walk(Noise("poisson", (1.5,)), drift=-1), income=(0.25, 0)), 6)


def test_an_autoregression_that_stops_at_the_horizon():
    mean, deviation = 0.1 * (1 - 0.6**7) / 0.4, np.sqrt((1 - 0.36**7) / 0.64)
    law = Law(7, Walk(Noise("normal"), 0.6, 0.1), shape="digital", strike=0.75, opens=7)
    assert_is(law, stats.norm.sf(0.75, mean, deviation))


def test_a_hazard_discounts():
    hazard = replace(CALL, discount=1, floor=-40, hazard=0.1)
    assert_is(hazard, Optimum(CALL).value)


def test_a_coin_is_a_mixture_of_two_walks():
    law = Law(9, Coin((0.3, 0.8)), shape="call", opens=9)
    heads = np.arange(10)
    means = [stats.binom.pmf(heads, 9, p) @ np.maximum(2 * heads - 9, 0) for p in (0.3, 0.8)]
    assert_is(law, np.mean(means))


def test_a_deck_is_dealt_without_replacement():
    assert_is(Law(4, Deck(2, 2)), 2 / 3)
    highs = np.arange(7)
    mean = stats.hypergeom.pmf(highs, 9, 5, 6) @ np.maximum(2 * highs - 6, 0)
    assert_is(Law(6, Deck(5, 4), shape="call", opens=6), mean)


@pytest.mark.parametrize("rights", [Rights(2), Rights(3, 2), Rights(3, 2, 2), Rights(3, 3, 3)])
def test_rights_on_a_known_path_take_the_best_schedule(rights):
    cycle = Chain(tuple(map(tuple, np.roll(np.eye(5), 2, axis=1))))
    law = Law(8, cycle, strike=2.5, discount=0.9, cost=0.12, opens=1, rights=rights)
    totals = [
        sum(0.9**t * (2 * t % 5 - 2.5) - 0.12 * t for t in dates)
        for count in range(rights.at_least, rights.count + 1)
        for dates in itertools.combinations(range(1, 9), count)
        if (np.diff(dates) >= rights.refraction).all()
    ]
    assert_is(law, max(totals))


def test_the_value_of_a_threshold():
    value = 0.5
    for _ in range(5):
        value = 0.3 * value + 0.7 * 0.65
    policy = Induction(Law(5, UNIFORM, scattered=True), lambda t, x, struck, left: x > 0.3)
    assert policy.value == pytest.approx(value, abs=1e-7)


@pytest.mark.long
def test_the_error_is_far_under_any_interval():
    for seed in range(0, 140, 7):
        law = case(seed).law
        # A hidden limit has the largest error, but also intervals that are over 1% wide.
        most = 1e-4 if case(seed).style.hidden == "limit" else 1e-6
        assert Optimum(law).error < most * law.deviation(), seed


@pytest.mark.long
def test_the_error_allows_for_the_kink_of_a_limit(monkeypatch):
    laws = [replace(KNOWN["0.390"], horizon=16, limit=(0.4, width)) for width in (0.04, 0.08)]
    optima, edges = [*map(Optimum, laws)], Grid._edges

    def narrower(grid, t):
        usual = edges(grid, t)
        return np.linspace(usual[0], usual[-1], 4 * len(usual))

    monkeypatch.setattr(Grid, "_edges", narrower)
    for law, optimum in zip(laws, optima, strict=True):
        assert abs(Induction(law, fine=True).value - optimum.value) < optimum.error / 3


def test_the_oracle_imports_no_stopenv():
    code = "import sys, generated.oracle, generated.laws; sys.exit('stopenv' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tests", check=True)
