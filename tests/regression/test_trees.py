"""Boosted trees are copied from scikit-learn's private arrays, so a wrong copy must be caught."""

import numpy as np
import pandas as pd
import pytest
from numpy.lib.recfunctions import rename_fields
from sklearn import ensemble

import stopenv
from stopenv.regression.trees import Forest, UnreadableTrees

Model = ensemble.HistGradientBoostingRegressor


def sample(n=1_000):
    inputs = np.random.default_rng(0).normal(size=(3, n))
    return inputs, np.abs(inputs[0]) + (inputs[1] > 0)


def edited(change):
    def edit(model):
        for (tree,) in model._predictors:
            tree.nodes = change(tree.nodes.copy())

    return edit


def halved(nodes):
    nodes["value"] /= 2
    return nodes


def with_nan(nodes):
    nodes["value"] = np.nan
    return nodes


LAYOUTS = {
    "no attribute": lambda model: delattr(model, "_predictors"),
    "no nesting": lambda model: setattr(model, "_predictors", [t for (t,) in model._predictors]),
    "renamed field": edited(lambda nodes: rename_fields(nodes, {"num_threshold": "cut"})),
    "swapped children": edited(lambda n: rename_fields(n, {"left": "right", "right": "left"})),
    "rescaled leaves": edited(halved),
    "leaves stored elsewhere": edited(with_nan),
}


def install(monkeypatch, layout):
    """Stand in for a scikit-learn that predicts as before, but stores its trees in another way."""

    class Changed:
        def __init__(self, **settings):
            self._settings = settings

        def fit(self, rows, targets):
            self.predict = Model(**self._settings).fit(rows, targets).predict
            self._predictors = Model(**self._settings).fit(rows, targets)._predictors
            LAYOUTS[layout](self)
            return self

    monkeypatch.setattr(ensemble, "HistGradientBoostingRegressor", Changed)


def test_the_installed_scikit_learn_is_read():
    inputs, targets = sample()
    assert np.std(Forest.fitted(inputs, targets)(inputs) - targets) < 0.2 * targets.std()


@pytest.mark.parametrize("constant", [0.0, 1e9])
def test_a_constant_target_passes_the_check(constant):
    inputs, targets = sample()
    np.testing.assert_allclose(Forest.fitted(inputs, 0 * targets + constant)(inputs), constant)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_another_layout_is_refused(layout, monkeypatch):
    install(monkeypatch, layout)
    with pytest.raises(UnreadableTrees):
        Forest.fitted(*sample())


def test_a_log_is_solved_without_trees_that_cannot_be_read(monkeypatch):
    install(monkeypatch, "swapped children")
    rows = np.arange(3_000)
    offers = np.random.default_rng(0).random(len(rows))
    log = pd.DataFrame({"house": rows // 10, "week": rows % 10, "offer": offers})
    problem = stopenv.Recorded.from_table(log, episode="house", date="week", reward="offer")
    with pytest.warns(stopenv.StopEnvWarning, match="Boosted trees were not tried"):
        solution = stopenv.solve(problem, effort="low")
    assert "forest" not in solution.agent.export()
    assert solution.lower.mean == pytest.approx(0.861, abs=0.06)  # the best of ten uniform offers
