"""Lock-outs and conditions: nobody may stop where `may_stop` forbids it, not even a bound."""

import numpy as np
import pytest

import stopenv
from helpers import assert_brackets, assert_mean, assert_near, problem
from rare_problems import grid_value, option
from stopenv.expansion import Tree, optimum


class LockedPut(stopenv.Problem):
    horizon = 24

    def initial(self, n, rng):
        return np.full(n, 85.0)

    def advance(self, t, price, rng):
        return price * rng.lognormal((0.07 - 0.25**2 / 2) / 24, 0.25 / 24**0.5, len(price))

    def reward(self, t, price):
        return np.exp(-0.07 * t / 24) * np.maximum(100 - price, 0)

    def may_stop(self, t, price):
        return t >= 12


class Dice(stopenv.FiniteProblem):
    """Earn the face less 0.3 a throw. A six may be taken only on the last throw."""

    horizon = 3

    def starts(self):
        return np.full(6, 1 / 6), np.arange(1, 7)

    def transitions(self, t, face):
        return [(1 / 6, np.full(len(face), other)) for other in range(1, 7)]

    def reward(self, t, face):
        return face - 0.3 * t

    def may_stop(self, t, face):
        return face != 6


def dice_value(choose=max):
    value = 3.5 - 0.9
    for t in (2, 1, 0):
        value = (value + sum(choose(face - 0.3 * t, value) for face in range(1, 6))) / 6
    return value


FIRST = dice_value(lambda reward, waiting: reward)


def test_a_put_with_a_lock_out():
    terms = {"spot": 85, "strike": 100, "rate": 0.07, "volatility": 0.25, "horizon": 24}
    assert grid_value(option(**terms), first_date=12) == pytest.approx(15.041, abs=5e-4)
    solution = stopenv.solve(LockedPut, effort="low")
    assert_brackets(solution, 15.041, rounding=5e-4)
    assert solution.lower.stderr < 0.002
    assert not any(solution.score.stopping_counts[:12])


def test_the_exact_methods():
    assert optimum(Dice) == pytest.approx(dice_value())
    tree = Tree(Dice)
    assert tree.terms(300).sum() == pytest.approx(dice_value(), abs=0.01)
    assert tree.value(tree.policy(300)) == pytest.approx(dice_value())


@pytest.mark.parametrize("method", ["nested", "fitted"])
def test_the_first_term_is_the_greatest_reward_that_may_be_taken(method):
    faces = np.stack(np.meshgrid(*[np.arange(1, 7)] * 4)).reshape(4, -1)
    rewards = faces - 0.3 * np.arange(4)[:, None]
    rewards[:3][faces[:3] == 6] = -np.inf
    series = stopenv.expand(Dice, 2, method, effort="low", paths=2_000)
    assert_near(series.terms[0], rewards.max(axis=0).mean())


@pytest.mark.long
def test_every_agent():
    names = ["expansion", "expansion-nested", "exact", "lsm", "rlsm", "tree", "dos", "ppo", "first"]
    agents = [stopenv.make_agent(name) for name in names]
    result = stopenv.compare(Dice, agents, effort="low", paths=500, steps=20_000)
    assert_near(result["first"].value, FIRST)
    assert_near(result["exact"].value, dice_value())
    for score in map(result.__getitem__, names):
        assert score.value.mean - 3 * score.value.stderr <= dice_value() + 1e-9
        assert score.value.mean + 3 * score.value.stderr >= FIRST
        if score.name != "expansion-nested":
            assert score.agent.predict([1, 5.7, 6])[0] == 0


def test_the_envs_continue_past_a_forbidden_stop():
    env = stopenv.make(LockedPut)
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True, False]
    assert [env.step(1)[2] for _ in range(13)] == [False] * 12 + [True]
    env.reset()
    assert env.clone_and_continue(3).may_stop.sum(axis=1).tolist() == [13] * 3
    many = stopenv.make_vec(Dice, 4_000)
    observations, _ = many.reset(seed=0)
    assert (many.action_masks()[:, 1] == (observations[:, 2] != 6)).all()
    earned, running = np.zeros(4_000), np.ones(4_000, bool)
    for _ in range(4):
        _, rewards, ended, *_ = many.step(np.ones(4_000, int))
        earned, running = earned + rewards * running, running & ~ended
    assert_mean(earned, FIRST)


def test_a_stored_policy_keeps_to_it(tmp_path):
    stopenv.solve(Dice, effort="low").agent.save(tmp_path / "policy")
    with pytest.raises(stopenv.StopEnvError, match="needs the code of Dice"):
        stopenv.load(tmp_path / "policy")
    agent = stopenv.load(tmp_path / "policy", Dice)
    assert agent.predict([[1, 5.7, 6], [1, 4.7, 5]])[0].tolist() == [0, 1]


def test_a_reward_of_minus_infinity_points_to_it():
    with pytest.raises(stopenv.StopEnvError, match="may_stop"):
        stopenv.solve(problem(lambda t, x: np.where(t < 2, -np.inf, x[:, 0])), effort="low")


def test_a_mask_that_is_not_boolean_is_refused():
    class Vague(Dice):
        def may_stop(self, t, face):
            return face / 6

    with pytest.raises(stopenv.StopEnvError, match="True or False"):
        stopenv.solve(Vague, effort="low")
