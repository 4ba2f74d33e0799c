"""Each model against an independent value, at the edges of its parameters' ranges."""

import numpy as np
import pytest
from scipy import stats

import oracles
import stopenv
from helpers import assert_brackets, assert_mean, black_scholes_call

pytestmark = pytest.mark.filterwarnings("ignore::stopenv.StopEnvWarning")


def simulated(name, paths=100_000, **params):
    env = stopenv.make(f"{name}-v0", **params)
    env.reset(seed=0)
    return env.problem, env.clone_and_continue(paths, seed=1)


def solved(name, **params):
    return stopenv.solve(stopenv.make(f"{name}-v0", **params), effort="low", paths=2_000)


@pytest.mark.long
@pytest.mark.parametrize(
    "params",
    [
        *({"vol_of_vol": size, "rho": -0.7} for size in (0, 0.001, 0.01, 2, 5)),
        *({"rho": rho} for rho in (-1, 1)),
        *({"kappa": kappa} for kappa in (0, 100)),
        {"theta": 0},
        {"v0": 0},
        {"v0": 25, "theta": 25},
        {"maturity": 10, "kappa": 0.5, "rho": -0.9, "vol_of_vol": 1, "rate": 0},
    ],
    ids=str,
)
def test_heston_against_its_characteristic_function(params):
    terms, paths = simulated("Heston", 50_000, horizon=2, **params)
    assert_mean(paths.rewards[:, -1], oracles.heston_european_put(terms))


def test_heston_with_almost_no_volatility_of_variance():
    assert_brackets(solved("Heston", vol_of_vol=0.001, rho=-0.7), 0.5375, rounding=5e-5)


@pytest.mark.parametrize(
    "params",
    [{"volatility": 5}, {"rate": -1}, {"rate": 1, "spot": 15}, {"dividend": 1}, {"maturity": 100}],
    ids=str,
)
def test_a_put_against_black_and_scholes(params):
    terms, paths = simulated("Bermudan", horizon=3, **params)
    spot, rate, dividend, years = terms.spot, terms.rate, terms.dividend, terms.maturity
    put = black_scholes_call(terms.strike, spot, dividend, rate, terms.volatility, years)
    assert_mean(paths.rewards[:, -1], put)


@pytest.mark.parametrize("correlation", [-1, 1])
def test_a_max_call_on_two_assets_with_one_shock(correlation):
    _, paths = simulated("MaxCall", assets=2, correlation=correlation, horizon=2)
    z = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    best = 100 * np.exp(-0.07 * 3 + 0.2 * 3**0.5 * np.maximum(z, correlation * z))
    assert_mean(paths.rewards[:, -1], np.exp(-0.15) * np.maximum(best - 100, 0).mean())


@pytest.mark.parametrize("name", ["Bermudan", "Asian", "Heston", "RoughBergomi", "MaxCall"])
def test_an_option_with_no_time_left_is_worth_its_payoff(name):
    terms = {"spot": 13} if name == "MaxCall" else {"kind": "put", "spot": 7}
    solution = solved(name, strike=10, maturity=0, horizon=2, **terms)
    assert (solution.lower.mean, solution.upper.mean) == pytest.approx((3, 3))


def test_an_asian_call_with_no_volatility_and_with_much():
    times = np.linspace(0, 1, 5)
    means = np.cumsum(100 * np.exp(0.05 * times)) / np.arange(1, 6)
    best = np.max(np.exp(-0.05 * times) * (means - 100))
    assert_brackets(solved("Asian", volatility=0, horizon=4), best)
    wild = oracles.asian_two_steps(volatility=1.5)
    assert_brackets(solved("Asian", volatility=1.5, horizon=2), wild, rounding=1e-3)


@pytest.mark.parametrize(
    "params",
    [
        {"mean_reversion": 0},
        {"mean_reversion": 1},
        {"volatility": 0, "rate": 0.03},
        {"volatility": 0.2},
        {"rate": -0.02, "fixed_rate": -0.02},
    ],
    ids=str,
)
def test_a_swaption_at_its_first_date(params):
    terms, paths = simulated("Swaption", **params)
    rewards = paths.rewards[:, np.flatnonzero(paths.rewards.any(axis=0))[0]]
    truth = oracles.european_payer_swaption(terms)
    assert rewards.mean() == pytest.approx(truth, abs=4 * stats.sem(rewards) + 1e-9)


@pytest.mark.parametrize("hurst", [0.01, 0.5, 0.99])
def test_fractional_covariances(hurst):
    _, paths = simulated("FractionalBrownian", hurst=hurst, horizon=4)
    truth = (0.25 ** (2 * hurst) + 1 - 0.75 ** (2 * hurst)) / 2
    assert_mean(paths.rewards[:, 1] * paths.rewards[:, 4], truth)


@pytest.mark.parametrize("params", [{"hurst": 0.01, "rho": 1}, {"hurst": 0.5, "rho": -1}], ids=str)
def test_rough_bergomi_has_the_log_price_of_its_forward_variance(params):
    _, paths = simulated("RoughBergomi", 40_000, horizon=2, eta=1, **params)
    assert_mean(np.log(paths.states[-1][:, 0] / 100), 0.05 - 0.09 / 2)


def test_rough_bergomi_with_no_variance():
    assert_brackets(
        solved("RoughBergomi", xi=0, horizon=2, kind="call", strike=100), 4.877057549929
    )


@pytest.mark.parametrize("name", ["ChangePoint", "Seizure"])
@pytest.mark.parametrize("hazard", [0, 0.2, 1])
def test_an_alarm_that_hears_nothing_takes_the_best_fixed_date(name, hazard):
    deaf = {"shift": 0} if name == "ChangePoint" else {"signal": 0, "channels": 3}
    changed = 1 - (1 - hazard) ** np.arange(9)
    best = np.max(changed - 1 - 0.3 * (np.cumsum(changed) - changed))
    assert_brackets(solved(name, hazard=hazard, delay_cost=0.3, horizon=8, **deaf), best)


def test_an_alarm_that_hears_all_is_false_only_at_the_horizon():
    assert_brackets(solved("ChangePoint", shift=10, horizon=8), -(0.97**8), rounding=1e-5)


@pytest.mark.parametrize(
    ("name", "params", "value"),
    [
        ("Offers", {"draws": 1}, 0.5),
        ("Offers", {"draws": 3, "discount": 1e-9}, 0.5),
        ("Offers", {"draws": 2, "distribution": "exponential"}, 1 + np.exp(-1)),
        ("Secretary", {"candidates": 1}, 1),
        ("BestChoice", {"draws": 1}, 1),
        ("Robbins", {"draws": 1}, -1),
        ("HardInstance", {"k": 1}, 0.5),
    ],
)
def test_the_smallest_classical_problems(name, params, value):
    assert_brackets(solved(name, **params), value, rounding=1e-8)
