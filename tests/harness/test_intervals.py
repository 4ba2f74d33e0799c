"""The 95% interval: how often it misses, and what is said when it is wide or has no width."""

import numpy as np
import pytest
from scipy import stats

import stopenv
from helpers import problem
from rare_problems import UNLIKE
from stopenv.runtime.estimates import Tally

pytestmark = pytest.mark.filterwarnings("ignore::stopenv.StopEnvWarning")


def assert_seldom_missed(intervals, truth, rate=0.025):
    low, high = np.array(intervals).T
    most = stats.binom.ppf(0.9987, len(low), rate)  # three standard errors
    assert max(np.sum(low > truth), np.sum(high < truth)) <= most


@pytest.mark.long
@pytest.mark.parametrize("name", ["heavy-tailed", "discrete", "rare prize"])
def test_brackets_seldom_miss_and_narrower_ones_would(name):
    make, exact = UNLIKE[name]
    options = {"effort": "low", "paths": 500, "terms": 1, "jobs": 1}
    intervals = np.array([stopenv.solve(make(), seed=s, **options).interval for s in range(160)])
    assert_seldom_missed(intervals, truth := exact())
    most, distances = stats.binom.ppf(0.99, len(intervals), 0.05), abs(intervals.mean(1) - truth)
    halves = np.ptp(intervals, axis=1) / 2
    assert np.sum(distances > halves) <= most
    assert np.sum(distances > halves * stats.norm.isf(0.1) / stats.norm.isf(0.025)) > most


def test_the_interval_allows_for_skew():
    rng, estimates = np.random.default_rng(0), []
    for _ in range(3_000):
        (tally := Tally()).add(rng.gamma(0.1, size=300))
        estimates.append(tally.estimate())
    assert_seldom_missed([estimate.interval for estimate in estimates], 0.1)
    assert np.mean([e.mean + 1.96 * e.stderr < 0.1 for e in estimates]) > 0.045


def test_a_random_problem_never_gets_an_interval_of_no_width():
    solution = stopenv.solve(problem(lambda t, x: 1.0 * (x[:, 0] > 2)), effort="low")
    assert solution.interval[1] > solution.upper.mean == 0
    assert "rules out only events" in str(solution)


def test_a_problem_that_draws_nothing_does():
    fixed = problem(advance=lambda t, x, rng: x + 1, initial=lambda n, rng: np.zeros((n, 1)))
    assert stopenv.solve(fixed, effort="low").interval == pytest.approx((3, 3))


class Needle(stopenv.Problem):
    """Tomorrow's reward is a fast wave of today's state, which no smooth fit follows."""

    horizon = 3

    def initial(self, n, rng):
        return np.column_stack([rng.random(n), np.zeros(n)])

    def advance(self, t, state, rng):
        return np.column_stack([rng.random(len(state)), np.sin(3_000 * state[:, 0])])

    def reward(self, t, state):
        return state[:, 1]


@pytest.mark.parametrize(
    ("env", "options", "advice"),
    [
        (problem(), {"paths": 30, "inner": 2}, "--paths"),
        (stopenv.make("MaxCall-v0"), {"inner": 2}, "--inner"),
        (Needle(), {}, "the fit"),
    ],
)
def test_a_wide_bracket_says_why(env, options, advice):
    assert advice in str(stopenv.solve(env, effort="low", **options))


def test_large_values_keep_their_digits():
    assert str(stopenv.Estimate(100000.8611, 1e-6)) == "100000.8611000 ± 0.0000010"
    assert "100000.74" in str(stopenv.solve(problem(lambda t, x: x[:, 0] + 1e5), effort="low"))


@pytest.mark.long
def test_a_benchmark_with_one_seed_says_what_it_leaves_out(tmp_path):
    suite = tmp_path / "suite.toml"
    suite.write_text(
        'agents = ["lsm"]\nseeds = 1\neffort = "low"\n[[problems]]\nenv = "HardInstance-v0"'
    )
    text = " ".join(str(stopenv.benchmark(suite, out=tmp_path / "out", jobs=1)).split())
    assert "leaves out the noise of training" in text
    assert "and training seeds" not in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"paths": 4_000, "inner": 2}, "the inner samples"),
        ({"hinges": 0}, "the fit"),
        ({"paths": 5}, "the number of paths"),
    ],
)
def test_a_wide_bracket_is_put_down_to_its_cause(options, cause):
    solution = stopenv.solve("MaxCall-v0", effort="low", terms=1, **options)
    assert cause in solution.run.notes[-1].partition(".")[0]
