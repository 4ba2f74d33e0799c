import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from stopenv.fitted.inputs import largest
from stopenv.sampling import lattice, quantiles
from stopenv.sampling.siblings import SiblingGenerator

PARENTS, SIBLINGS = 3000, 16
ROWS = PARENTS * SIBLINGS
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


def siblings(seed=0):
    return SiblingGenerator(np.random.default_rng(seed), PARENTS, SIBLINGS)


@pytest.mark.parametrize("name", DRAWS)
def test_each_sibling_has_numpys_law_and_their_mean_is_steadier(name):
    spread = getattr(siblings(), name)(*DRAWS[name], size=ROWS).reshape(SIBLINGS, PARENTS)
    plain = getattr(np.random.default_rng(1), name)(*DRAWS[name], size=ROWS)
    assert spread.dtype == plain.dtype
    for sibling in (0, 5, 15):
        assert stats.ks_2samp(spread[sibling], plain).pvalue > 1e-4
    assert spread.mean(axis=0).var() < 0.5 * plain.var() / SIBLINGS


def test_the_draws_of_one_row_are_independent():
    rng = siblings()
    row = np.column_stack([rng.normal(size=(ROWS, 140)), rng.normal(size=ROWS)])[-PARENTS:]
    for values in (row, row**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(141)).max() < 5.5 / np.sqrt(PARENTS)


def test_small_dtypes_do_not_overflow():
    rng = siblings()
    assert rng.binomial(150, np.float32(0.5), ROWS).mean() == pytest.approx(75, abs=0.1)
    assert rng.poisson(np.uint8(3), ROWS).mean() == pytest.approx(3, abs=0.03)
    assert rng.uniform(np.int8(-100), np.int8(100), ROWS).max() > 99


def test_parameters_broadcast_as_in_numpy():
    centres = np.arange(ROWS, dtype=float)
    assert np.abs(siblings().normal(centres, 1e-3) - centres).max() < 0.01
    with pytest.raises(ValueError, match="scale < 0"):
        siblings().normal(0, -1, size=ROWS)


@pytest.mark.parametrize("size", [None, 7, (3, ROWS)])
def test_other_shapes_are_plain_draws(size):
    np.testing.assert_array_equal(
        siblings().normal(size=size), np.random.default_rng(0).normal(size=size)
    )


def test_quantiles_match_scipy():
    u = np.concatenate([np.logspace(-15, -1, 200), np.linspace(0.01, 1 - 1e-9, 999)])
    z = np.empty_like(u)
    lattice.normal_quantiles(u, z)
    np.testing.assert_allclose(z, special.ndtri(u), rtol=2e-9, atol=1e-12)
    z = np.linspace(-5, 5, 1001)
    u = special.ndtr(z)
    for shape in (0.5, 3, 1e4):
        np.testing.assert_allclose(quantiles.gamma(z, shape), stats.gamma.ppf(u, shape), rtol=1e-7)
        np.testing.assert_allclose(quantiles.student(z, shape), stats.t.ppf(u, shape), 1e-6, 1e-7)
        np.testing.assert_allclose(quantiles.beta(z, shape, 2), stats.beta.ppf(u, shape, 2), 1e-7)


@given(st.integers(1, 600), st.integers(1, 20), st.integers(1, 9))
def test_largest_agrees_with_a_sort(n, d, count):
    values = np.random.default_rng(n).integers(-9, 9, (n, d))
    np.testing.assert_array_equal(largest(values, count), -np.sort(-values)[:, :count])
