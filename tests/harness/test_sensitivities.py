"""Derivatives of the value, against grids and closed forms."""

import json
from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from scipy import stats

import ordinary_envs
import stopenv
from helpers import assert_near, uniform_offers


def slopes(env, *names, **options):
    return stopenv.solve(env, sensitivities=names, **{"effort": "low"} | options).sensitivities


def derivative(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.long
@pytest.mark.parametrize(
    ("spot", "first", "second", "volatility", "rate"),
    [(36, -0.69586, 0.0867, 10.95, -10.49), (44, -0.21359, 0.0365, 12.52, -7.90)],
)
def test_the_puts_agree_with_a_grid(spot, first, second, volatility, rate):
    env = stopenv.make("Bermudan-v0", spot=spot)
    found = slopes(env, "spot", "volatility", "rate")
    for name, value in {"spot": first, "volatility": volatility, "rate": rate}.items():
        assert found[name].mean == pytest.approx(value, rel=0.005)
        assert_near(found[name], value, rounding=5e-6 if name == "spot" else 0.005)
    assert found["spot^2"].mean == pytest.approx(second, rel=0.03)


@pytest.mark.long
def test_a_list_gives_each_entry_and_all_together():
    env = stopenv.make("MaxCall-v0", assets=2, spot=[100, 100])
    found = slopes(env, "spot")
    assert list(found) == ["spot[0]", "spot[0]^2", "spot[1]", "spot[1]^2", "spot"]
    for name, value in {"spot[0]": 0.3344, "spot[1]": 0.3344, "spot": 0.6688}.items():
        assert found[name].mean == pytest.approx(value, rel=0.005)
    assert slopes(env, "spot[1]")["spot[1]"] == found["spot[1]"]


def test_a_correlation_matrix_stays_one():
    matrix = stopenv.make("MaxCall-v0", assets=2, correlation=[[1, 0.3], [0.3, 1]], horizon=2)
    number = stopenv.make("MaxCall-v0", assets=2, correlation=0.3, horizon=2)
    found, same = slopes(matrix, "correlation"), slopes(number, "correlation")["correlation"]
    assert set(found) == {"correlation", "correlation[0][1]"}
    assert_near(found["correlation"], same.mean, rounding=3 * same.stderr)


@dataclass
class Digital(stopenv.Problem):
    """Pays 1 if a walk is over a level. Waiting costs nothing, so it stops at the first chance."""

    start: float = 1_000.0
    level: float = 1_001.0
    horizon = 1

    def initial(self, n, rng):
        return np.full((n, 1), self.start)

    def advance(self, t, state, rng):
        return state + rng.normal(size=state.shape)

    def reward(self, t, state):
        return 1.0 * (state[:, 0] > self.level)


def test_a_jump_in_the_reward_at_a_level_far_above_its_noise():
    found = slopes(Digital(), "start^2", "level")
    assert_near(found["start"], stats.norm.pdf(1))
    assert_near(found["level"], -stats.norm.pdf(1))
    assert_near(found["start^2"], stats.norm.pdf(1))
    assert found["level"].stderr < 0.015 * stats.norm.pdf(1)


class Perishing(stopenv.Problem):
    """Uniform offers, which end for good with a chance that nothing checks."""

    horizon = 4

    def __init__(self, lost=0.0, kept=1.0):
        self.lost, self.kept = lost, kept

    def initial(self, n, rng):
        return rng.random((n, 1))

    def advance(self, t, state, rng):
        offers, one, other = rng.random((len(state), 3)).T[..., None]
        return offers * (state > 0) * (one >= self.lost) * (other < self.kept)

    def reward(self, t, state):
        return state[:, 0]


@pytest.mark.long
def test_a_parameter_at_the_edge_of_its_range_moves_inwards():
    truth = derivative(lambda discount: uniform_offers(5, discount), 1.0)
    assert_near(slopes(stopenv.make("Offers-v0", draws=5), "discount")["discount"], truth)
    found = slopes(Perishing(), "lost", "kept", effort="medium")
    assert_near(found["lost"], -truth)
    assert_near(found["kept"], truth)
    assert found["kept"].stderr < 0.1 * truth


@dataclass
class Bonus(stopenv.Problem):
    """Four normal offers, with 1 more for one over a level, and a cost for each date."""

    level: float = 1.0
    cost: float = 0.0
    horizon = 3

    def initial(self, n, rng):
        return rng.normal(size=(n, 1))

    def advance(self, t, state, rng):
        return rng.normal(size=state.shape)

    def reward(self, t, state):
        return state[:, 0] + (state[:, 0] > self.level) - self.cost * t

    def exact(self):
        value = stats.norm.sf(self.level)
        for _ in range(self.horizon):
            wait = value - self.cost
            least = np.clip(self.level, wait - 1, wait)  # the least offer to take
            bonus = stats.norm.sf(max(least, self.level))
            value = wait * stats.norm.cdf(least) + stats.norm.pdf(least) + bonus
        return value


@pytest.mark.parametrize("level", [0.6, 0.9, 1.2])
def test_the_error_of_a_long_step_is_measured_and_cut(level):
    found = slopes(Bonus(level), "level")["level"]
    assert_near(found, derivative(lambda x: Bonus(x).exact(), level))
    assert found.stderr < 0.03 * abs(found.mean)


@pytest.mark.parametrize("cost", [1e-6, 0.1 + 0.2 - 0.3, -1e-9])
def test_a_tiny_parameter_is_moved_as_if_it_were_zero(cost):
    found = slopes(Bonus(cost=cost), "cost")["cost"]
    assert_near(found, derivative(lambda x: Bonus(cost=x).exact(), 0))
    assert found.stderr < 0.05 * abs(found.mean)


@dataclass
class Walk(stopenv.FiniteProblem):
    """Its value has a kink wherever one state's decision turns."""

    up: float = 0.5
    cost: float = 0.02
    horizon = 10

    def starts(self):
        return [1.0], np.array([0])

    def transitions(self, t, state):
        return [(self.up, state + 1), (1 - self.up, state - 1)]

    def reward(self, t, state):
        return np.maximum(state, 0) - self.cost * t


@pytest.mark.long
@pytest.mark.parametrize("up", [0.3, 0.45])
def test_a_finite_problem_gets_the_derivatives_between_its_kinks(up):
    def exact(up, cost=0.02):
        return stopenv.expand(Walk(up, cost), 1, "exact").optimum

    found = slopes(Walk(up), "up^2", "cost")
    assert_near(found["up"], derivative(exact, up), rounding=1e-6)
    assert_near(found["up^2"], derivative(lambda x: derivative(exact, x), up), rounding=1e-4)
    assert_near(found["cost"], derivative(lambda x: exact(up, x), 0.02), rounding=1e-6)


def with_cost(cost, draws=4):
    value = 0.5
    for _ in range(draws - 1):
        value = (1 + (value - cost) ** 2) / 2
    return value


class Paying(ordinary_envs.Offers):
    horizon = 3

    def __init__(self, cost=0.2):
        self.cost, self.episodes = cost, 0

    def prepare(self, seed):
        self.episodes += 1

    def pay(self):
        return self.offer - self.cost * self.t


class Derived(Paying):
    def __init__(self):
        self.half = 0.05
        super().__init__(2 * self.half)


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "name", "factor"),
    [
        (lambda: gymnasium.wrappers.TransformReward(Paying(0.1), lambda r: 3 * r), "cost", 3),
        (Derived, "half", 2),
    ],
)
def test_an_ordinary_env_by_an_argument_or_an_attribute(make, name, factor):
    found = slopes(make(), name, paths=600)[name]
    assert_near(found, factor * derivative(with_cost, 0.1))
    assert found.stderr < 0.05 * abs(found.mean)


def test_a_chain_and_several_stops():
    def chain(discount):
        return stopenv.MarkovChain([[0.5, 0.5], [0.2, 0.8]], [1, 3], 4, discount=discount)

    exact = derivative(lambda d: stopenv.expand(chain(d), 1, "exact").optimum, 0.9)
    assert_near(slopes(chain(0.9), "discount")["discount"], exact, rounding=1e-3)
    both = stopenv.make("Offers-v0", draws=2, discount=0.9, rights=2)
    assert_near(slopes(both, "discount")["discount"], 0.5)


def test_a_jump_in_the_value_and_an_idle_parameter_are_pointed_out():
    with pytest.warns(stopenv.StopEnvWarning, match="bends sharply, or jumps"):
        slopes(Digital(level=1_000.0), "level")
    idle = type("Idle", (Digital,), {"unused": 2.0})
    with pytest.warns(stopenv.StopEnvWarning, match="changed no path"):
        assert slopes(idle, "unused")["unused"].mean == 0


class Scaled(Perishing):
    def __init__(self, percent=0.0, kept=1.0):
        super().__init__(percent / 100, kept)


def patched(name, value):
    problem = Digital()
    setattr(problem, name, value)
    return problem


def changed():
    problem = stopenv.make("Bermudan-v0").problem
    problem.maturity = 2.0
    return problem


@pytest.mark.parametrize(
    ("make", "names", "words"),
    [
        (lambda: "Bermudan-v0", ["sport"], "Did you mean 'spot'"),
        (lambda: "Bermudan-v0", ["vega"], "name the parameter that it moves"),
        (lambda: "Bermudan-v0", ["kind"], "needs a number"),
        (lambda: "Bermudan-v0", ["horizon"], "whole number"),
        (lambda: "Bermudan-v0", ["spot[0]"], "is one number"),
        (lambda: "Bermudan-v0", ["spot**2"], r"NAME\^2"),
        (lambda: Digital(level=np.inf), ["level"], "is infinite"),
        (lambda: "Bermudan-v0", [3], "list of parameters' names"),
        (lambda: "Offers-v0", ["draws"], "cannot be moved a little"),
        (lambda: "MaxCall-v0", ["assets"], "cannot be moved a little"),
        (lambda: Scaled(percent=5), ["kept"], "another lost when it is built again"),
        (lambda: patched("kind", "call"), ["level"], "another kind when it is built again"),
        (lambda: patched("reward", lambda t, x: x[:, 0]), ["level"], "gives other paths"),
        (changed, ["spot"], "when it is built again"),
        (lambda: stopenv.Recorded(np.random.default_rng(0).random((99, 3))), ["x"], "no param"),
    ],
)
def test_what_cannot_be_differentiated_is_refused_before_the_solve(make, names, words, monkeypatch):
    monkeypatch.setattr("stopenv.expansion.fitted.fitting.fitted", None)
    with pytest.raises(stopenv.StopEnvError, match=words):
        stopenv.solve(make(), effort="low", sensitivities=names)


def test_arguments_given_to_make_need_not_be_kept():
    truth = derivative(lambda p: uniform_offers(5, 1 - p / 100), 5.0)
    assert_near(slopes(stopenv.make(Scaled, percent=5), "percent")["percent"], truth)


def test_the_command_line_gives_them_and_leaves_the_bracket_alone(cli):
    arguments = "solve", "Offers-v0", "--set", "draws=5", "--tolerance", 0.001
    plain = json.loads(cli(*arguments, "--json").stdout)
    record = json.loads(cli(*arguments, "--sensitivity", "discount", "--json").stdout)
    assert (record["lower"], record["upper"]) == (plain["lower"], plain["upper"])
    assert set(record["sensitivities"]["discount"]) == {"mean", "stderr"}
    text = cli(*arguments, "--sensitivity", "discount").stdout
    assert "d/d discount" in text
    assert "The bracket does not cover the sensitivities" in text
