"""The envs of problems with no horizon and of renewals, played by hand against exact values."""

import pickle
import warnings
from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import stopenv
from endless_problems import Bus, EndlessFirm, Wear
from helpers import assert_mean, problem
from stopenv.problems.simulator import Simulator


@dataclass
class Ladder(stopenv.RunningProblem):
    """It starts on rung 0 or 1, climbs with chance `up`, and ends on rung 5."""

    horizon: int | None = None
    discount: float = 1.0
    up: float = 0.4

    def initial(self, n, rng):
        return rng.integers(2, size=n)

    def advance(self, t, rung, rng):
        return rung + 1.0 * (rng.random(len(rung)) < self.up)  # no longer whole numbers by type

    def running_reward(self, t, rung):
        return 1 - 0.3 * rung

    def stopping_reward(self, t, rung):
        return np.where(rung == 5, -6.0, rung - 3.0)

    def ends(self, t, rung):
        return rung == 5

    def may_stop(self, t, rung):
        return rung != 2


def ladder(stated, level, first_stop=0, head=0):
    """An episode's mean reward, steps and last discount, if it stops from rung `level` on."""
    rungs, chances = np.arange(6), np.array([0.5, 0.5, 0, 0, 0, 0])
    reward = steps = discount = 0.0
    for t in range(2_000):
        stops = (rungs >= level) & (rungs != 2) & (t >= first_stop)
        stops |= (rungs == 5) | (t == stated.horizon)
        paid = np.where(stops, [-3, -2, -1, 0, 1, -6], 1 - 0.3 * rungs)
        reward += stated.discount**t * chances @ paid
        steps += chances @ np.where(stops, head * (rungs < 5), 1)
        discount += stated.discount**t * chances @ stops
        going = chances * ~stops
        chances = going * (1 - stated.up) + np.roll(going, 1) * stated.up
    return reward, steps, discount


class Plant(stopenv.Switching):
    """The price is 0 or 1, and changes with chance 0.2."""

    horizon, discount, modes = None, 0.75, ("off", "on")

    def initial(self, n, rng):
        return np.ones(n)

    def advance(self, t, price, rng):
        return np.abs(price - (rng.random(len(price)) < 0.2))

    def choices(self, t, mode, price):
        return {
            "stay": (mode, mode * (3 * price - 1)),
            "start": (mode + 1, -0.5),
            "halt": (mode - 1, -0.2),
        }


def follow_the_price(rows):
    return np.where(rows[..., 1] == rows[..., 2], 0, np.where(rows[..., 2] == 1, 1, 2))


def value_of_following_the_price():
    """The states are (off, 0), (off, 1), (on, 0) and (on, 1), and the next mode is the price."""
    moves = np.array([[0.8, 0.2, 0, 0], [0, 0, 0.2, 0.8]] * 2)
    return np.linalg.solve(np.eye(4) - 0.75 * moves, [0, -0.5, -0.2, 2])[1]


def from_rung(level):
    return lambda rows: (rows[..., 2] >= level).astype(int)


def single_totals(stated, policy, episodes):
    env, totals = stopenv.make(stated), np.zeros(episodes)
    for episode in range(episodes):
        row, done = env.reset(seed=episode)[0], False
        while not done:
            row, reward, terminated, truncated, _ = env.step(int(policy(row)))
            totals[episode] += reward
            done = terminated or truncated
    return totals


def vector_totals(stated, policy, mode=AutoresetMode.NEXT_STEP, lanes=3_000):
    """The second episode of each lane, since by then the lanes stand at different dates."""
    env = stopenv.make_vec(stated, lanes, autoreset_mode=mode)
    rows, totals, episodes = env.reset(seed=0)[0], np.zeros(lanes), np.zeros(lanes, int)
    while episodes.min() < 2:
        rows, rewards, terminated, truncated, _ = env.step(policy(rows))
        totals += rewards * (episodes == 1)
        episodes += (done := terminated | truncated)
        if mode is AutoresetMode.DISABLED:
            rows = env.reset(options={"reset_mask": done})[0]
    return totals


def assert_rate(stated, policy, rate):
    """Both envs earn `rate` for each step, once the first cycles are over."""
    env, rewards = stopenv.make(stated), []
    row = env.reset(seed=0)[0]
    for _ in range(5_000):
        row, reward, *done, _ = env.step(int(policy(row)))
        assert done == [False, False]
        rewards.append(reward)
    assert_mean(np.reshape(rewards, (25, -1)).mean(axis=1), rate)
    env, rewards = stopenv.make_vec(stated, 500), []
    rows = env.reset(seed=0)[0]
    for _ in range(500):
        rows, paid, *done, _ = env.step(policy(rows))
        assert not np.any(done)
        rewards.append(paid)
    assert rows in env.observation_space
    assert_mean(np.mean(rewards[100:], axis=0), rate)


DISCOUNTED = {
    "stopping": (Ladder(discount=0.97, up=0.15), from_rung(2)),
    "switching": (Plant(), follow_the_price),
    "renewal": (stopenv.Renewal(Ladder(discount=0.7)), from_rung(1)),
    "renewal by a horizon": (stopenv.Renewal(Ladder(3, 0.7)), from_rung(3)),
}


def exact_value(kind):
    if kind == "switching":
        return value_of_following_the_price()
    stated = DISCOUNTED[kind][0]
    if kind == "stopping":
        return ladder(stated, 2)[0]
    reward, _, discount = ladder(stated.problem, 1 if kind == "renewal" else 3, first_stop=1)
    return reward / (1 - discount)


@pytest.mark.parametrize("kind", DISCOUNTED)
def test_an_episode_sums_to_the_value(kind):
    assert_mean(single_totals(*DISCOUNTED[kind], 120), exact_value(kind))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", DISCOUNTED)
def test_a_vector_episode_sums_to_the_value(kind, mode):
    assert_mean(vector_totals(*DISCOUNTED[kind], mode), exact_value(kind))


@pytest.mark.parametrize(("horizon", "level"), [(None, 0), (None, 2), (None, 9), (1, 9), (7, 4)])
def test_a_renewal_earns_its_rate(horizon, level):
    reward, steps, _ = ladder(Ladder(horizon), level, first_stop=1)
    assert_rate(stopenv.Renewal(Ladder(horizon)), from_rung(level), reward / steps)


@pytest.mark.parametrize(("horizon", "level"), [(None, 1), (None, 9), (7, 9)])
def test_a_stop_may_take_a_step_which_an_end_saves(horizon, level, monkeypatch):
    monkeypatch.setattr(Simulator, "stops_take_a_step", True)
    reward, steps, _ = ladder(Ladder(horizon), level, head=1)
    assert_rate(stopenv.Renewal(Ladder(horizon)), from_rung(level), reward / steps)


def test_a_plain_problem_pays_its_total_at_each_stop():
    # It takes an offer over 0.5 at date 1, and else the offer of date 2.
    rate = (0.5 * 0.75 + 0.5 * 0.5) / 1.5
    assert_rate(stopenv.Renewal(problem(horizon=2)), lambda rows: 1 * (rows[..., 1] > 0.5), rate)


class Hidden(stopenv.Problem):
    """A stop pays the sum of the readings so far and a noise, and only today's reading is seen."""

    horizon, reward_is_seen = 4, False

    def initial(self, n, rng):
        return np.tile([0.5, 0.5, 0.0], (n, 1))

    def advance(self, t, state, rng):
        reading, noise = rng.standard_normal((2, len(state)))
        return np.column_stack([reading, state[:, 1] + reading, noise])

    def observe(self, t, state):
        return state[:, :1]

    def reward(self, t, state):
        return state[:, 1] + state[:, 2]


def test_a_hidden_reward_is_paid_and_not_shown():
    stated = stopenv.Renewal(Hidden())
    assert_rate(stated, lambda rows: 1 * (rows[..., 0] == 2), 0.5 / 2)
    env = stopenv.make_vec(stated, 2_000)
    env.reset(seed=0)
    shown = env.step(np.zeros(2_000, int))[0][:, 1]
    assert_mean((env.step(np.ones(2_000, int))[1] - shown) ** 2, 1)


@pytest.mark.parametrize("horizon", [None, 3])
def test_the_masks_of_a_renewal_say_what_each_action_does(horizon):
    stated, rng = stopenv.Renewal(Ladder(horizon, up=0.9)), np.random.default_rng(0)
    for env, shape in ((stopenv.make(stated), ()), (stopenv.make_vec(stated, 20), 20)):
        rows = env.reset(seed=0)[0]
        for _ in range(200):
            age, rung, wanted = rows[..., 0], rows[..., 2], 1 * (rng.random(shape) < 0.2)
            forced = (rung == 5) | (age == horizon)
            stops = forced | ((age > 0) & (rung != 2))
            np.testing.assert_array_equal(env.action_masks().T, [~forced, stops])
            rows = env.step(wanted)[0]
            renewed = forced | (stops & (wanted == 1))
            np.testing.assert_array_equal(rows[..., 0], np.where(renewed, 1, age + 1))


def test_a_cycle_that_ends_at_date_0_is_refused():
    class Broken(Ladder):
        def ends(self, t, rung):
            return rung >= 0

    for stated in map(stopenv.Renewal, (Broken(), Broken(3))):
        for env, action in ((stopenv.make(stated), 0), (stopenv.make_vec(stated, 2), [0, 0])):
            with pytest.raises(stopenv.StopEnvError, match="ends at date 0"):
                env.reset(seed=0), env.step(action)


@pytest.mark.parametrize("stated", [EndlessFirm(discount=0.75), Plant()], ids=["stop", "switch"])
def test_the_date_counts_on_until_the_discount_is_negligible(stated):
    last = int(np.ceil(np.log(1e-12) / np.log(0.75)))
    single, vector = stopenv.make(stated), stopenv.make_vec(stated, 2)
    for env, action in ((vector, np.zeros(2, int)), (single, 0)):
        assert env.horizon is None
        env.reset(seed=0)
        for date in range(1, last + 1):
            rows, _, terminated, truncated, _ = env.step(action)
            assert rows in env.observation_space
            assert np.all(rows[..., 0] == date)
            assert not np.any(terminated)
            assert np.all(truncated == (date == last))
            assert np.all(env.action_masks()[..., :2])
    with pytest.raises(gymnasium.error.ResetNeeded):
        single.step(0)


def test_may_stop_holds_at_the_end_of_the_window():
    class Stuck(Ladder):
        def initial(self, n, rng):
            return np.full(n, 2)

    for env, action in ((stopenv.make(Stuck(up=0)), 1), (stopenv.make_vec(Stuck(up=0)), [1])):
        env.reset(seed=0)
        for _ in range(40):
            assert np.ravel(env.action_masks()).tolist() == [True, False]
            assert not np.any(env.step(action)[2:4])


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("horizon", [None, 3])
def test_a_time_limit_counts_steps_across_cycles(mode, horizon):
    env = stopenv.make_vec(Ladder(horizon), 4, renew=True, autoreset_mode=mode, max_episode_steps=7)
    env.reset(seed=0)
    cuts = []
    for step in range(1, 17):
        rows, rewards, _, truncated, info = env.step(np.ones(4, int))
        cuts += [step] * bool(truncated.all())
        if truncated.all() and mode is AutoresetMode.SAME_STEP:
            assert (rows[0, 0], info["final_obs"][0][0] > 0) == (0, True)
        if step == 8 and mode is AutoresetMode.NEXT_STEP:
            assert not np.any([rewards, rows[:, 0]])
        if mode is AutoresetMode.DISABLED:
            env.reset(options={"reset_mask": truncated})
    assert cuts == [7, 15 if mode is AutoresetMode.NEXT_STEP else 14]


def test_a_seed_repeats_a_vector_run():
    env, runs = gymnasium.make_vec("stopenv/GammaWear-v0", 8), []
    for _ in range(2):
        env.reset(seed=3)
        runs.append([env.step(np.zeros(8, int))[0] for _ in range(40)])
    np.testing.assert_array_equal(*runs)


@pytest.mark.parametrize(
    "stated",
    [Plant(), EndlessFirm(), *map(stopenv.Renewal, (Bus(), Wear(), Hidden(), problem()))],
    ids=["switching", "stopping", "bus", "wear", "hidden", "plain"],
)
def test_both_checkers_are_silent(stated):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(stopenv.make(stated), skip_render_check=True)
        sb3_check_env(stopenv.make(stated))


def test_futures_are_one_window_long_at_any_date():
    env = stopenv.make(EndlessFirm(discount=1.0), render_mode="ansi")
    rows = [env.reset(seed=0)[0], *(env.step(0)[0] for _ in range(3_000))]
    paths = env.clone_and_continue(100, seed=0)
    assert len(paths.states) == 3_001 + 16
    np.testing.assert_array_equal(paths.observations[7, :3_001], rows)
    assert_mean(paths.states[3_002], 0.81 * rows[-1][2])
    earned = np.sum(np.exp(np.array(rows)[:-1, 2]) - 0.7)
    np.testing.assert_allclose(paths.rewards[:, 3_000], earned)
    assert paths.may_stop.all()
    assert len(paths.clone_and_continue(1, date=3_005).states) == 3_006 + 16
    title, *_, last = lines = env.render().splitlines()
    assert (title, last.split()[0], len(lines)) == ("EndlessFirm, date 3000", "3000", 202)


@pytest.mark.parametrize("render_mode", ["ansi", "rgb_array"])
def test_switching_clones_and_renders_past_the_window(render_mode):
    env = stopenv.make(type("Slow", (Plant,), {"discount": 0.999})(), render_mode=render_mode)
    rows = [env.reset(seed=0)[0]]
    for _ in range(300):
        rows.append(env.step(int(follow_the_price(rows[-1])))[0])
    paths = env.clone_and_continue(3, seed=0)
    np.testing.assert_array_equal(paths.observations[0, :301], rows)
    assert paths.rewards.shape == (3, 317, 2, 3)
    if render_mode == "ansi":
        modes = [float(line.split()[1]) for line in env.render().splitlines()[2:]]
        assert modes == [row[1] for row in rows[-200:]]
    else:
        assert env.render().ndim == 3


def test_a_renewal_keeps_and_clones_only_its_current_cycle():
    env = gymnasium.make("stopenv/GammaWear-v0", render_mode="ansi", max_episode_steps=20_000)
    env.reset(seed=0)
    for _ in range(10_000):
        age, _, wear = env.step(0)[0]
    assert len(pickle.dumps(env.unwrapped)) < 20_000
    paths = stopenv.clone_and_continue(env, 5, seed=0)
    assert (paths.states[0] == 0).all()
    assert (paths.states[int(age)] == wear).all()
    assert not paths.may_stop[:, 0].any()
    assert len(env.render().splitlines()) == age + 3


@pytest.mark.parametrize(
    "stated",
    [Ladder(up=0.01), Plant(), *map(stopenv.Renewal, (Ladder(), Wear(), Hidden()))],
    ids=["stopping", "switching", "ladder", "wear", "hidden"],
)
def test_an_agent_decides_alike_in_all_three_ways(stated):
    agent, env = stopenv.make_agent("lsm").fit(stated, effort="low"), stopenv.make(stated)
    row, controller, actions = env.reset(seed=0)[0], agent.controller(), set()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(600):
            action = agent.act(env)
            assert agent.predict(row)[0] == controller.act(row)
            assert action == agent.predict(row)[0] or env.action_masks().sum() == 1
            actions.add(action)
            row, _, *done, _ = env.step(action)
            row = env.reset()[0] if any(done) else row
    assert len(actions) > 1


def test_an_agent_that_is_not_fitted_knows_no_last_date():
    class Never(stopenv.Agent):
        needs_fitting = False

        def learn(self, training):
            pass

        def stops(self, t, observations):
            return np.zeros(len(observations), bool)

    assert [Never().predict([date, 0.0, 0.0])[0] for date in (20_000, 10**6)] == [0, 0]


@pytest.mark.long
def test_plain_ppo_learns_to_replace_before_a_failure():
    env = gymnasium.make("stopenv/GammaWear-v0", max_episode_steps=200)
    model = PPO("MlpPolicy", env, n_steps=512, gamma=0.95, seed=0, device="cpu").learn(8_000)
    many = gymnasium.make_vec("stopenv/GammaWear-v0", 200)
    rows, total = many.reset(seed=0)[0], 0.0
    for _ in range(200):
        rows, rewards, *_ = many.step(model.predict(rows, deterministic=True)[0])
        total += rewards.mean()
    assert total / 200 > -0.4  # to wait for each failure earns -0.75, and the best policy -0.106
