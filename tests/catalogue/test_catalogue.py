import gymnasium
import numpy as np
import pytest

import oracles
import stopenv
from helpers import assert_brackets, assert_mean, black_scholes_call
from stopenv.expansion import optimum

BUILT_IN = [id for id in gymnasium.registry if id.startswith("stopenv/")]


@pytest.mark.long(but=["Offers", "MaxCall", "Swing"])
@pytest.mark.parametrize("id", BUILT_IN)
def test_conforms(id):
    stopenv.assert_conforms(id)


@pytest.mark.long(but=["Robbins", "Secretary"])
@pytest.mark.parametrize(
    ("name", "params", "low", "high", "rounding"),
    [
        ("Secretary", {}, 0.371043, None, 5e-7),
        ("BestChoice", {"draws": 5}, 0.639194, None, 5e-7),
        ("BestChoice", {}, 0.608699, None, 5e-7),
        ("Robbins", {"draws": 3}, -1.391552, None, 5e-7),
        ("Robbins", {}, -1.493298, None, 5e-7),
        ("FractionalBrownian", {}, 1.048, 1.049, 5e-4),
        ("FractionalBrownian", {"hurst": 1}, 0.39495, None, 5e-6),
        ("Offers", {"discount": 0.9}, 0.6964, None, 5e-5),
    ],
)
def test_known_values(name, params, low, high, rounding):
    solution = stopenv.solve(stopenv.make(f"{name}-v0", **params), effort="low")
    assert_brackets(solution, low, high, rounding)
    assert solution.gap <= 1.5e-4
    assert solution.run.known.low == pytest.approx(low, abs=rounding)


@pytest.mark.long
def test_two_asset_max_call_against_quadrature():
    solution = stopenv.solve(stopenv.make("MaxCall-v0", assets=2, spot=90))
    assert_brackets(solution, oracles.two_asset_max_call(90), rounding=2e-4)


def test_the_swaption_against_quadrature():
    solution, value = stopenv.solve("Swaption-v0", effort="low"), oracles.hull_white_swaption()
    assert_brackets(solution, value, rounding=5e-6)
    assert solution.run.known.low == pytest.approx(value, abs=2e-4)


@pytest.mark.long
def test_rough_bergomi():
    solution = stopenv.solve("RoughBergomi-v0", effort="low")
    assert_brackets(solution, 13.18, 13.76)
    assert solution.gap <= 8e-3


def test_rough_bergomi_prices_are_martingales_and_lognormal_without_eta():
    for eta in (1.9, 0):
        env = stopenv.make("RoughBergomi-v0", eta=eta, kind="call", horizon=3)
        env.reset()
        paths = env.clone_and_continue(40_000, seed=0)
        assert_mean(paths.states[-1][:, 0], 100 * np.exp(0.05))
    assert_mean(paths.rewards[:, -1], black_scholes_call(100, 110, 0.05, 0, 0.3, 1))
    assert paths.states[-1][:, -1].var() == pytest.approx(1, abs=0.03)  # Var(Y_1) = 1


@pytest.mark.long(but=["11-4"])
@pytest.mark.parametrize(("spot", "dates"), [(9, 50), (11, 4)])
def test_heston_against_finite_differences(spot, dates):
    solution = stopenv.solve(stopenv.make("Heston-v0", spot=spot, horizon=dates), effort="low")
    assert_brackets(solution, oracles.heston_bermudan(spot, dates), rounding=3e-5)
    assert solution.gap <= 1e-3


@pytest.mark.long
def test_asian_and_change_point_against_quadrature():
    asian = stopenv.solve(stopenv.make("Asian-v0", horizon=2), effort="low")
    assert_brackets(asian, oracles.asian_two_steps(), rounding=1e-5)
    alarm = stopenv.solve(stopenv.make("ChangePoint-v0", horizon=30), effort="low")
    assert_brackets(alarm, oracles.change_point(horizon=30, points=1001), rounding=1e-5)
    assert max(asian.gap, alarm.gap) <= 4e-4


def test_the_secretary_exactly():
    values = [optimum(stopenv.make("Secretary-v0", candidates=n)) for n in (10, 100, 1000)]
    assert values == pytest.approx([0.398690, 0.371043, 0.368196], abs=5e-7)


def test_fractional_continuations_are_conditioned_on_the_whole_history():
    env = stopenv.make("FractionalBrownian-v0", horizon=20)
    env.reset(seed=0)
    past = np.array([env.step(0)[0][1] for _ in range(8)])
    future = env.clone_and_continue(40_000, seed=0).rewards[:, 9:]
    t = np.arange(1, 21) / 20
    covariance = (t[:, None] ** 0.2 + t**0.2 - np.abs(t[:, None] - t) ** 0.2) / 2
    gain = np.linalg.solve(covariance[:8, :8], covariance[:8, 8:]).T
    variance = np.diag(covariance[8:, 8:] - gain @ covariance[:8, 8:])
    assert (np.abs(future.mean(axis=0) - gain @ past) < 4 * np.sqrt(variance) / 200).all()
    np.testing.assert_allclose(future.var(axis=0), variance, rtol=4 * 2**0.5 / 200)


@pytest.mark.long
def test_seizure_beliefs_are_calibrated_and_beat_every_fixed_date():
    env = stopenv.make("Seizure-v0", horizon=100, hazard=0.03)
    env.reset(seed=0)
    paths = env.clone_and_continue(4000, seed=0)
    assert_mean(paths.states[40][:, 1:4].sum(axis=1), 1 - 0.97**40)
    changed = 1 - 0.97 ** np.arange(101)
    best_fixed_date = np.max(changed - 1 - 0.01 * (np.cumsum(changed) - changed))
    lower = stopenv.solve(env, effort="low", paths=500, terms=1).lower
    assert lower.mean - 3 * lower.stderr > best_fixed_date


def test_the_ukpds_example():
    man = stopenv.make("Statins-v0", age=45).problem
    q = man.hazards(np.log(4.9), 160, 7.5)[0]
    assert 1 - np.exp(-q * (1 - 1.078**20) / (1 - 1.078)) == pytest.approx(0.326, abs=5e-4)


def test_statins_start_at_once_if_free_and_never_if_useless():
    for params, date in (({"disutility": 0}, 0), ({"lipid_reduction": 0}, 10)):
        score = stopenv.solve(stopenv.make("Statins-v0", horizon=10, **params), effort="low").score
        assert score.stopping_date.mean == date


def test_a_known_value_shows_only_for_its_own_parameters():
    assert stopenv.solve(stopenv.make("Robbins-v0", draws=5), effort="low").run.known is None
