"""The fit grows where its gap says that it is too small."""

import numpy as np
import pytest

import stopenv
from helpers import assert_brackets
from stopenv.core.budget.sizes import Sizes
from stopenv.regression.inputs import pooled
from stopenv.regression.least_squares import Regression
from stopenv.runtime.workers import Workers
from user_problems import Waves

SHAPES = {
    "waves": (3, lambda x: np.sin(4 * x[0]) * np.cos(3 * x[1]) + np.sin(5 * x[2])),
    "few of many": (30, lambda x: np.sin(3 * x[7]) * np.cos(2 * x[21])),
    "products": (4, lambda x: np.tanh(x[0] * x[1]) + np.tanh(x[2] * x[3])),
}


def error(regression, shape, noise=0.0):
    k, function = SHAPES[shape]
    rng = np.random.default_rng(0)
    for _ in range(3):  # as from date to date
        x = rng.standard_normal((k, 6_000))
        surface = regression.fit(x, function(x) + noise * rng.standard_normal(6_000))
    x = rng.standard_normal((k, 6_000))
    return np.std(surface(x) - function(x)), surface


def regression(**options):
    return Regression(8, 3, np.random.default_rng(1), Workers(), **options)


@pytest.mark.long(but=["waves"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_growing_regression_halves_the_error(shape):
    assert error(regression(most_units=40), shape)[0] < error(regression(), shape)[0] / 2


def test_it_does_not_grow_on_noise():
    surface = error(regression(most_units=40), "waves", noise=100.0)[1]
    assert len(surface.heights) <= 1 + 8


def test_pooled_inputs():
    values, knots = np.random.default_rng(0).normal(size=(700, 9)), np.array([-1.0, 0.3])
    by_hand = np.maximum(values - knots[:, None, None], 0).sum(axis=2)
    assert pooled(values, knots) == pytest.approx(by_hand)


@pytest.mark.long
@pytest.mark.parametrize("env", [Waves(horizon=12), stopenv.make("Robbins-v0", draws=18)])
def test_a_grown_policy_has_a_narrower_gap_and_is_stored_whole(env, tmp_path):
    fixed, grown = (stopenv.solve(env, terms=1, hinges=hinges) for hinges in (16, None))
    assert grown.gap < fixed.gap / 2
    assert_brackets(grown, *([env.exact()] if isinstance(env, Waves) else fixed.interval))

    grown.agent.save(tmp_path / "policy")
    loaded, rng = stopenv.load(tmp_path / "policy", env), np.random.default_rng(0)
    observations = stopenv.toolkit.simulator_of(grown.agent).observations(500, rng)
    for t, batch in enumerate(observations[:-1]):
        assert (loaded.margins(t, batch) == grown.agent.margins(t, batch)).all()


@pytest.mark.parametrize("scale", [1 / 64, 1 / 8, 1, 8])
@pytest.mark.parametrize("slowdown", [1, 3, 7, 40])
def test_a_noisy_fit_gets_continuations_for_all_the_paths_that_it_gives_up(scale, slowdown):
    (paths, inner), (fewer, more) = (
        Sizes.at(scale).scoring(slowdown, noisy) for noisy in (False, True)
    )
    assert fewer * more == pytest.approx(paths * inner, rel=0.01)
    assert fewer >= min(paths, 1_000)
    assert more > inner or paths < 2_000
