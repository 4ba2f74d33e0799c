"""A few rows take a quicker way through a rule, which must give what a large batch does."""

import numpy as np
import pytest

import stopenv
from helpers import ROOT
from stopenv.expansion.fitted.rule import decisions
from stopenv.toolkit import simulator_of
from stored_problems import BATCHED

FOLDER = ROOT / "tests" / "fixtures"
KINDS = ["grown", "grown-pooled", "log-scale", "rare-loss", "log-expansion", "memory-expansion"]


@pytest.mark.parametrize(
    "name", [*(f"e53b1c9/{kind}" for kind in KINDS), "version-1/generic-inputs"]
)
def test_one_row_has_the_margin_that_it_has_in_a_batch(name):
    path, rng = FOLDER / f"{name}.policy", np.random.default_rng(0)
    env = stopenv.make(BATCHED[path.stem][0]()) if path.stem in BATCHED else None
    agent = stopenv.load(path, env)
    process, rule = simulator_of(agent), agent._rule
    for t, state in enumerate(process.path(30, rng)[:-1]):
        rows = process.observation(t, state)
        rows[:, 1:] += 0.01 * rng.standard_normal(rows[:, 1:].shape)
        batch = decisions(rule, process, t, rows)[1]
        alone = np.concatenate([rule.margins(process, t, row[None]) for row in rows])
        np.testing.assert_allclose(alone, batch, atol=1e-4 * np.abs(batch).max())
        np.testing.assert_array_equal(alone > 0, batch > 0)
    assert all(call for _, _, call in rule._calls.values())
