"""Models trained elsewhere get the score that `evaluate_policy` gives them."""

import functools
import json
import math

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import FlattenObservation, FrameStackObservation
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

import found_envs
import ordinary_envs
import stopenv
from helpers import ROOT, assert_near, play_by_hand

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


@pytest.mark.long(but=["False-0.25"])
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


@pytest.mark.long(but=["PPO"])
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
    with pytest.raises(stopenv.StopEnvError, match="Doubled"):
        stopenv.evaluate(offers, PPO("MlpPolicy", Doubled(lanes(offers))), effort="low")
    stacked.policy.action_net.bias.data[1] = 9
    env = FlattenObservation(FrameStackObservation(offers(), 5, padding_type="zero"))
    assert_scored_as_played(
        stopenv.evaluate(env, stacked, effort="low").value, stacked, stacked.env
    )


class Masked(ordinary_envs.Offers):
    """An offer under 0.6 may not be taken before the last date, and trying it costs 1."""

    horizon = 4

    def action_masks(self):
        last = self.t == self.horizon
        return np.array([not last, last or self.offer > 0.6])

    def pay(self):
        return self.offer if self.action_masks()[1] else -1.0


def test_a_maskable_model_gets_the_envs_masks(tmp_path):
    model = MaskablePPO("MlpPolicy", Masked(), policy_kwargs={"net_arch": []}, device="cpu")
    model.policy.action_net.bias.data[1] = 9  # stop as soon as that is allowed
    model.save(tmp_path / "model.zip")
    agent = stopenv.make_agent(tmp_path / "model.zip", unpickle=True)
    score = stopenv.evaluate(Masked, agent, effort="low", paths=60, jobs=1)
    assert_near(score.value, 0.8 * (1 - 0.6**4) + 0.5 * 0.6**4)
    env = Masked()
    assert play_by_hand(env, score.agent.controller(env), 50).min() >= 0
    with pytest.raises(stopenv.StopEnvError, match=r"controller\(env\)"):
        score.agent.controller()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*gone on at the horizon")
def test_a_maskable_model_on_an_env_with_no_masks_is_told_so():
    model = MaskablePPO("MlpPolicy", Masked(), device="cpu")
    with pytest.warns(stopenv.StopEnvWarning, match="played without them"):
        stopenv.evaluate(ordinary_envs.Offers, model, effort="low", paths=20, jobs=1)


class Grid(ordinary_envs.Offers):
    """Its observations have two axes, and their space does not hold 0."""

    observation_space = spaces.Box(1, 9, (2, 2), np.float64)

    def show(self):
        return 1 + np.array([[1, 2], [4, 8]]) * self.offer


class Keys(Grid):
    observation_space = spaces.Dict(grid=Grid.observation_space, date=spaces.Box(0, 9, (1,)))

    def show(self):
        return {"grid": super().show(), "date": np.float32([self.t])}


class Spy:
    """A model that never stops, and notes what it is shown."""

    def __init__(self, env):
        self.env, self.observation_space, self.shown = env, env.observation_space, []

    def predict(self, observation, deterministic):
        self.shown.append(observation)
        return np.zeros(1, int), None


def normalised(env):
    env = VecNormalize(env)
    env.reset(), env.step(np.zeros(1, int))
    env.training = False
    return env


def prestacked(env):
    return FlattenObservation(FrameStackObservation(env, 3, padding_type="zero"))


CHAINS = {
    "stack": lambda env: VecFrameStack(env, 3),
    "first axis": lambda env: VecFrameStack(env, 3, channels_order="first"),
    "stack outside": lambda env: VecFrameStack(normalised(env), 3),
    "stack inside": lambda env: normalised(VecFrameStack(env, 3)),
}


@pytest.fixture(scope="module")
def fitted():
    """A problem for each env, since making one takes a while."""
    return functools.cache(lambda kind, wrap: stopenv.make(wrap(kind()), horizon=3).problem)


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize(
    ("kind", "wrap"),
    [
        (Grid, gymnasium.Wrapper),
        pytest.param(Grid, prestacked, marks=pytest.mark.long),
        pytest.param(Keys, gymnasium.Wrapper, marks=pytest.mark.long),
        pytest.param(Keys, prestacked, marks=pytest.mark.long),
    ],
)
def test_a_model_sees_what_its_vec_env_would_show(kind, wrap, chain, fitted, low_effort_in):
    low_effort_in(0.1)
    theirs = CHAINS[chain](DummyVecEnv([kind]))
    model, ours = Spy(theirs), wrap(kind())
    controller = stopenv.make_agent(model).fit(fitted(kind, wrap), effort="low").controller()
    theirs.seed(5)
    expected, observation = theirs.reset(), ours.reset(seed=5)[0]
    for _ in range(4):
        controller.act(observation)
        for key in expected if kind is Keys else [...]:
            np.testing.assert_allclose(model.shown[-1][key], expected[key], rtol=1e-5, atol=1e-6)
        expected, observation = theirs.step(np.zeros(1, int))[0], ours.step(0)[0]


@pytest.mark.long
def test_a_model_without_its_vec_env_is_not_stacked_by_a_guess(fitted):
    def alone(env):
        model = Spy(env)
        model.env = None
        return model

    model = alone(VecFrameStack(DummyVecEnv([Grid]), 3))
    for wrap in (gymnasium.Wrapper, prestacked):
        with pytest.raises(stopenv.StopEnvError, match=r"env=VecFrameStack"):
            stopenv.make_agent(model).fit(fitted(Grid, wrap), effort="low")
    inner = normalised(DummyVecEnv([offers]))
    model, env = alone(VecFrameStack(inner, 3)), stopenv.make(prestacked(offers()))
    with pytest.raises(stopenv.StopEnvError, match="statistics are for observations of 1 "):
        stopenv.make_agent(model, statistics=inner).fit(env, effort="low")
    model.predict = lambda shown, deterministic: (np.ones(len(shown), int), None)
    with pytest.warns(stopenv.StopEnvWarning, match="pads with a bound"):
        stopenv.evaluate(env, model, effort="low", paths=20, jobs=1)
