"""A renewal's bracket is on its long-run rate, or on its discounted total."""

import csv

import numpy as np
import pytest
from scipy import stats

import stopenv
from endless_problems import Bus, EndlessArm, Wear, holds, relative_width
from stopenv import Renewal, StopEnvError
from stopenv.core.prices import Figures, Prices
from stopenv.expansion import optimum

WEAR, BUS, GITTINS = -0.105746, -1722.648, 7.0717


def at_age(age):
    """The rate of replacing at a fixed age, and its chance of failure."""
    survival = stats.gamma.cdf(1, 2 * np.arange(1, age + 1), scale=0.04)
    return -(10 - 9 * survival[-1]) / (1 + survival[:-1].sum()), 1 - survival[-1]


def failed(t, wear):
    return wear >= 1


@pytest.mark.parametrize("horizon", [40, None])
def test_gamma_wear(horizon, tmp_path):
    solution = stopenv.solve(Renewal(Wear(horizon)), effort="low")
    assert holds(solution, WEAR) and relative_width(solution) < 0.005
    levels = solution.boundary().query("6 <= date <= 12")["level"]
    assert len(levels) and np.abs(levels - 0.742).max() < 0.02
    solution.agent.save(tmp_path / "wear.policy")
    rows = [[0, -1, 0.9], [5, -1, 0.9], [5, -1, 0.5]]
    assert stopenv.load(tmp_path / "wear.policy").predict(rows)[0].tolist() == [0, 1, 0]
    with pytest.raises(StopEnvError, match="renewed"):
        stopenv.load(tmp_path / "wear.policy", Wear(horizon))


def test_agents_get_their_own_rates_and_measures():
    agents = {"nine": lambda t, row: t >= 9, "first": "first", "last": "last", "lsm": "lsm"}
    result = stopenv.compare(Renewal(Wear), agents, effort="low", measures={"failed": failed})
    for name, age in (("nine", 9), ("first", 1), ("last", 40)):
        score, (rate, chance) = result[name], at_age(age)
        assert abs(score.value.mean - rate) <= 4 * score.value.stderr + 1e-7
        found = score.measures["failed"]
        assert abs(found.mean - chance) <= 4 * found.stderr + 1e-7
    assert result["lsm"].value.mean > 1.02 * WEAR
    assert result.to_frame()["failed_stderr"][0] == result["nine"].measures["failed"].stderr


def test_a_plain_problem_and_its_exact_rate():
    """Each offer is 1 to 4, and a sale costs 2.5. Taking 3 or 4 earns 1 in two dates."""
    chain = stopenv.MarkovChain(np.full((4, 4), 0.25), np.arange(1, 5) - 2.5, horizon=60)
    assert optimum(Renewal(chain)) == pytest.approx(0.5, abs=1e-9)
    result = stopenv.compare(stopenv.make(chain, renew=True), ["exact", "expansion"], effort="low")
    for estimate in (result.upper, *(score.value for score in result.agents)):
        assert abs(estimate.mean - 0.5) < 4 * estimate.stderr + 1e-9 < 0.01


def test_the_bound_is_where_the_dual_is_zero_or_later():
    rng = np.random.default_rng(0)
    net, lengths = rng.normal(size=(6, 500)), np.arange(1.0, 7)[:, None]
    for rate in (-3.0, 0.3, 0.44, 50.0):
        prices = Prices(True, rate)
        maxima = np.max(net - (rate + prices.offsets[:, None, None]) * lengths, axis=1)
        bound = prices.bounds(maxima).mean()
        dual = np.max(net - bound * lengths, axis=0).mean()
        assert dual <= 1e-12 and (dual > -0.01 or abs(rate - 0.4) > 1)
    own = prices.values(Figures(net[2] - 150, net[2] - 150, np.full(500, 3.0), {}))[0]
    np.testing.assert_allclose(own, net[2] / 3)


def test_what_cannot_renew_is_refused():
    dead = type("Dead", (Wear,), {"initial": lambda self, n, rng: 2 * rng.random(n)})
    dear = type("Dear", (Wear,), {"discount": 1.01})
    for problem, match in ((dead, "ends at date 0"), (dear, "at most 1")):
        with pytest.raises(StopEnvError, match=match):
            stopenv.solve(Renewal(problem), effort="low")
    for problem, match in (
        ("Swing-v0", "one stop"),
        ("Plant-v0", "one stop"),
        (Wear(0), "horizon"),
    ):
        with pytest.raises(StopEnvError, match=match):
            Renewal(problem)
    with pytest.raises(StopEnvError, match="no renewal"):
        stopenv.expand(Renewal(Wear), effort="low")


def test_a_rate_without_limit_is_refused():
    class Interest(stopenv.RunningProblem):
        horizon = None

        def initial(self, n, rng):
            return np.zeros(n)

        def advance(self, t, x, rng):
            return x + rng.random(len(x))

        def running_reward(self, t, x):
            return x

    with pytest.raises(StopEnvError, match="grows without limit"):
        stopenv.solve(Renewal(Interest), effort="low")


def test_a_suite_with_measures(tmp_path):
    (tmp_path / "rules.py").write_text("def nine(t, row):\n    return t >= 9\n")
    (tmp_path / "suite.toml").write_text(
        'agents = ["rules.py:nine", "lsm"]\nseeds = 1\neffort = "low"\npaths = 2000\n'
        '[[problems]]\nenv = "GammaWear-v0"\nmeasures = ["failed"]\n'
    )
    stopenv.benchmark(tmp_path / "suite.toml", tmp_path / "out", jobs=1)
    results = stopenv.load_results(tmp_path / "out")
    (problem,), (rate, chance) = results.to_dict()["problems"], at_age(9)
    nine = problem["agents"][0]
    pairs = (problem["upper"], WEAR), (nine["value"], rate), (nine["measures"]["failed"], chance)
    for found, exact in pairs:
        assert abs(found["mean"] - exact) < 4 * found["stderr"] + 1e-4
    with (tmp_path / "out" / "results.csv").open() as file:
        assert float(next(csv.DictReader(file))["failed"]) == nine["measures"]["failed"]["mean"]
    assert ">failed</th>" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "value", "width"),
    [(Wear(), WEAR, 3e-3), (Bus(), BUS, 1e-3), (EndlessArm(), GITTINS, 2e-4)],
    ids=["wear", "bus", "Gittins"],
)
def test_the_default_effort(problem, value, width):
    solution = stopenv.solve(Renewal(problem))
    assert holds(solution, value, 5e-5) and relative_width(solution) < width


@pytest.mark.long
def test_every_learner_renews():
    # A2C first learns to replace at once, and at low effort only some seeds get past that.
    a2c = stopenv.make_agent("a2c", timesteps=500_000)
    agents = ["lsm", "rlsm", "dos", "tree", "ppo", "dqn", a2c]
    for score in stopenv.compare("GammaWear-v0", agents, effort="low").agents:
        assert at_age(8)[0] < score.value.mean < WEAR + 4 * score.value.stderr, score
