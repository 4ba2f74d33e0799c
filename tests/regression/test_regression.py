import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stopenv.regression.inputs import largest
from stopenv.regression.least_squares import Regression
from stopenv.regression.threshold import tuned_threshold
from stopenv.runtime.workers import Workers


def test_a_threshold_moves_only_on_evidence():
    rng = np.random.default_rng(0)
    shortfalls, noise = rng.uniform(-1, 1, 5000), rng.normal(0, 0.05, 5000)
    assert tuned_threshold(shortfalls, 0.3 - shortfalls + noise) == pytest.approx(0.3, abs=0.03)
    assert tuned_threshold(shortfalls, -shortfalls + noise) == 0


def test_twenty_paths_and_duplicate_features_give_a_finite_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 20))
    x = np.vstack([x, x, np.ones((2, 20))])
    surface = Regression(16, 5, rng, Workers()).fit(x, x[0])
    np.testing.assert_allclose(surface(x), x[0], atol=1e-3)
    assert np.isfinite(surface(rng.normal(size=x.shape) * 1e30)).all()


@given(st.integers(1, 600), st.integers(1, 20), st.integers(1, 9))
def test_largest_agrees_with_a_sort(n, d, count):
    values = np.random.default_rng(n).integers(-9, 9, (n, d))
    np.testing.assert_array_equal(largest(values, count), -np.sort(-values)[:, :count])
