import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from scipy import stats
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import stopenv
from helpers import assert_mean, problem

BUILT_IN = [id for id in gymnasium.registry if id.startswith("stopenv/")]


def play(env, steps, between=lambda: None):
    seen = []
    for _ in range(steps):
        between()
        seen.append(env.step(0)[0])
    return np.array(seen)


@pytest.mark.parametrize("id", BUILT_IN)
def test_both_checkers_pass_without_a_warning(id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(id).unwrapped)
        sb3_check_env(gymnasium.make(id))


@pytest.mark.long(but=["Swing", "Offers"])
@pytest.mark.parametrize("id", BUILT_IN)
def test_every_env_renders_its_path(id):
    text, image = (gymnasium.make(id, render_mode=mode) for mode in ("ansi", "rgb_array"))
    frames = []
    for env in (text, image):
        env.reset(seed=0)
        frames.append(env.render())
        env.step(0)
    assert len(text.render().splitlines()) == len(frames[0].splitlines()) + 1
    assert image.render().dtype == np.uint8
    assert (image.render() != frames[1]).any()


def test_cloning_leaves_this_episode_and_the_next_alone():
    runs = []
    for cloning in (False, True):
        env = gymnasium.make("stopenv/MaxCall-v0")
        env.reset(seed=1)
        path = play(env, 4, lambda e=env, c=cloning: c and stopenv.clone_and_continue(e, 3))
        env.reset()
        runs.append((path, play(env, 4)))
    np.testing.assert_array_equal(*runs)


def test_clones_keep_the_past_and_know_nothing_of_the_future():
    env = gymnasium.make("stopenv/Offers-v0", draws=4)
    first, _ = env.reset(seed=1)
    second = env.step(0)[0]
    rewards = env.unwrapped.clone_and_continue(2000, seed=1).rewards
    assert rewards.shape == (2000, 4)
    assert (rewards[:, :2] == [first[1], second[1]]).all()
    assert env.step(0)[0][1] not in rewards[:, 2]
    assert stats.kstest(rewards[:, 2], "uniform").pvalue > 1e-3


def test_a_planner_on_clones_cannot_beat_the_optimum():
    env, earned = stopenv.make("Offers-v0", draws=3), []
    for episode in range(1500):
        observation, done = env.reset(seed=episode)[0], False
        while not done:
            future = env.clone_and_continue(1, seed=episode).rewards[0, int(observation[0]) :]
            observation, reward, done, *_ = env.step(int(future.argmax() == 0))
        earned.append(reward)
    assert np.mean(earned) < 0.6953 + 3 * stats.sem(earned) < 0.74


def test_unseeded_clones_differ_and_seeded_ones_repeat():
    env = stopenv.make("MaxCall-v0")
    env.reset(seed=0)
    assert (env.clone_and_continue(5).rewards != env.clone_and_continue(5).rewards).any()
    np.testing.assert_array_equal(*(env.clone_and_continue(5, seed=2).rewards for _ in "ab"))


def test_paths_branch_again_at_any_date():
    env = stopenv.make("Offers-v0", draws=6)
    env.reset(seed=0)
    paths = env.clone_and_continue(3, seed=1)
    for date in (0, 2):
        again = paths.clone_and_continue(4, date=date, seed=1).rewards
        assert (again[:, : date + 1] == np.repeat(paths.rewards[:, : date + 1], 4, axis=0)).all()
        assert not np.isin(again[:, date + 1 :], paths.rewards).any()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_date_and_history_survive_a_copy(duplicate):
    env = gymnasium.make("stopenv/Offers-v0")
    env.reset(seed=3)
    play(env, 3)
    twin = duplicate(env)
    one, other = (stopenv.clone_and_continue(e, 2, seed=0).rewards for e in (env, twin))
    np.testing.assert_array_equal(one, other)
    assert twin.step(0)[0][0] == 4


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gymnasium.wrappers.TransformReward(env, lambda r: 2 * r),
        gymnasium.wrappers.NormalizeObservation,
        lambda env: gymnasium.wrappers.TimeLimit(env, 3),
    ],
)
def test_a_wrapper_that_changes_the_problem_is_refused(wrap):
    env = wrap(gymnasium.make("stopenv/Offers-v0"))
    env.reset(seed=0)
    for use in (lambda: stopenv.clone_and_continue(env, 2), lambda: stopenv.solve(env)):
        with pytest.raises(stopenv.StopEnvError, match=type(env).__name__):
            use()


def test_the_second_episode_does_not_depend_on_the_first():
    for env, stop in ((stopenv.make("Offers-v0"), 1), (stopenv.make_vec("Offers-v0", 1), [1])):
        starts = []
        for waits in (0, 5):
            env.reset(seed=4)
            for _ in range(waits):
                env.step(np.zeros_like(stop))
            env.step(stop)
            starts.append(env.reset()[0])
        np.testing.assert_array_equal(*starts)


def test_the_last_date_pays_and_terminates():
    env = stopenv.make(
        problem(lambda t, x: x[:, 0] + t, lambda t, x, rng: x, lambda n, r: np.ones((n, 1)))
    )
    observations = [env.reset()[0], *play(env, 3)]
    assert len({tuple(row) for row in observations}) == 4
    _, reward, terminated, truncated, _ = env.step(0)
    assert (type(reward), reward) == (float, 4.0)
    assert terminated is True
    assert truncated is False


def test_misuse_gets_a_clear_error():
    env = stopenv.make("Offers-v0")
    with pytest.raises(gymnasium.error.ResetNeeded, match="before step"):
        env.step(0)
    env.reset()
    for action in (2, -1, 0.5, "stop", None, [0, 1]):
        with pytest.raises(stopenv.StopEnvError, match=r"0 \(continue\) or 1"):
            env.step(action)
    env.step(1)
    with pytest.raises(stopenv.StopEnvError, match="has ended"):
        env.step(0)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_vector_episodes_pay_one_in_every_mode(mode):
    env = stopenv.make_vec(problem(lambda t, x: np.ones(len(x))), 8, autoreset_mode=mode)
    env.reset(seed=0)
    paid = episodes = 0
    for _ in range(10):
        _, rewards, terminated, truncated, _ = env.step(np.ones(8, int))
        paid, episodes = paid + rewards.sum(), episodes + terminated.sum()
        assert not truncated.any()
        if mode is AutoresetMode.DISABLED:
            env.reset(options={"reset_mask": terminated})
    assert paid == episodes == (40 if mode is AutoresetMode.NEXT_STEP else 80)


def test_vector_lanes_at_different_dates_earn_the_exact_value():
    env = gymnasium.make_vec("stopenv/Offers-v0", num_envs=64, draws=3)
    assert isinstance(env, stopenv.StoppingVectorEnv)
    observations, earned = env.reset(seed=0)[0], [[] for _ in range(64)]
    for _ in range(400):
        wanted = np.array([0.625, 0.5, 0])[observations[:, 0].astype(int)]
        observations, rewards, terminated, *_ = env.step((observations[:, 1] > wanted).astype(int))
        for lane in np.flatnonzero(terminated):
            earned[lane].append(rewards[lane])
    samples = np.concatenate([lane[:100] for lane in earned])
    assert len(np.unique(samples)) == 6400
    assert_mean(samples, 0.6953125)


def test_same_step_mode_reports_the_final_observation():
    env = stopenv.make_vec("Offers-v0", 2, autoreset_mode="SameStep")
    before = env.reset(seed=0)[0]
    after, *_, info = env.step(np.array([1, 0]))
    assert info["_final_obs"].tolist() == [True, False]
    np.testing.assert_array_equal(info["final_obs"][0], before[0])
    assert after[:, 0].tolist() == [0, 1]


def test_gymnasiums_usual_options():
    env = gymnasium.wrappers.DtypeObservation(gymnasium.make("stopenv/Offers-v0"), np.float32)
    assert env.observation_space.contains(env.reset(seed=0)[0])
    many = gymnasium.make_vec("stopenv/Offers-v0", 2, render_mode=None, max_episode_steps=3)
    many.reset(seed=0)
    assert [many.step(np.zeros(2, int))[3].all() for _ in range(3)] == [False, False, True]
