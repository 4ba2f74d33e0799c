"""Models trained elsewhere get the score that `evaluate_policy` gives them."""

import json
import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import FlattenObservation, FrameStackObservation
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

import found_envs
import ordinary_envs
import stopenv
from helpers import ROOT

OFFERS = (f"{ROOT}/tests/found_envs.py:UniformOffers", "--set", "low=100", "--set", "high=200")


@pytest.fixture(autouse=True)
def short_runs(low_effort_in):
    low_effort_in(1.0)


def offers():
    return found_envs.UniformOffers(low=100, high=200)


def assert_scored_as_played(value, model, env):
    env.seed(0)
    earned, _ = evaluate_policy(model, env, 600, return_episode_rewards=True, warn=False)
    noise = math.hypot(value.stderr, np.std(earned) / math.sqrt(600))
    assert abs(value.mean - np.mean(earned)) <= 4 * noise + 1e-6
    return np.mean(earned)


def lanes(make):
    return DummyVecEnv([make] * 10)


class Blind(ordinary_envs.Offers):
    """Shows nothing, pays the date, and ends with a penalty after the horizon."""

    horizon = 6

    def show(self):
        return np.zeros(1)

    def step(self, action):
        if not action and self.t == self.horizon:
            return self.show(), -1.0, True, False, {}
        return super().step(action)

    def pay(self):
        return self.t + self.offer


@pytest.mark.parametrize(("level", "value"), [(0.25, 2.5), (9, -1)])
@pytest.mark.parametrize("ours", [False, True])
def test_a_recurrent_model_keeps_its_state(level, value, ours):
    problem = stopenv.make(Blind).problem
    make = (lambda: stopenv.make(problem)) if ours else Blind
    sizes = {"lstm_hidden_size": 1, "net_arch": []}
    model = RecurrentPPO("MlpLstmPolicy", make(), policy_kwargs=sizes, device="cpu")
    with torch.no_grad():  # a cell that gains 0.1 at each date, and a stop once it passes `level`
        for weights in model.policy.parameters():
            weights.zero_()
        model.policy.lstm_actor.bias_ih_l0[:] = torch.tensor([20, 20, 0.1, 20])
        model.policy.action_net.weight[1], model.policy.action_net.bias[0] = 1, level
    score = stopenv.evaluate(make(), model, effort="low")
    played = assert_scored_as_played(score.value, model, lanes(make))
    assert played == pytest.approx(6.5 if ours and value < 0 else value, abs=0.1)


def test_a_model_chooses_among_the_envs_own_actions():
    class Coin(found_envs.Coin):
        horizon = 2

    model = PPO("MlpPolicy", Coin(), seed=0, device="cpu")
    model.policy.action_net.bias.data[2] = 9  # the worse name, at once
    score = stopenv.evaluate(Coin, model, effort="low")
    assert assert_scored_as_played(score.value, model, lanes(Coin)) < -20


def test_a_model_that_is_cut_short_is_told_so():
    class Keyed(ordinary_envs.Offers):
        observation_space = spaces.Dict({"offer": ordinary_envs.Offers.observation_space})

        def show(self):
            return {"offer": super().show()}

    model = PPO("MultiInputPolicy", Keyed(), seed=0, device="cpu")
    model.policy.action_net.bias.data[0] = 9
    with pytest.warns(stopenv.StopEnvWarning, match="gone on at the horizon in 100"):
        stopenv.evaluate(Keyed, model, effort="low", paths=50)


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_statistics_of_vec_normalize_and_saved_files(algorithm, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = VecNormalize(lanes(offers), norm_reward=False)
    options = {"seed": 0} | ({"n_steps": 50, "batch_size": 100} if algorithm is PPO else {})
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": []}, device="cpu", **options)
    model.learn(1_000)
    head = model.policy.action_net if algorithm is PPO else model.policy.q_net.q_net[0]
    head.weight.data[:], head.bias.data[:] = torch.tensor([[0.0], [1.0]]), 0  # stop over the mean
    env.training = False
    model.save("model.zip"), env.save("statistics.pkl")
    before = stopenv.evaluate(offers, model, effort="low")
    assert assert_scored_as_played(before.value, model, env) > 162

    loaded = algorithm.load("model.zip", device="cpu")
    with pytest.raises(stopenv.StopEnvError, match="statistics are missing"):
        stopenv.evaluate(offers, loaded, effort="low")
    agent = stopenv.make_agent(loaded, statistics=env)
    assert stopenv.evaluate(offers, agent, effort="low").value == before.value

    command = ("evaluate", *OFFERS, "--agent", "model.zip", "--effort", "low", "--json")
    with monkeypatch.context() as patch:
        for module in ("pickle", "cloudpickle"):
            patch.setattr(f"{module}.loads", lambda *_: pytest.fail("unpickled unasked"))
        assert "unpickle=true" in cli(*command).stderr
    trusted = (*command, "--agent-set", "unpickle=true")
    assert "statistics are missing" in cli(*trusted).stderr
    scored = json.loads(cli(*trusted, "--agent-set", "statistics=statistics.pkl").stdout)
    assert scored["value"] == before.value.to_dict()
    with pytest.raises(stopenv.StopEnvError, match="holds pickles"):
        stopenv.load("model.zip")


def test_other_wrappers_of_the_training_env_are_never_dropped():
    class Doubled(VecEnvWrapper):
        reset, step_wait = None, None

    stacked = PPO("MlpPolicy", VecFrameStack(lanes(offers), 5), device="cpu")
    for model, words in (
        (stacked, "VecFrameStack"),
        (PPO("MlpPolicy", Doubled(lanes(offers))), "Doubled"),
    ):
        with pytest.raises(stopenv.StopEnvError, match=words):
            stopenv.evaluate(offers, model, effort="low")
    stacked.policy.action_net.bias.data[1] = 9
    env = FlattenObservation(FrameStackObservation(offers(), 5, padding_type="zero"))
    assert_scored_as_played(
        stopenv.evaluate(env, stacked, effort="low").value, stacked, stacked.env
    )
