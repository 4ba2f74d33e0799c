import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import stopenv
from helpers import assert_brackets, assert_mean, problem, uniform_offers
from stopenv.problems.simulator import Simulator
from stopenv.sampling import lattice, quantiles
from stopenv.sampling.inner import InnerGenerator

PARENTS, INNER = 3000, 16
ROWS = PARENTS * INNER
DRAWS = {
    "random": (),
    "standard_normal": (),
    "standard_exponential": (),
    "uniform": (-1, 3),
    "normal": (1, 2),
    "lognormal": (0.1, 0.5),
    "exponential": (2.0,),
    "integers": (-2, 5),
    "choice": ([1, 4, 9],),
    "binomial": (7, 0.3),
    "poisson": (2.5,),
    "geometric": (0.3,),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "gumbel": (1, 2),
    "pareto": (6.0,),
    "weibull": (1.5,),
    "gamma": (2.0, 3.0),
    "chisquare": (3,),
    "standard_t": (5,),
    "beta": (2, 5),
}


def inner_samples(seed=0):
    return InnerGenerator(np.random.default_rng(seed), PARENTS, INNER)


@pytest.mark.parametrize("name", DRAWS)
def test_each_inner_sample_has_numpys_law_and_their_mean_is_steadier(name):
    quasi_random = getattr(inner_samples(), name)(*DRAWS[name], size=ROWS).reshape(INNER, PARENTS)
    plain = getattr(np.random.default_rng(1), name)(*DRAWS[name], size=ROWS)
    assert quasi_random.dtype == plain.dtype
    for sample in (0, 5, 15):
        assert stats.ks_2samp(quasi_random[sample], plain).pvalue > 1e-4
    assert quasi_random.mean(axis=0).var() < 0.5 * plain.var() / INNER


def test_the_draws_of_one_row_are_independent():
    rng = inner_samples()
    row = np.column_stack([rng.normal(size=(ROWS, 140)), rng.normal(size=ROWS)])[-PARENTS:]
    for values in (row, row**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(141)).max() < 5.5 / np.sqrt(PARENTS)


def test_small_dtypes_do_not_overflow():
    rng = inner_samples()
    assert rng.binomial(150, np.float32(0.5), ROWS).mean() == pytest.approx(75, abs=0.1)
    assert rng.poisson(np.uint8(3), ROWS).mean() == pytest.approx(3, abs=0.03)
    assert rng.uniform(np.int8(-100), np.int8(100), ROWS).max() > 99


def test_parameters_broadcast_as_in_numpy():
    centres = np.arange(ROWS, dtype=float)
    assert np.abs(inner_samples().normal(centres, 1e-3) - centres).max() < 0.01
    with pytest.raises(ValueError, match="scale < 0"):
        inner_samples().normal(0, -1, size=ROWS)


@pytest.mark.parametrize("size", [None, 7, (3, ROWS)])
def test_other_shapes_are_plain_draws(size):
    np.testing.assert_array_equal(
        inner_samples().normal(size=size), np.random.default_rng(0).normal(size=size)
    )


def test_quantiles_match_scipy():
    u = np.concatenate([np.logspace(-15, -1, 200), np.linspace(0.01, 1 - 1e-9, 999)])
    z = np.empty_like(u)
    lattice.normal_quantiles(u, z)
    np.testing.assert_allclose(z, special.ndtri(u), rtol=2e-9, atol=1e-12)
    z = np.linspace(-5, 5, 1001)
    u = special.ndtr(z)
    for shape in (0.5, 3, 1e4):
        gamma = np.exp(quantiles.log_gamma(z, shape))
        student = np.sinh(quantiles.arcsinh_student(z, shape))
        beta = special.expit(quantiles.logit_beta(z, shape, 2))
        np.testing.assert_allclose(gamma, stats.gamma.ppf(u, shape), rtol=1e-7)
        np.testing.assert_allclose(student, stats.t.ppf(u, shape), 1e-6, 1e-7)
        np.testing.assert_allclose(beta, stats.beta.ppf(u, shape, 2), 1e-7)


@given(st.integers(1, 200), st.floats(0, 1), st.floats(1e-6, 50))
def test_counts_match_scipy(n, p, lam):
    u, p = np.random.default_rng(n).random(100), round(p, 9)  # scipy overflows on a tiny p
    binomial, poisson = stats.binom.ppf(u, n, p), stats.poisson.ppf(u, lam)
    np.testing.assert_array_equal(quantiles.binomial_counts(u, n, p), binomial)
    np.testing.assert_array_equal([quantiles.binomial_count(x, n, p) for x in u], binomial)
    np.testing.assert_array_equal(quantiles.poisson_counts(u, lam), poisson)
    np.testing.assert_array_equal(quantiles.poisson_counts(u, np.array([lam])), poisson)
    np.testing.assert_array_equal(quantiles.binomial_counts(u, n, np.array([p])), binomial)
    np.testing.assert_array_equal([quantiles.poisson_count(x, lam) for x in u], poisson)


def test_a_draw_with_two_axes_as_long_as_the_batch_is_plain():
    rng = InnerGenerator(np.random.default_rng(0), 2, 128)
    steps = rng.normal(size=(256, 256)).sum(axis=0) / 16
    assert np.mean(steps**2) == pytest.approx(1, abs=4 * np.sqrt(2 / 256))


@pytest.mark.parametrize("law", [("poisson", 1.0), ("binomial", 2, 0.5)])
def test_jumps_that_number_as_many_as_the_paths_are_independent(law):
    source, means = np.random.default_rng(0), []
    for _ in range(400):
        rng = InnerGenerator(source, 1, 512)
        counts = getattr(rng, law[0])(*law[1:], 512)
        jumps = rng.normal(size=counts.sum())
        means.append(np.mean(np.bincount(np.repeat(np.arange(512), counts), jumps, 512) ** 2))
    assert np.mean(means) == pytest.approx(1, abs=4 * stats.sem(means))


def test_one_sample_as_long_as_the_batch_is_plain():
    for draw in (
        lambda rng: rng.multivariate_normal(np.zeros(8), np.eye(8)),
        lambda rng: rng.choice(20, 8, replace=False, p=np.full(20, 0.05)),
    ):
        ours = InnerGenerator(np.random.default_rng(0), 2, 4)
        np.testing.assert_array_equal(draw(ours), draw(np.random.default_rng(0)))


@pytest.mark.long
def test_draws_whose_first_axis_is_as_long_as_the_batch_by_chance():
    def advance(t, state, rng):
        return state + rng.normal(size=(256, len(state))).sum(axis=0)[:, None] / 16

    walk = problem(lambda t, x: x[:, 0] ** 2, advance, lambda n, rng: np.zeros((n, 1)))
    assert_brackets(stopenv.solve(walk, effort="low", paths=64), 3)


def test_compound_sums_over_one_parent():
    def advance(t, state, rng):
        counts = rng.poisson(1.0, len(state))
        owners = np.repeat(np.arange(len(state)), counts)
        return np.bincount(owners, rng.exponential(size=counts.sum()), len(state))[:, None]

    simulator = Simulator(problem(advance=advance))
    rng, regular = np.random.default_rng(0), simulator.regular_draws
    sums = [
        simulator.advance(0, np.zeros((512, 1)), InnerGenerator(rng, 1, 512, False, regular))
        for _ in range(400)
    ]
    assert_mean(np.mean(sums, axis=(1, 2)), 1)


def test_draws_through_a_spawned_child():
    env = problem(advance=lambda t, x, rng: rng.spawn(1)[0].random(x.shape))
    assert stopenv.check(env).ok
    assert_brackets(stopenv.solve(env, effort="low"), uniform_offers(4))
