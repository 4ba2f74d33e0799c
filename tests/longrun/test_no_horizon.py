"""With no horizon, one rule serves every date, and the bracket cuts no date off."""

import itertools
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import stopenv
from endless_problems import EndlessFirm, holds, relative_width
from running_problems import autoregression, firm
from stopenv import StopEnvError
from stopenv.expansion import optimum

FIRM, FIRM_LEVEL, JOB, WAGE = 3.70766, -0.974, 4754.19, 47.3165


class Steady(stopenv.RunningProblem):
    """A normal draw at each date, to be given rewards."""

    horizon = None

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, x, rng):
        return rng.standard_normal(len(x))


@pytest.fixture(scope="module")
def solved():
    return stopenv.solve(EndlessFirm, effort="low")


def test_the_firm_has_one_boundary_at_any_date(solved):
    assert holds(solved, FIRM) and relative_width(solved) < 1e-3
    levels = solved.boundary()["level"]
    assert len(levels) and np.abs(levels - FIRM_LEVEL).max() < 0.02
    for date in (0, 7, 500, 10**9):
        assert solved.agent.predict([[date, 0, -1.0], [date, 0, -0.95]])[0].tolist() == [1, 0]
    assert len({float(solved.agent.margin([date, 0, -0.5])) for date in (0, 7, 10**9)}) == 1


def test_a_saved_rule_needs_no_code_and_no_window(solved, tmp_path):
    solved.agent.save(tmp_path / "firm.policy")
    rows = np.column_stack([np.arange(400) ** 2, np.zeros(400), np.linspace(-1.5, 1, 400)])
    for env in (None, EndlessFirm):
        loaded = stopenv.load(tmp_path / "firm.policy", env)
        np.testing.assert_array_equal(loaded.margin(rows), solved.agent.margin(rows))
    with pytest.raises(StopEnvError, match="horizon None"):
        stopenv.load(tmp_path / "firm.policy", EndlessFirm(horizon=16))
    table = pd.DataFrame({"date": range(700), "reward": 0.0, "x": [0.0] * 699 + [-1.2]})
    assert stopenv.decide(loaded, table)["decision"].tolist() == ["stop"]
    assert stopenv.decide(loaded, table[:-1])["decision"].tolist() == ["continue"]


def test_job_search():
    solution = stopenv.solve("JobSearch-v0", effort="low")
    assert holds(solution, JOB) and relative_width(solution) < 1e-3
    assert np.abs(solution.boundary()["level"] - WAGE).max() < 0.1


def test_other_agents_are_paid_for_all_dates():
    """The closed forms are those of never closing, and of closing at date 300."""

    def late(t, observations):
        return np.full(len(observations), t >= 300)

    problem, t = EndlessFirm(discount=0.995), np.arange(20_000)
    terms = 0.995**t * (np.exp(0.02 * (1 - 0.81**t) / 0.19) - 0.7)
    result = stopenv.compare(problem, ["last", late, "lsm"], effort="low", paths=1_500)
    for name, exact in (("last", terms.sum()), ("late", terms[:300].sum())):
        assert abs(result[name].value.mean - exact) < 4 * result[name].value.stderr < 0.02 * exact
    best = firm(3_000, 0.995)[0]
    assert best - 4 * result.upper.stderr < result.upper.mean < 1.002 * best
    assert result["lsm"].value.mean > 0.97 * best


def test_a_value_that_lies_after_the_first_window_is_found():
    class Orchard(stopenv.RunningProblem):
        horizon, discount = None, 0.99

        def initial(self, n, rng):
            return np.zeros(n)

        def advance(self, t, age, rng):
            return np.minimum(age + (rng.random(len(age)) < 0.9), 150)

        def running_reward(self, t, age):
            return np.where(age < 150, -0.1, 2.0)

    reach = (0.9 * 0.99 / (1 - 0.1 * 0.99)) ** 150
    exact = 200 * reach - 10 * (1 - reach)
    solution = stopenv.solve(Orchard, effort="low")
    assert exact > 20 and holds(solution, exact) and solution.lower.mean > 0.99 * exact


def test_with_no_discount_the_bound_names_its_horizon():
    class House(Steady):
        def running_reward(self, t, x):
            return -0.08331547  # E (z - 1)+, so that offers from 1 up are taken

        def stopping_reward(self, t, x):
            return x

    solution = stopenv.solve(House, effort="low")
    assert holds(solution, 1.0) and relative_width(solution) < 0.01
    assert "which was found by doubling" in str(solution)
    assert solution.to_dict()["upper_only_for"].startswith("policies that end by date")
    assert solution.agent.predict([[10**6, 0.97, 0.97], [10**6, 1.03, 1.03]])[0].tolist() == [0, 1]


@dataclass
class Growing(stopenv.RunningProblem):
    discount: float = 1.0
    drift: float = 0.0
    deviation: float = 0.0
    horizon = None

    def initial(self, n, rng):
        return np.ones(n)

    def advance(self, t, x, rng):
        noise = self.deviation * rng.standard_normal(len(x)) - self.deviation**2 / 2
        return x * np.exp(self.drift + noise)

    def stopping_reward(self, t, x):
        return x


@pytest.mark.parametrize(
    "problem",
    [
        type("Annuity", (Steady,), {"running_reward": lambda self, t, x: 1 + x})(),
        type("FreeSearch", (Steady,), {"stopping_reward": lambda self, t, x: x})(),
        Growing(1.0, 0.3, 0.1),
        Growing(0.9, 0.12, 0.01),
        Growing(0.999, 0.003, 0.001),
        Growing(0.95, 0.09, 0.45),
    ],
)
def test_a_value_without_limit_is_refused(problem):
    with pytest.raises(StopEnvError, match="grows without limit"):
        stopenv.solve(problem, effort="low")


def test_switching_with_no_horizon(tmp_path):
    class Plant(stopenv.Switching):
        horizon, modes, discount = None, ("off", "on"), 0.95
        initial, advance = EndlessFirm.initial, EndlessFirm.advance

        def choices(self, t, mode, x):
            return {"idle": (0, -1.0 * (mode == 1)), "run": (1, 3 * x - 2.0 * (mode == 0))}

    (x, moves), values = autoregression(0.9, 0.2), np.zeros((2, 1201))
    for _ in range(400):
        off, on = 0.95 * values @ moves.T
        values = np.array([np.maximum(off, 3 * x - 2 + on), np.maximum(off - 1, 3 * x + on)])
    solution = stopenv.solve(Plant, effort="low")
    assert holds(solution, values[0, 600]) and relative_width(solution) < 0.005
    solution.agent.save(tmp_path / "plant.policy")
    rows = [[10**5, mode, 0.0, -mode, 2.0 * (mode - 1), 1, 1] for mode in (0, 1)]
    assert stopenv.load(tmp_path / "plant.policy").predict(rows)[0].tolist() == [0, 1]


def test_the_exact_agent_is_policy_iteration():
    rewards, matrix = np.array([0.0, 3.0, 1.0]), np.array([[6, 1, 3], [0, 5, 5], [4, 1, 5]]) / 10

    class Chain(stopenv.RunningProblem, stopenv.FiniteProblem):
        horizon, discount = None, 0.9

        def starts(self):
            return [1.0], np.zeros(1, int)

        def transitions(self, t, x):
            return [(chances, np.full_like(x, j)) for j, chances in enumerate(matrix[x].T)]

        def stopping_reward(self, t, x):
            return rewards[x]

    def value(stops):
        return np.linalg.solve(np.eye(3) - 0.9 * matrix * (1 - stops[:, None]), stops * rewards)[0]

    best = max(value(np.array(stops)) for stops in itertools.product((0, 1), repeat=3))
    assert optimum(Chain) == pytest.approx(best, rel=1e-9)
    assert stopenv.evaluate(Chain, "exact", effort="low").value.mean == pytest.approx(best, 1e-5)


def test_what_does_not_apply_is_refused():
    def refused(match, call, *arguments, **options):
        with pytest.raises(StopEnvError, match=match):
            call(*arguments, **options)

    plain = {"reward": lambda self, t, x: x, "initial": Steady.initial, "advance": Steady.advance}
    whole = type("Whole", (stopenv.Problem,), {"horizon": None, **plain})
    refused("RunningProblem", stopenv.solve, whole)
    refused("belief", stopenv.solve, type("Hidden", (Steady,), {"reward_is_seen": False}))
    refused("Switching", stopenv.MultipleStopping, EndlessFirm, 2)
    refused("last date", stopenv.expand, EndlessFirm, effort="low")
    refused("last date", stopenv.compare, EndlessFirm, ["expansion-nested"], effort="low")
    dated = {
        "running_reward": lambda self, t, x: -1 - 0.01 * (t % 7 == 6),
        "stopping_reward": lambda self, t, x: x * (t < 365),
        "advance": lambda self, t, x, rng: rng.standard_normal(len(x)) + t / 1e4,
    }
    for name, method in dated.items():
        problem = type("Dated", (Steady,), {name: method, "discount": 0.9})
        refused(f"Dated.{name} depends on `t`", stopenv.solve, problem, effort="low")
        assert not stopenv.check(problem)


def test_the_report_and_the_json(solved, tmp_path):
    stopenv.write_report(solved, tmp_path / "firm.html")
    assert "Values count all later dates" in (tmp_path / "firm.html").read_text("utf-8")
    assert json.loads(json.dumps(solved.to_dict()))["upper_only_for"] is None


@pytest.mark.long
def test_the_default_effort():
    for problem, value in ((EndlessFirm, FIRM), ("JobSearch-v0", JOB)):
        solution = stopenv.solve(problem)
        assert holds(solution, value) and relative_width(solution) < 1e-3


@pytest.mark.long
def test_every_learner_plays_with_no_horizon():
    agents = ["lsm", "rlsm", "dos", "tree", "ppo", "dqn", "a2c"]
    for score in stopenv.compare("JobSearch-v0", agents, effort="low").agents:
        assert 0.97 * JOB < score.value.mean < JOB + 4 * score.value.stderr, score


class PerpetualPut(stopenv.RunningProblem):
    """Monthly dates, r = 5% and a volatility of 30%. Two grids agree on 23.1637."""

    horizon, discount = None, np.exp(-0.05 / 12)

    def initial(self, n, rng):
        return np.full(n, 100.0)

    def advance(self, t, x, rng):
        return x * np.exp(0.005 / 12 + 0.3 / 12**0.5 * rng.standard_normal(len(x)))

    def stopping_reward(self, t, x):
        return np.maximum(100 - x, 0)


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 3])
def test_the_fit_takes_no_bubble_from_a_price_that_keeps_its_worth(seed):
    solution = stopenv.solve(PerpetualPut, effort="low", seed=seed)
    assert holds(solution, 23.1637) and relative_width(solution) < 0.02


class Lognormal(Steady):
    """A firm whose profit is a geometric Brownian motion. Policy iteration gives 6.125."""

    discount = 0.96

    def advance(self, t, x, rng):
        return x - 0.02 + 0.2 * rng.standard_normal(len(x))

    def running_reward(self, t, x):
        return np.exp(x) - 1


def test_far_paths_add_no_noise_after_the_window():
    """If they set the level of the control variate, the standard error is 1 or more."""
    solution = stopenv.solve(Lognormal, effort="low", seed=1)
    assert holds(solution, 6.125) and solution.lower.stderr < 0.15


@pytest.mark.long
def test_a_profit_without_limit_gets_a_narrow_bracket():
    """At low effort the width turns on the seed and on rounding, and runs from 1% to 8%."""
    solution = stopenv.solve(Lognormal, effort="medium", seed=1)
    assert holds(solution, 6.125) and relative_width(solution) < 0.03
