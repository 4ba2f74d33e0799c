"""A method with the wrong arguments is refused with its name and the right signature."""

import functools
import re

import numpy as np
import pytest

import stopenv
from stopenv import StopEnvError


class Draws:
    horizon = 2

    def initial(self, n, rng):
        return rng.random(n)

    def advance(self, t, state, rng):
        return rng.random(len(state))


class Plain(Draws, stopenv.Problem):
    def reward(self, t, state):
        return state


class Running(Draws, stopenv.RunningProblem):
    def stopping_reward(self, t, state):
        return state


class Modes(Draws, stopenv.Switching):
    modes = 2

    def choices(self, t, mode, state):
        return {"wait": (mode, 0.0), "sell": (mode + 1, state)}


class Coin(stopenv.FiniteProblem):
    horizon = 2

    def starts(self):
        return [1.0], np.zeros(1)

    def transitions(self, t, state):
        return [(0.5, state + 1), (0.5, state - 1)]

    def reward(self, t, state):
        return state


def with_members(base, **members):
    return type("Mine", (base,), members)


@pytest.mark.parametrize(
    ("base", "signature"),
    [
        (Plain, "initial(self, n, rng)"),
        (Plain, "advance(self, t, state, rng)"),
        (Plain, "reward(self, t, state)"),
        (Plain, "may_stop(self, t, state)"),
        (Plain, "observe(self, t, state)"),
        (Plain, "features(self, t, seen)"),
        (Coin, "starts(self)"),
        (Coin, "transitions(self, t, state)"),
        (Running, "running_reward(self, t, state)"),
        (Running, "stopping_reward(self, t, state)"),
        (Running, "ends(self, t, state)"),
        (Running, "discount(self, t, state)"),
        (Modes, "choices(self, t, mode, state)"),
        (Modes, "final_reward(self, mode, state)"),
        (Modes, "discount(self, t, state)"),
    ],
)
def test_the_error_gives_the_right_signature(base, signature):
    method = signature.partition("(")[0]
    problem = with_members(base, **{method: lambda self, x: x})
    message = f"Mine.{method} has the wrong arguments, (self, x). Define it as `def {signature}`."
    with pytest.raises(StopEnvError, match=re.escape(message)):
        stopenv.solve(problem, effort="low")
    assert message in str(stopenv.check(problem))


def test_a_constant_in_place_of_a_method_is_named():
    with pytest.raises(StopEnvError, match=r"Mine\.may_stop is True, which is not a method"):
        stopenv.make(with_members(Plain, may_stop=True))


def test_the_functions_of_a_history_are_checked():
    with pytest.raises(StopEnvError, match=r"extend must be a function of \(history, rng\)"):
        stopenv.HistoryProblem(lambda history: history, np.max, 2)
    with pytest.raises(StopEnvError, match=r"reward must be a function of \(history\)"):
        stopenv.HistoryProblem(np.append, lambda t, history: 0.0, 2)


def test_any_method_that_can_take_the_call_is_accepted():
    def undated(method):
        return functools.wraps(method)(lambda self, t, state: method(self, state))

    for reward in (
        lambda self, date, x, scale=1.0: scale * x,
        lambda self, *arguments: arguments[1],
        staticmethod(lambda t, x: x),
        undated(lambda self, x: x),
    ):
        stopenv.make(with_members(Plain, reward=reward)).reset(seed=0)


def test_a_helper_that_is_never_called_may_take_other_arguments():
    stopenv.make(with_members(Plain, features=lambda self, x: x)).reset(seed=0)
    helped = with_members(
        Running, reward=lambda self, x: x, stopping_reward=lambda self, t, x: self.reward(x)
    )
    stopenv.make(helped).reset(seed=0)


def test_a_type_error_inside_features_is_left_as_it_is():
    with pytest.raises(TypeError, match="has no len"):
        stopenv.solve(with_members(Plain, features=lambda self, t, seen: len(t)), effort="low")


def test_data_may_be_called_starts_and_transitions():
    chain = with_members(Plain, starts=np.ones(1), transitions=np.eye(1))
    assert stopenv.solve(chain, effort="low").lower.mean == pytest.approx(89 / 128, abs=0.01)
