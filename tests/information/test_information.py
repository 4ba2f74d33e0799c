"""Agents see what the env has shown and paid: all of that, and nothing else."""

import json

import numpy as np
import pytest

import found_envs
import ordinary_envs
import stopenv
from helpers import ROOT, assert_mean, assert_near, play_by_hand, uniform_offers
from stopenv.environments.ordinary.hidden_state import HiddenStateProbe
from stopenv.information.forecast import fit_forecast

RELEASED = ROOT / "tests" / "fixtures" / "version-1-ordinary"


@pytest.fixture(autouse=True)
def short_runs(low_effort_in):
    low_effort_in(1.5)


def spy(t, observations):
    """Reads the next offer from the reward's last digits, and grabs any prize."""
    reward, offer = observations[:, 1], observations[:, 2]
    return (reward > 2) | (offer > 0.5 + (reward - offer) * 1e4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["FaintSecret", "LateRareSecret"])
def test_a_check_that_misses_costs_no_truth(name, monkeypatch):
    monkeypatch.setattr(HiddenStateProbe, "hidden_attributes", lambda self: [])
    # The search for redraws would find what the probe is made to miss.
    monkeypatch.setattr("stopenv.environments.ordinary.conditioning._by_redraws", lambda *_: None)
    result = stopenv.compare(getattr(ordinary_envs, name), [spy, "lsm"], effort="low", paths=8000)
    assert result.upper_kind == "observed"
    for score in result.agents:
        assert score.value.mean < uniform_offers(4) + 3 * score.value.stderr
    assert result.upper.mean + 3 * result.upper.stderr > uniform_offers(4)


@pytest.mark.long
def test_the_env_of_a_hidden_worth_shows_an_estimate_and_pays_the_truth():
    env = stopenv.make_vec(found_envs.Signals, 3000)
    observations = env.reset(seed=0)[0]
    paid, posterior = env.step(np.ones(3000, int))[1], observations[:, 2:10].sum(axis=1) / 9
    assert np.std(observations[:, 1] - posterior) < 0.1
    assert np.std(paid - posterior) == pytest.approx(1 / 3, abs=0.02)


def test_agents_share_a_memory_where_the_past_matters():
    class Plain(stopenv.Agent):
        def learn(self, training):
            self.width = training.sample(2).shape[2]

        def stops(self, t, observations):
            assert observations.shape[1] == self.width
            return observations[:, 1] > 0

    class Remembering(Plain):
        remembers = True

    agents = ["expansion", "lsm", Plain(), Remembering()]
    result = stopenv.compare(ordinary_envs.Echo, agents, effort="low", paths=2000)
    for name in ("expansion", "lsm"):  # the better of two normals, as each comes round again
        assert result[name].value.mean > 1 / np.sqrt(np.pi) - 0.03 - 3 * result[name].value.stderr
    assert agents[3].width > agents[2].width == 5
    markov = stopenv.compare(ordinary_envs.Dice, [Remembering()], effort="low", paths=50)
    assert markov.agents[0].agent.width == 6

    agent, env = result["lsm"].agent, stopenv.make(ordinary_envs.Echo)
    controller = agent.controller()
    for seed in range(20):
        observation, action = env.reset(seed=seed)[0], 0
        controller.reset()
        while not action:
            action = controller.act(observation[2:3])
            assert agent.predict(observation)[0] == agent.act(env) == action
            observation = env.step(action)[0]
    with pytest.warns(stopenv.StopEnvWarning, match="out of turn"):
        assert agent.predict([[3, 4, 4, 0, 0], [3, -4, -4, 0, 0]])[0][1] == 0


def test_the_controller_says_what_it_takes():
    controller = stopenv.make_agent("first").fit(ordinary_envs.Offers, effort="low").controller()
    for observation, words in (([0, 1, 1, 0, 0], "call agent.predict"), (object(), "Cannot read")):
        with pytest.raises(stopenv.StopEnvError, match=words):
            controller.act(observation, 0.0)
    assert controller.act([0.3], 0.0) == 1
    with pytest.raises(stopenv.StopEnvError, match="reset"):
        controller.act([0.3], 0.0)


def test_the_controller_of_a_problem_plays_its_env():
    env = stopenv.make("Offers-v0", draws=4)
    controller = stopenv.make_agent("lsm").fit(env, effort="low").controller()
    assert_mean(play_by_hand(env, controller, 4_000), uniform_offers(4))


@pytest.mark.parametrize(
    ("curve", "error"),
    [
        (lambda t, x: 0.9**t * np.maximum(3 - 5 * x, 0), 1e-9),
        (lambda t, x: np.clip(4 * x - t, 0, 1), 1e-9),
        (lambda t, x: np.maximum(1.5 - np.exp(x), 0), 0.005),
        (lambda t, x: 1.0 * (x > 0.4), 0.05),
    ],
)
def test_a_settled_reward_is_learned_with_its_flat_parts(curve, error):
    rng, dates = np.random.default_rng(0), np.tile([0.0, 1, 2], 2000)
    x = rng.random(6000)
    forecast = fit_forecast(np.array([dates, x]), curve(dates, x), np.arange(6000) // 3, 3, rng)
    x = rng.random(5000)
    found, truth = forecast(1, np.array([np.ones(5000), x])), curve(1, x)
    assert np.std(found - truth) < error
    assert np.mean((found == 0) == (truth == 0)) > 0.98


@pytest.mark.long(but=["Offers"])
@pytest.mark.parametrize("name", ["Offers", "Dice", "Average"])
def test_the_first_releases_observations_and_policies_are_kept(name):
    env, policy = stopenv.make(getattr(ordinary_envs, name)), RELEASED / f"{name}.policy"
    agent = stopenv.load(policy, env)
    for seed, episode in enumerate(json.loads((RELEASED / "episodes.json").read_text())[name]):
        rows = [env.reset(seed=seed)[0], *(env.step(0)[0] for _ in range(env.horizon))]
        np.testing.assert_allclose(rows, episode["observations"], rtol=1e-12)
        assert stopenv.load(policy).predict(np.array(rows))[0].tolist() == episode["actions"]
    score = stopenv.evaluate(env, stopenv.load(policy), effort="low")
    assert_near(score.regret, 0, rounding=0.03 * score.value.mean)
    earned = play_by_hand(getattr(ordinary_envs, name)(), agent.controller(), 3_000)
    assert_mean(earned, score.value.mean, errors=4.5)
