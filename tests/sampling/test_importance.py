"""Rare losses and prizes are found and weighted, with no help from the problem."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rare_problems
import stopenv
from hard_problems import Spikes
from helpers import assert_brackets, assert_mean, assert_near, problem, uniform_offers
from rare_problems import RARE, Jackpot, Loan, Machine, Purchase, grid_value
from stopenv.problems.simulator import Simulator
from stopenv.sampling.importance.by_row import ByRow
from stopenv.sampling.importance.generators import TailProposal
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.proposal import Drifts
from stopenv.sampling.inner import InnerGenerator


def test_the_listed_optima_by_other_means():
    assert Purchase().exact() == pytest.approx(-0.798256, abs=2e-6)
    for name, (make, optimum) in RARE.items():
        if name.startswith("put"):
            assert grid_value(make()) == pytest.approx(optimum, rel=0.005)
        elif not name.startswith("call"):
            assert make().exact() == pytest.approx(optimum, abs=5e-4)


@pytest.mark.long(but=["spot 95"])
@pytest.mark.parametrize(
    ("name", "widest"),
    [
        ("loan", 0.04),
        ("machine", 0.02),
        ("finite machine", 0.02),
        ("put, strike 60", 0.12),
        ("put, strike 50", 0.6),
        ("put, spot 95, strike 40", 0.05),
        ("call, volatility 1, 30 years", 0.03),
    ],
)
def test_a_rare_event_gets_a_narrow_and_valid_bracket(name, widest):
    make, optimum = RARE[name]
    solution = stopenv.solve(make(), effort="low")
    assert_brackets(solution, optimum, rounding=optimum * (0.005 if optimum < 1e-5 else 5e-6))
    assert np.ptp(solution.interval) <= widest * optimum


@pytest.mark.long(but=["binomial"])
@pytest.mark.parametrize(("draw", "idle"), [("normal", 40), ("binomial", 0)])
def test_any_kind_of_draw_among_idle_ones(draw, idle):
    loan = Loan(8, draw, idle)
    solution = stopenv.solve(loan, effort="low")
    assert_brackets(solution, loan.exact())
    assert np.ptp(solution.interval) <= 0.017 * loan.exact()


def test_a_prize_that_no_plain_path_would_meet():
    env = problem(
        advance=lambda t, x, rng: 1e8 * (rng.random(x.shape) < 1e-8),
        initial=lambda n, rng: np.zeros((n, 1)),
    )
    solution = stopenv.solve(env, effort="low")
    assert_brackets(solution, 3, rounding=1e-6)
    assert solution.lower.stderr < 0.03


def walk(step):
    return problem(
        advance=lambda t, x, rng: x + step(rng, len(x))[:, None],
        initial=lambda n, rng: np.zeros((n, 1)),
    )


class Buried(stopenv.FiniteProblem):
    horizon = 3

    def starts(self):
        return [1.0], np.zeros(1)

    def transitions(self, t, x):
        return [(0.5, x + 2), (1e-6, x - 5e5), (0.5 - 1e-6, x)]

    def reward(self, t, x):
        return x


@pytest.mark.parametrize(
    "env",
    [
        walk(lambda rng, n: 1 - 5e5 * (rng.random(n) < 1e-6)),
        walk(lambda rng, n: rng.choice([2, -5e5, 0], n, p=[0.5, 1e-6, 0.5 - 1e-6])),
        walk(lambda rng, n: 1 - 5e5 * rng.poisson(np.full(n, 1e-6))),
        walk(lambda rng, n: 1 - 5e5 * rng.binomial(1_000, 1e-9, n)),
        walk(lambda rng, n: 1 - 5e5 * rng.binomial(10, np.full(n, 1e-7))),
        Buried(),
    ],
)
def test_a_loss_of_one_in_a_million_takes_half_of_the_gains(env):
    solution = stopenv.solve(env, effort="low")
    assert_brackets(solution, 1.5, rounding=1e-5)
    assert np.ptp(solution.interval) < 0.03


def test_a_rare_state_of_a_chain():
    moves = [[0.5, 1e-6, 0.5 - 1e-6], [0, 1, 0], [0, 0, 1]]
    chain = stopenv.MarkovChain(moves, rewards=[0, 1e6, 0], horizon=3)
    assert_near(stopenv.evaluate(chain, "last", effort="low").plain_value, 1.75)


def test_moving_a_rare_outcome_keeps_numpys_law_and_types():
    p, plain = [0.3, 0.003, 0.5, 0.001, 0.196], np.random.default_rng(0)
    rng = InnerGenerator(plain, 100_000, 2)
    for outcome, chance in enumerate(p):
        assert_mean(rng.choice(5, 200_000, p=p) == outcome, chance)
    for a in (5, list("abcde"), np.eye(5)):
        for size in (None, (), 3):
            ours, theirs = rng.choice(a, size, p=p), plain.choice(a, size, p=p)
            assert (type(ours), np.shape(ours)) == (type(theirs), np.shape(theirs))
    with pytest.raises(ValueError, match="same size"):
        rng.choice(6, p=p)


@pytest.mark.long
def test_weighted_paths_score_any_agent_and_count_its_usual_dates():
    chances = [Machine().hazard(t) for t in range(60)]
    alive = np.cumprod(1 - np.array(chances))
    last = stopenv.compare(Machine, ["last"], effort="low")["last"]
    assert_near(last.value, alive.sum() - 5000 * (1 - alive[-1]))
    assert_near(last.plain_value, alive.sum() - 5000 * (1 - alive[-1]))
    assert_near(stopenv.solve(Jackpot, effort="low").score.stopping_date, 5, rounding=1.2)


@given(st.floats(0, 0.35), st.floats(0, 0.35), st.floats(-12, -3), st.floats(-12, -3))
def test_a_tail_proposal_and_its_weights_give_the_uniform_law(low, high, first, second):
    tail = TailProposal((round(low, 2), round(high, 2)), (10**first, 10**second))
    u, weights = tail((np.arange(100_000) + 0.5) / 100_000)
    assert (np.diff(u) >= 0).all()
    for power in (0, 1, 3):
        assert np.mean(weights * u**power) == pytest.approx(1 / (power + 1), abs=1e-4)


def test_any_plan_keeps_the_law_of_the_paths():
    env = problem(advance=lambda t, x, rng: x + rng.normal(size=x.shape), horizon=4)
    drifts = Drifts(np.array([[1.0], [-2.0]]), np.array([0.6, 0.4]))
    tail_proposals = {0: TailProposal((0.3, 0.1), (1e-6, 1e-4))}
    sampling = SamplingPlan(
        ByRow(), 1, 1, tail_proposals, drifts, explored=(0,), dates=(0.1, 0.5, 0.1, 0.1, 0.2)
    )
    drawn = sampling.draw(Simulator(env), 100_001, np.random.default_rng(0))
    for t in (2, 4):
        assert_mean(drawn.weights[t], 1)
        assert_mean(drawn.weights[t] * (drawn.path[t] - drawn.path[0])[:, 0] ** 2, t)


def test_a_problem_that_fails_on_extreme_draws_is_solved_without_them():
    def advance(t, state, rng):
        if np.abs(z := rng.normal(size=state.shape)).max() > 6:
            raise OverflowError
        return z

    env = problem(advance=advance, initial=lambda n, rng: np.full((n, 1), -9.0), horizon=2)
    assert_brackets(stopenv.solve(env, effort="low"), (2 * np.pi) ** -0.5)


def test_so_is_one_that_copies_its_generator():
    def advance(t, state, rng):
        twin = copy.deepcopy(rng)
        return (twin.random(state.shape) + rng.random(state.shape)) / 2

    assert_brackets(stopenv.solve(problem(advance=advance), effort="low"), uniform_offers(4))


def test_a_policy_for_a_far_put_is_stored_whole(tmp_path):
    env = rare_problems.option(strike=55, horizon=4)
    agent = stopenv.solve(env, effort="low").agent
    agent.save(tmp_path / "policy")
    prices = np.linspace(20, 100, 200)
    seen = np.column_stack([np.full(200, 2), np.maximum(55 - prices, 0) * np.exp(-0.025), prices])
    assert 0 < agent.predict(seen)[0].mean() < 1
    assert (stopenv.load(tmp_path / "policy").predict(seen)[0] == agent.predict(seen)[0]).all()


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 6, 7])
def test_values_of_many_magnitudes_are_fitted_well_on_other_seeds(seed):
    make, optimum = RARE["call, volatility 1, 30 years"]
    solution = stopenv.solve(make(), effort="low", seed=seed, terms=1)
    assert_brackets(solution, optimum)
    assert np.ptp(solution.interval) <= 0.04 * optimum


def test_a_rare_event_at_the_start():
    env = problem(
        lambda t, x: x[:, 0] - 1e5 * x[:, 1],
        lambda t, x, rng: np.column_stack([rng.random(len(x)), x[:, 1]]),
        lambda n, rng: np.column_stack([rng.random(n), rng.random(n) < 1e-6]),
    )
    solution = stopenv.solve(env, effort="low")
    assert_brackets(solution, uniform_offers(4) - 0.1)
    assert np.ptp(solution.interval) < 0.005


def test_a_rare_event_whose_cost_shows_only_at_the_horizon():
    def advance(t, x, rng):
        return x + np.column_stack(
            [rng.normal(size=len(x)), (rng.random(len(x)) < 1e-6) * (t == 1)]
        )

    env = problem(
        lambda t, x: (x[:, 0] - 3e5 * x[:, 1]) * (t == 8) - 1e6 * (t < 8),
        advance,
        lambda n, rng: np.zeros((n, 2)),
        horizon=8,
    )
    solution = stopenv.solve(env, effort="low")
    assert_brackets(solution, -0.3)
    assert np.ptp(solution.interval) < 0.02


def test_a_listed_outcome_too_rare_for_any_push():
    moves = [[0.5, 1e-13, 0.5 - 1e-13], [0, 1, 0], [0, 0, 1]]
    chain = stopenv.MarkovChain(moves, rewards=[0, 1e13, 0], horizon=3)
    assert_near(stopenv.evaluate(chain, "last", effort="low").value, 1.75, rounding=1e-6)


def test_a_hidden_reward_is_learned_after_a_rare_event_too():
    class Noisy(stopenv.Problem):
        """Offers with a hidden noise on their pay. Each step risks a lasting loss of 0.2."""

        horizon, reward_is_seen = 3, False

        def initial(self, n, rng):
            return np.column_stack([rng.random(n), np.zeros(n), 0.01 * rng.normal(size=n)])

        def advance(self, t, x, rng):
            return self.initial(len(x), rng) + np.outer(
                x[:, 1] + (rng.random(len(x)) < 1e-6), [0, 1, 0]
            )

        def observe(self, t, x):
            return x[:, :2]

        def reward(self, t, x):
            return x[:, 0] - 2e5 * x[:, 1] + x[:, 2]

    value = 0.5
    for _ in range(3):
        value = (1 + (value - 0.2) ** 2) / 2
    lower = stopenv.solve(Noisy, effort="low").lower
    assert_near(lower, value, rounding=1e-3)
    assert lower.stderr < 0.003


@pytest.mark.long
def test_five_rights_on_a_price_with_spikes():
    solution = stopenv.solve(stopenv.MultipleStopping(Spikes(), 5))
    assert_brackets(solution, 29.875, rounding=5e-4)
    assert np.ptp(solution.interval) <= 0.005 * 29.875
