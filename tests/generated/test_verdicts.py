"""Each check of a verdict passes what is right, and catches what is wrong."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import stopenv
from generated.cases import Case
from generated.laws import Law, Rare, Rights
from generated.motions import Noise, Walk
from generated.oracle import Optimum
from generated.playing import Worth, controller_fault, worths
from generated.verdicts import Verdict, judge_bracket, judge_policy
from generated.writings import Style

LAW = Law(6, Walk(Noise("normal")), floor=-1, shape="call", discount=0.9, rare=Rare(1e-6, -1e4))


class Threshold:
    """Stops on a reward above one level by `predict`, and above another by its controller."""

    def __init__(self, predicted, played=None):
        self.predicted, self.played = predicted, played or predicted

    def predict(self, observations):
        return (observations[:, 1] > self.predicted).astype(int), None

    def controller(self):
        return SimpleNamespace(reset=list, act=lambda seen, reward: int(seen[1] > self.played))


def verdict():
    return Verdict(0, "", optimum=1.0, error=1e-3, deviation=2.0)


@pytest.mark.parametrize(
    ("interval", "warnings", "side", "is_silent"),
    [
        ((0.9, 1.1), [], None, False),
        ((1.0005, 1.0006), [], None, False),  # within the oracle's error
        ((1.1, 1.3), [], "above", False),
        ((0.7, 0.8), [], "below", True),
        ((0.7, 0.8), ["A few paths carry the estimate."], "below", False),
    ],
)
def test_a_miss(interval, warnings, side, is_silent):
    run, judged = SimpleNamespace(warnings=warnings), verdict()
    judge_bracket(judged, SimpleNamespace(interval=interval, run=run, upper=None, upper_kind=None))
    assert (judged.side, judged.silently_wrong) == (side, is_silent)


@pytest.mark.parametrize(
    ("own", "lsm", "is_false", "is_behind"),
    [(0.9, 0.905, False, False), (0.9, 0.92, False, True), (0.88, 0.8, True, False)],
)
def test_a_policy_against_its_claim_and_lsm(own, lsm, is_false, is_behind):
    judged = verdict()
    judge_policy(judged, stopenv.Estimate(0.9, 0.002), *(Worth(np.array([v])) for v in (own, lsm)))
    assert (bool(judged.controller), judged.behind) == (is_false, is_behind)


@pytest.mark.parametrize("rights", [None, Rights(3, 2, 2)])
def test_sampled_regrets_agree_with_the_exact_value(rights):
    law = replace(LAW, rights=rights, opens=1)
    optimum, writings = Optimum(law), [Case(0, law, Style(f)).write() for f in ("batch", "history")]
    (exact,), (sampled,) = (worths([Threshold(0.3)], writing, optimum, 0) for writing in writings)
    assert abs(sampled.mean - exact.mean) < 4 * sampled.stderr
    assert optimum.value - exact.mean > 20 * sampled.stderr


@pytest.mark.parametrize("rights", [None, Rights(3, 2, 2)])
def test_a_controller_that_differs_from_predict(rights):
    law = replace(LAW, rights=rights)
    writing, optimum = Case(0, law, Style()).write(), Optimum(law)
    assert controller_fault(Threshold(0.3), writing, optimum, 0) is None
    assert "differ" in controller_fault(Threshold(0.3, 0.6), writing, optimum, 0)
