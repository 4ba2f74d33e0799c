"""The scorer on episodes that are drawn as the policies go."""

import numpy as np
import pytest
from test_another_graph import Prices, StoreProcess

import stopenv
from helpers import assert_mean, problem
from stopenv.core.policy import Policy
from stopenv.core.scoring import play_episodes
from stopenv.expansion.fitted.trial import Trial
from stopenv.problems.simulator import Simulator
from stopenv.sampling.importance.plan import SamplingPlan


def above(level, process, n):
    return Policy(lambda t, episodes, seen, state: seen[:, 1] > level, process.graph, n)


def fixed_paths():
    """Each path follows from its start, so it is the same whichever others are advanced."""
    made = problem(advance=lambda t, state, rng: (7.3 * state + 0.1) % 1, horizon=6)
    type(made).may_stop = staticmethod(lambda t, state: (t > 1) | (state[:, 0] < 0.8))
    return made


@pytest.mark.parametrize("rights", [1, 3])
def test_episodes_pay_what_the_same_whole_paths_do(rights):
    process, n = Simulator(stopenv.MultipleStopping(fixed_paths(), rights)), 500
    trial = Trial.drawn(process, range(n), SamplingPlan(), np.random.default_rng(0))
    policies = [above(level, process, n) for level in (0.3, 0.9)]
    plays = play_episodes(process, n, np.random.default_rng(0), policies)
    for policy, played in zip(policies, plays, strict=True):
        for found, whole in zip(played, trial.play(policy.step), strict=True):
            np.testing.assert_array_equal(found, whole)


def test_an_episode_goes_only_as_far_as_its_last_policy():
    process, n = Simulator(problem(horizon=30)), 1_000
    policies = [above(level, process, n) for level in (0.2, 0.6)]
    early, late = play_episodes(process, n, np.random.default_rng(0), policies)
    assert process.steps == late.dates.sum()
    together = early.dates[0] == late.dates[0]
    assert together.any()
    assert (early.rewards == late.rewards)[together].all()
    assert_mean(early.rewards, 0.6)
    assert_mean(late.rewards, 0.8)


def test_another_graph_is_discounted_as_on_whole_paths():
    process, n = StoreProcess(Prices()), 200
    trading = Policy(lambda t, _, seen, state: np.where(seen[:, 1] < 10, 1, 2), process.graph, n)
    trial = Trial.drawn(process, range(n), SamplingPlan(), np.random.default_rng(0))
    (played,) = play_episodes(process, n, np.random.default_rng(0), [trading])
    assert played.rewards.any()
    np.testing.assert_allclose(played.rewards, trial.play(trading.step).rewards)
