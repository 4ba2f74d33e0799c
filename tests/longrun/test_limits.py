"""Measures at the stop, and the best policy that keeps one within a limit."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import stopenv
from endless_problems import EndlessFirm, Shiryaev, Wear, holds, relative_width
from stopenv import StopEnvError
from stopenv.cli.app import app


class Two(stopenv.Problem):
    """Two uniform offers. Taking the first from `b` up earns `(1 + b - b^2) / 2`."""

    horizon = 1

    def initial(self, n, rng):
        return rng.random(n)

    def advance(self, t, x, rng):
        return rng.random(len(x))

    def reward(self, t, x):
        return x

    def waited(self, t, x):
        return t


def test_the_limit_its_price_and_a_policy_that_needs_no_measure(tmp_path):
    solution = stopenv.solve(Two, measures="waited", at_most={"waited": 0.2})
    assert holds(solution, 0.58) and relative_width(solution) < 0.01
    waited = solution.score.measures["waited"]
    assert abs(waited.mean - 0.2) < 4 * waited.stderr
    assert solution.limit.price == pytest.approx(0.3, abs=0.03)
    solution.agent.save(tmp_path / "two.policy")
    offers = np.linspace(0, 1, 10_001)
    stops = stopenv.load(tmp_path / "two.policy").predict(np.c_[0 * offers, offers, offers])[0]
    assert 0.19 < 1 - stops.mean() <= 0.2
    assert "at most 0.2" in str(solution) and "waited" in solution.to_frame()["figure"].tolist()


def test_a_slack_limit_changes_nothing():
    solution = stopenv.solve(Two, effort="low", measures="waited", at_most={"waited": 0.9})
    assert holds(solution, 0.625) and solution.limit.price == 0


def test_the_bound_covers_lotteries():
    """Waiting earns 1, and a lottery may wait on three paths in ten."""
    chain = stopenv.MarkovChain([[0, 1], [0, 1]], [0.0, 1.0], horizon=1)
    measures = {"waited": lambda t, x: x}
    solution = stopenv.solve(chain, effort="low", measures=measures, at_most={"waited": 0.3})
    assert 0.3 <= solution.upper.mean < 0.32 and solution.lower.mean == pytest.approx(0)
    assert "drawing lots" in solution.run.notes[-1]


def test_a_policy_cannot_use_what_only_the_measure_sees():
    class Blind(Two):
        def initial(self, n, rng):
            return rng.random((n, 2))

        def advance(self, t, x, rng):
            return rng.random(x.shape)

        def reward(self, t, x):
            return x[:, 0]

        def observe(self, t, x):
            return x[:, :1]

    measures = {"regret": lambda t, x: (t == 0) * 2 * x[:, 1]}
    solution = stopenv.solve(Blind, measures=measures, at_most={"regret": 0.2}, effort="low")
    assert solution.lower.mean == pytest.approx(0.58, abs=0.01) and solution.upper.mean > 0.58


def test_a_limit_out_of_reach_names_the_least():
    measures = {"cost": lambda t, x: 2 + t}
    with pytest.raises(StopEnvError, match=r"at or under 1\. The least that was reached is 2, on"):
        stopenv.solve(Two, effort="low", measures=measures, at_most={"cost": 1})


def test_measures_of_rights_are_summed_and_those_of_switching_end_it():
    dates = {"date": lambda t, state: t}
    several = stopenv.make("Offers-v0", draws=6, rights=3)
    score = stopenv.evaluate(several, "first", effort="low", measures=dates)
    assert abs(score.measures["date"].mean - 3) < 4 * score.measures["date"].stderr + 1e-9 < 0.02
    plant = stopenv.make("Plant-v0", coordinates=1, horizon=5)
    score = stopenv.evaluate(plant, "last", effort="low", measures=dates)
    assert score.measures["date"].mean == pytest.approx(5)


@pytest.mark.parametrize(
    ("problem", "options", "match"),
    [
        (Two, {"measures": "wait"}, "waited"),
        (Two, {"measures": [len]}, "dict from names"),
        (Two, {"measures": {"x": 3}}, "function of"),
        (Two, {"measures": {"x": lambda t, x: x[:1]}}, "shape"),
        (Two, {"measures": {"x": lambda t, x: np.nan * x}}, "nan"),
        (Two, {"measures": "waited", "at_most": {"late": 1}}, "measure in at_most"),
        (Two, {"measures": "waited", "at_most": 0.1}, "one measure"),
        (Two, {"measures": "waited", "at_most": {"waited": np.nan}}, "finite"),
        ("Swing-v0", {"measures": "reward", "at_most": {"reward": 1}}, "one stop"),
        (EndlessFirm, {"measures": "ends", "at_most": {"ends": 1}}, "discount since date 0"),
    ],
)
def test_bad_input(problem, options, match):
    with pytest.raises(StopEnvError, match=match):
        stopenv.solve(problem, effort="low", **options)


def test_the_command_line():
    words = f"solve {__file__}:Two --effort low --at-most waited=0.2 --measure reward --json"
    result = json.loads(CliRunner().invoke(app, words.split()).stdout)
    assert result["limit"]["at_most"] == 0.2 and [*result["policy"]["measures"]] == [
        "reward",
        "waited",
    ]


@pytest.mark.long
@pytest.mark.parametrize(("most", "delay"), [(0.05, 7.064), (0.01, 10.372)])
def test_shiryaev(most, delay):
    solution = stopenv.solve(Shiryaev, measures="false_alarm", at_most={"false_alarm": most})
    assert holds(solution, -delay, 5e-4) and relative_width(solution) < 0.02
    found = solution.score.measures["false_alarm"]
    assert found.mean <= most + 2 * found.stderr


@pytest.mark.long
def test_a_renewal_under_a_limit_against_threshold_rules():
    """By a grid, the chance of failure and the rate of replacing from each level of wear."""
    from scipy import stats

    edges = np.linspace(0, 1, 2_001)
    steps = stats.gamma(2, scale=0.04)
    middles = np.append(0, (edges[1:] + edges[:-1]) / 2)
    moves = np.diff(steps.cdf(edges - middles[:, None]), axis=1)
    visits = np.append(1, np.linalg.solve(np.eye(2_000) - moves[1:].T, moves[0]))
    chances = np.cumsum(visits * steps.sf(1 - middles))
    best = np.interp(0.002, chances, -(1 + 9 * chances) / np.cumsum(visits))
    measures = {"failed": lambda t, wear: wear >= 1}
    solution = stopenv.solve(stopenv.Renewal(Wear), measures=measures, at_most={"failed": 0.002})
    assert holds(solution, best) and relative_width(solution) < 0.03


def test_a_limit_names_its_own_measure_and_says_when_it_is_too_rare():
    solution = stopenv.solve(Two, effort="low", paths=2_000, at_most={"waited": 0.002})
    assert any("too few events" in note for note in solution.run.notes)
    with pytest.raises(StopEnvError, match=r"must be a function of \(t, state\)"):
        stopenv.solve(Two, measures={"offer": lambda x: x})


def test_the_least_of_a_renewal_is_that_of_its_shortest_cycle():
    renewed = stopenv.Renewal(type("Ten", (Two,), {"horizon": 10}))
    with pytest.raises(StopEnvError, match="The least that was reached is 1,"):
        stopenv.solve(renewed, effort="low", at_most={"waited": -1})
