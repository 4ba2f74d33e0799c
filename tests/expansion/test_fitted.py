import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stopenv
import user_problems
from helpers import assert_brackets, assert_near, black_scholes_call, problem, uniform_offers
from stopenv_agents import ExpansionAgent, LSMAgent
from stopenv_agents.lsm import backward_induction


@pytest.mark.long(but=["2-110"])
@pytest.mark.parametrize(
    ("assets", "spot", "low", "high"),
    [
        (2, 90, 8.060, 8.081),
        (2, 100, 13.902, 13.902),
        (2, 110, 21.345, 21.345),
        (5, 90, 16.633, 16.648),
        (5, 100, 26.138, 26.174),
        (5, 110, 36.745, 36.789),
    ],
)
def test_max_call(assets, spot, low, high):
    solution = stopenv.solve(stopenv.make("MaxCall-v0", assets=assets, spot=spot))
    assert_brackets(solution, low, high, rounding=5e-4)
    assert solution.gap <= {2: 7e-5, 5: 2.5e-4}[assets] * (1 if spot == 90 else 0.5)
    assert solution.score.plain_value.stderr >= 15 * solution.lower.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("env", "low", "high", "gap"),
    [
        ("Bermudan-v0", 4.47775, 4.47785, 3e-7),
        ("Offers-v0", uniform_offers(54), None, 1e-7),
        (user_problems.FiveAssetCall, 26.138, 26.174, 1.4e-4),
    ],
)
def test_published_values(env, low, high, gap):
    solution = stopenv.solve(env, effort="medium")
    assert_brackets(solution, low, high)
    assert solution.gap <= gap


GAPS = {"Machine": 1e-4, "Burglar": 5e-3, "HiddenDirection": 7e-3, "Parking": 1e-7, "Target": 8e-4}


@pytest.mark.long(but=["Parking"])
@pytest.mark.parametrize("name", GAPS)
def test_problems_in_a_users_form(name):
    own = getattr(user_problems, name)()
    solution = stopenv.solve(own, effort="low")
    assert_brackets(solution, own.exact())
    assert solution.gap <= GAPS[name]


def test_a_state_with_very_heavy_tails():
    wild = problem(
        lambda t, x: np.maximum(1 - x[:, 0], 0) * 0.97**t,
        lambda t, x, rng: x * np.exp(0.8 * rng.normal(size=x.shape)),
        lambda n, rng: np.ones((n, 1)),
        horizon=20,
    )
    logs, step = np.linspace(-25, 25, 2501, retstep=True)
    moves, value = stats.norm.pdf(logs[None], logs[:, None], 0.8) * step, 0 * logs
    for t in range(20, -1, -1):
        value = np.maximum(wild.reward(t, np.exp(logs)[:, None]), moves @ value)
    solution = stopenv.solve(wild, effort="low")
    assert_brackets(solution, value[1250])
    assert solution.gap < 7e-4


def test_users_arrays_are_row_major_so_writes_through_ravel_count():
    def advance(t, state, rng):
        draws = rng.spawn(1)[0].random(state.shape) if t == 1 else rng.random(state.shape)
        draws.ravel()[draws.ravel() > 0.9] = 0
        state.ravel()[:] = draws.ravel()
        return state

    capped = problem(advance=advance, initial=lambda n, rng: np.zeros((n, 2)), horizon=2)
    assert_brackets(stopenv.solve(capped, effort="low"), 0.405 * 0.505 + (0.81 - 0.405**2) / 2)


@settings(max_examples=8)
@given(st.integers(-9, 9), st.sampled_from([-1e3, 0, 1e3]))
def test_any_scale_and_sign_of_reward(exponent, offset):
    scale = 10.0**exponent
    solution = stopenv.solve(problem(lambda t, x: scale * (x[:, 0] + offset)), effort="low")
    assert solution.lower.mean / scale - offset == pytest.approx(uniform_offers(4), abs=1e-3)
    assert solution.upper.mean / scale - offset == pytest.approx(uniform_offers(4), abs=1e-3)


@pytest.mark.parametrize("agent", [ExpansionAgent(paths=200), LSMAgent(paths=200)])
def test_few_training_paths_cannot_inflate_the_score(agent):
    value = stopenv.compare("MaxCall-v0", [agent], effort="low").agents[0].value
    assert 20 < value.mean < 26.17 + 3 * value.stderr


@pytest.mark.long
def test_a_put_far_out_of_the_money_is_worth_nothing():
    env = stopenv.make("Bermudan-v0", spot=300, strike=100)
    result = stopenv.compare(env, "expansion,lsm", effort="low")
    assert [score.value.mean for score in result.agents] == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("rate", [0.0, 0.06])
def test_a_call_with_no_dividend_is_european(rate):
    env = stopenv.make("Bermudan-v0", kind="call", spot=40, rate=rate, horizon=10)
    solution = stopenv.solve(env)
    assert_brackets(solution, black_scholes_call(40, 40, rate, 0, 0.2, 1))
    assert solution.gap < 1.5e-5
    assert not rate or solution.score.stopping_date.mean == 10


def test_a_put_with_no_volatility_stops_at_once():
    env = stopenv.make("Bermudan-v0", spot=90, strike=100, rate=0.05, volatility=0)
    solution = stopenv.solve(env, effort="low")
    assert (solution.lower.mean, solution.upper.mean) == pytest.approx((10, 10), abs=1e-12)
    assert solution.score.stopping_date.mean == 0


@pytest.mark.parametrize("agent", [ExpansionAgent(), LSMAgent()])
def test_no_early_stop_for_nothing(agent):
    agent.fit(stopenv.make("Bermudan-v0", spot=40, horizon=10), effort="low")
    worthless = [[t, 0, price] for t in range(10) for price in (40, 41, 60, 200)]
    assert not agent.predict(worthless)[0].any()


def test_one_asset_held_to_the_end():
    score = stopenv.evaluate(stopenv.make("MaxCall-v0", assets=1), "last", effort="low")
    assert_near(score.value, black_scholes_call(100, 100, 0.05, 0.1, 0.2, 3))


def test_one_step_with_no_volatility():
    env = stopenv.make("MaxCall-v0", volatility=0, horizon=1)
    env.reset()
    cloned = env.clone_and_continue(2).states[1]
    np.testing.assert_allclose([*cloned, env.step(0)[0][2:]], 100 * np.exp(-0.05 * 3))


def test_correlation_and_per_asset_parameters():
    matrix = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    spot, volatility, dividend = np.array([90, 100, 110]), np.array([0.1, 0.2, 0.3]), [0, 0.1, 0.2]
    env = stopenv.make(
        "MaxCall-v0",
        assets=3,
        spot=spot,
        volatility=volatility,
        dividend=dividend,
        correlation=matrix,
    )
    env.reset()
    returns = np.log(env.clone_and_continue(40_000, seed=0).states[-1] / spot)
    shocks = (returns - 3 * (0.05 - np.array(dividend) - volatility**2 / 2)) / volatility / 3**0.5
    np.testing.assert_allclose(shocks.mean(axis=0), 0, atol=4 / 200)
    np.testing.assert_allclose(np.cov(shocks.T), matrix, atol=4 * 2**0.5 / 200)


def test_the_barrier_kills_every_later_reward():
    env = stopenv.make("MaxCall-v0", barrier=130)
    free = stopenv.make("MaxCall-v0")
    rewards, prices = (
        e.reset() and e.clone_and_continue(500, seed=0).observations for e in (env, free)
    )
    dead = np.maximum.accumulate(prices[..., 2:].max(axis=2) > 130, axis=1)
    assert 0.2 < dead.mean() < 0.9
    np.testing.assert_allclose(rewards[..., 1], np.where(dead, 0, prices[..., 1]))


def test_longstaff_and_schwartzs_eight_paths():
    prices = np.array(
        [
            [1.09, 1.16, 1.22, 0.93, 1.11, 0.76, 0.92, 0.88],
            [1.08, 1.26, 1.07, 0.97, 1.56, 0.77, 0.84, 1.22],
            [1.34, 1.54, 1.03, 0.92, 1.52, 0.90, 1.01, 1.34],
        ]
    )
    rewards = np.maximum(1.1 - prices, 0) * np.exp(-0.06 * np.arange(1, 4))[:, None]

    def quadratic(t, rows, targets):
        return np.polyval(np.polyfit(prices[t, rows], targets, 2), prices[t, rows])

    assert backward_induction(rewards, quadratic).mean() == pytest.approx(0.1144, abs=5e-5)
