"""Printed results show no rounding error, and say what each line is."""

import re
from dataclasses import replace

import numpy as np
import pytest

import stopenv
from helpers import problem
from stopenv import Estimate
from stopenv.runtime.estimates import span_text


@pytest.fixture(scope="module")
def solution():
    return stopenv.solve(problem(), effort="low", paths=200)


@pytest.fixture(scope="module")
def age_rule():
    best_at_two = problem(lambda t, x: 1e-3 * x[:, 0] - (t - 2) ** 2 - 5e-4, horizon=4)
    return stopenv.solve(best_at_two, effort="low", paths=200)


def line(result, label):
    (found,) = (line for line in str(result).splitlines() if line.startswith(label))
    return " ".join(found.removeprefix(label).split())


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        (Estimate(1.0, 1e-17), "1"),
        (Estimate(0.371042778713, 3e-19), "0.3710428"),
        (Estimate(-1 / 126, 0.0), "-0.007936508"),
        (Estimate(-0.0, 0.0), "0"),
        (Estimate(12345678.25, 0.0), "12345678.25"),
        (Estimate(2e-17, 1e-18), "2.00e-17 ± 1.0e-18"),
    ],
)
def test_an_estimate_with_no_noise_is_a_plain_number(estimate, text):
    assert str(estimate) == text


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [
        (-0.0709502, 0.0212333, "-0.071 to 0.021"),
        (26.148, 26.1664, "26.148 to 26.166"),
        (1.23e-9, 1.31e-9, "1.230e-09 to 1.310e-09"),
        (0.5, 0.5, "0.5 to 0.5"),
    ],
)
def test_both_ends_of_an_interval_have_the_digits_of_its_width(low, high, text):
    assert span_text(low, high) == text


def test_exact_results_show_no_rounding_error():
    env = stopenv.make("Secretary-v0", candidates=5)
    solved = stopenv.solve(env, effort="low", paths=200)
    compared = stopenv.compare(env, ["expansion", "exact"], effort="low", paths=200)
    for result in (solved, compared, solved.score, stopenv.expand(env, 3, "exact")):
        assert not re.search(r"±|\de-\d", f"{result} {result!r}")
    assert line(solved, "lower bound").startswith("0.4333333 (")
    assert line(solved, "gap") == "0 (the bounds agree)"


def test_so_does_an_exact_value_of_zero(age_rule):
    assert line(age_rule, "lower bound") == "0 (what the fitted policy earns)"


@pytest.mark.parametrize(
    ("lower", "gap", "ending"),
    [
        (1.0, 0.0123, ": 1.2% of the value)"),
        (-1.0, 3e-5, ": 0.003% of the value)"),
        (1.0, 1e-8, ": under 0.001% of the value)"),
        (1.0, -1e-8, "(the bounds agree within their noise)"),
        (0.001, 0.005, "could add)"),
        (-0.001, 0.0009, "could add)"),
        (0.0, 0.005, "could add)"),
    ],
)
def test_the_gap_is_a_share_only_of_a_value_that_is_clear_of_zero(solution, lower, gap, ending):
    figures = {"value": Estimate(lower, 1e-4), "upper": Estimate(lower + gap, 1e-4)}
    score = replace(solution.score, regret=Estimate(gap, 1e-8), **figures)
    assert line(replace(solution, score=score), "gap").endswith(ending)


def test_every_line_of_a_solution_says_what_it_is(solution):
    one = Estimate(1.0, 0.1)
    score = replace(solution.score, real_value=one, measures={"failed": one})
    slopes = {"spot": one, "spot^2": one}
    full = replace(solution, score=score, sensitivities=slopes, terms=solution.terms[:1] * 2)
    lines = str(full).split("\n\n")[1].splitlines()
    assert len(lines) == 10
    assert len({line.index("  (") for line in lines}) == 1


def test_an_empty_boundary_says_why(age_rule):
    with pytest.warns(stopenv.StopEnvWarning, match="date alone: it stops at date 2"):
        assert age_rule.boundary().empty


def test_the_end_of_an_episode_is_a_failure_only_if_the_user_says_so():
    prices = np.random.default_rng(0).normal(0.3, 1, 600).cumsum()
    windows = stopenv.Recorded.from_series(prices, 4, lambda window: window[-1] - window[0])
    episodes = stopenv.solve(windows, effort="low").episodes()
    assert set(episodes.outcome) - {"stopped"} == {"reached the end"}
    assert "failed" not in episodes
    episodes = stopenv.solve(windows, effort="low", measures=["failed"]).episodes()
    assert episodes.failed.equals(episodes.outcome == "failed") and episodes.failed.any()
