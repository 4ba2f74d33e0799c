import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stopenv.runtime.estimates import Tally


@given(st.lists(st.integers(1, 50), min_size=2, max_size=6), st.sampled_from([0, 1e9]))
def test_tally_agrees_with_scipy(sizes, offset):
    batches = [np.random.default_rng(i).normal(offset, size=n) for i, n in enumerate(sizes)]
    tally, whole = Tally(), np.concatenate(batches)
    for batch in batches:
        tally.add(batch)
    assert tally.estimate().mean == pytest.approx(whole.mean(), rel=1e-12, abs=1e-6)
    assert tally.estimate().stderr == pytest.approx(stats.sem(whole - offset), rel=1e-6)
