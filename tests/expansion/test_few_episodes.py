"""The fit holds where few episodes still run, and says where it was never made."""

import warnings

import numpy as np
import pytest
from scipy import signal, stats

import stopenv
from hard_problems import Balloon, HazardBalloon

EFFORTS = ["low", *(pytest.param(name, marks=pytest.mark.long) for name in ("medium", "high"))]


def balloon_value(stops, horizon):
    """On a grid of sizes. A pump is nearly always up, so the size alone gives the chance to last.

    `stops(t, sizes)` gives the decisions; None takes the best ones.
    """
    sizes, pumps = np.arange(-0.3, 1.0, 0.0005), np.arange(-400, 401) * 0.0005
    chances = stats.norm.pdf(pumps, 0.05, 0.02) * 0.0005
    paid = value = sizes * stats.norm.sf(sizes, 0.5, 0.05)
    for t in reversed(range(horizon)):
        continuation = signal.correlate(value, chances, "same")
        value = np.where(stops(t, sizes) if stops else paid > continuation, paid, continuation)
    return np.interp(0, sizes, value)


def test_the_balloons_optimum():
    assert balloon_value(None, 30) == pytest.approx(0.390, abs=5e-4)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("env", [Balloon, HazardBalloon])
def test_the_balloon_earns_its_optimum(env, effort):
    agent = stopenv.make_agent("expansion").fit(problem := stopenv.make(env), effort=effort)

    def stops(t, sizes):
        seen = np.column_stack([sizes * 0 + t, sizes, sizes, sizes * 0, sizes * 0])
        return agent.predict(seen)[0] == 1

    with warnings.catch_warnings(action="ignore"):  # the grid holds sizes that no balloon has
        assert balloon_value(stops, problem.horizon) >= 0.385


def test_a_policy_warns_of_a_state_that_it_was_never_fitted_near(tmp_path):
    terms = {"spot": 100, "strike": 100, "rate": 0.05, "volatility": 0.25, "maturity": 2}
    env = stopenv.make("Bermudan-v0", horizon=24, **terms)
    for name in ("expansion", "lsm"):
        stopenv.make_agent(name).fit(env, effort="low").save(tmp_path / name)
        agent = stopenv.load(tmp_path / name)
        for ask in (agent.predict, agent.margin, agent.controller().act):
            with pytest.warns(stopenv.StopEnvWarning, match=r"never fitted near .89.. at date 0"):
                ask([0, 11, 89])
        with warnings.catch_warnings(action="error"):
            assert agent.predict([[0, 0, 100], [1, 10.95, 89]])[0].tolist() == [0, 0]
            stopenv.evaluate(stopenv.make("Bermudan-v0", horizon=24), agent, effort="low", paths=99)
