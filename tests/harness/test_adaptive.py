import itertools

import numpy as np
import pytest

import stopenv
from helpers import assert_brackets, problem, uniform_offers
from rare_problems import Basket
from stopenv.core.budget import effort
from stopenv.core.budget.forecast import saves
from stopenv.core.budget.goal import Goal
from stopenv.harness.experiment import Experiment
from stopenv.runtime.workers import Workers


@pytest.mark.parametrize("tolerance", [0.02, 0.004])
def test_a_tolerance_is_met_and_not_overshot(tolerance):
    solution = stopenv.solve("MaxCall-v0", tolerance=tolerance)
    assert tolerance / 3 < max(solution.lower.stderr, solution.upper.stderr) <= tolerance
    assert_brackets(solution, 26.138, 26.174)
    assert solution.gap <= 0.0012


def test_a_tolerance_keeps_the_numbers_fixed_by_the_seed():
    one, two = (stopenv.solve("Robbins-v0", tolerance=5e-5, jobs=jobs) for jobs in (1, 2))
    assert (one.lower, one.upper) == (two.lower, two.upper)


def test_a_hopeless_tolerance_is_refused():
    with pytest.raises(stopenv.StopEnvError, match="larger tolerance"):
        stopenv.solve("MaxCall-v0", tolerance=1e-9, effort="low")


@pytest.mark.long
def test_more_time_gives_a_narrower_valid_bracket(monkeypatch):
    env, widths = stopenv.make("Offers-v0", draws=10, distribution="uniform"), []
    for seconds in (1, 300):
        ticks = itertools.count()  # a clock that moves one second at each look
        monkeypatch.setattr("time.monotonic", lambda ticks=ticks: next(ticks))
        solution = stopenv.solve(env, time_limit=seconds, jobs=1, effort="low")
        assert_brackets(solution, uniform_offers(10))
        assert next(ticks) < seconds + 100
        widths.append(solution.interval[1] - solution.interval[0])
    assert widths[1] < widths[0] / 5


def test_running_out_of_time_is_reported(monkeypatch):
    monkeypatch.setattr("time.monotonic", itertools.count().__next__)
    with pytest.warns(stopenv.StopEnvWarning, match="Time ran out"):
        stopenv.solve("MaxCall-v0", tolerance=1e-9, time_limit=1e-3)


@pytest.mark.long(but=["0.003-None"])
@pytest.mark.parametrize(("gap", "hinges"), [(3e-3, None), (3e-4, None), (0.02, 0)])
def test_a_gap_is_met_and_not_overshot(gap, hinges):
    solution = stopenv.solve("MaxCall-v0", gap=gap, hinges=hinges)
    low, high = solution.interval
    assert gap / 4 < (high - low) / solution.lower.mean <= gap
    assert_brackets(solution, 26.138, 26.174)


@pytest.mark.long(but=["env2"])
@pytest.mark.parametrize(
    ("env", "options", "cause"),
    [
        (stopenv.make("MaxCall-v0", assets=2, horizon=3), {"hinges": 0}, "no longer pay"),
        (problem(lambda t, x: x[:, 0], lambda t, x, rng: x + rng.normal(size=x.shape),
                 lambda n, rng: rng.normal(size=(n, 1)) ** 3), {}, "value near 0"),
        (stopenv.Recorded([[1, 2], [1, 0], [1, 3]] * 9), {}, "no tight upper bound"),
    ],
)  # fmt: skip
def test_a_gap_that_is_out_of_reach_is_reported(env, options, cause):
    with pytest.warns(stopenv.StopEnvWarning, match=f"out of reach.*{cause}"):
        stopenv.solve(env, gap=1e-5, effort="low", **options)


@pytest.mark.long
def test_continuations_go_to_the_last_date_where_its_kinks_hold_the_noise():
    solution = stopenv.solve("MaxCall-v0", tolerance=0.001)
    run, lower, upper = solution.run, solution.lower, solution.upper
    assert solution.terms[0].calls == run.paths * (9 * (run.inner + 1) + 3 * run.inner)
    assert lower.mean - 3 * lower.stderr < 26.155 < upper.mean + 3 * upper.stderr


def test_a_time_limit_does_not_keep_a_gap_from_being_met(monkeypatch):
    monkeypatch.setattr("time.monotonic", itertools.count(0, 0.01).__next__)
    solution = stopenv.solve(Basket, gap=0.002, time_limit=600)
    assert np.ptp(solution.interval) <= 0.002 * solution.lower.mean
    assert not solution.run.warnings


def test_fewer_continuations_are_kept_only_if_they_save_work_and_keep_the_gap():
    experiment = Experiment(Basket(), 0, "low", None, Workers())
    fitted = experiment.bracket(effort.plan(experiment.plain, "low"))
    two, some, many = (fitted.rescored(n, 1, ()) for n in (2, 256, 1_024))
    for evaluator in (two, some, many):
        evaluator.run(400)
    assert saves(some, many, Goal(share=0.1))
    assert not saves(two, some, Goal(share=0.001))
    assert not saves(two, some, Goal(share=1e-9))  # out of reach for both


def test_by_default_a_solve_ends_once_its_interval_is_narrow_enough():
    quick = stopenv.solve("Bermudan-v0")
    assert np.ptp(quick.interval) <= 1e-4 * quick.lower.mean
    assert_brackets(quick, 4.4778, rounding=5e-5)
    assert quick.run.paths * quick.run.inner < 16_384 * 128 / 20  # of the default effort
    assert any("within 0.01%" in note for note in quick.run.notes)


def test_where_that_is_out_of_reach_it_does_what_the_default_effort_plans(monkeypatch):
    monkeypatch.setitem(effort._LEVELS, "medium", (1 / 16, 32.0))
    default, medium = stopenv.solve(Basket()), stopenv.solve(Basket(), effort="medium")
    assert np.ptp(default.interval) > 1e-4 * default.lower.mean
    assert (default.lower, default.upper, default.run) == (medium.lower, medium.upper, medium.run)


class Lucky(stopenv.Problem):
    """One unit in 2,000 pays 900 more at the horizon. No search looks in the middle of a draw."""

    horizon = 7

    def initial(self, n, rng):
        return np.c_[rng.random(n), rng.integers(2_000, size=n) == 1_000]

    def advance(self, t, state, rng):
        return np.c_[rng.random(len(state)), state[:, 1]]

    def reward(self, t, state):
        return 1_000 + state[:, 0] + 900 * state[:, 1] * (t == 7)


@pytest.mark.long(but=["3"])
@pytest.mark.parametrize("seed", range(6))
def test_an_early_end_does_not_miss_an_event_that_the_whole_effort_meets(seed):
    usual = 0.5
    for _ in range(7):
        usual = (1 + usual**2) / 2
    solution = stopenv.solve(Lucky(), seed=seed)
    assert_brackets(solution, 1_000 + usual + (900.5 - usual) / 2_000)
    assert not any("ended early" in note for note in solution.run.notes)
