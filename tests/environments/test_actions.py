"""An env gets its actions in the form of its own space, from the solver and from the controller."""

import numpy as np
import pytest
from gymnasium import spaces

import ordinary_envs
import stopenv
from helpers import assert_brackets, assert_mean, play_by_hand, uniform_offers


def offers(space, stops):
    """Five uniform offers. `stops` says whether an action takes one."""

    class Five(ordinary_envs.Offers):
        horizon, action_space = 4, space

        def step(self, action):
            assert space.contains(action)
            return super().step(int(bool(stops(action))))

    return Five


def whole_number(action):
    assert type(action) is int
    return action


class Bit(spaces.MultiBinary):
    pass


FORMS = {
    "truth": (spaces.MultiBinary(1), bool, np.ndarray),
    "equality": (spaces.MultiBinary(1), lambda action: action == 1, np.ndarray),
    "item": (spaces.MultiBinary(1), lambda action: action.item(), np.ndarray),
    "two axes": (Bit([1, 1]), lambda action: action[0, 0], np.ndarray),
    "start": (spaces.MultiDiscrete([2], np.int16, start=[-1]), lambda a: a[0] == -1, np.ndarray),
    "numpy integer": (spaces.Discrete(2, start=5), lambda action: action.item() == 6, np.int64),
    "integer": (spaces.Discrete(2), whole_number, int),
    "list": (spaces.MultiDiscrete([2]), lambda action: action.count(1), list),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_env_and_a_saved_controller_use_the_spaces_own_actions(form, tmp_path, low_effort_in):
    low_effort_in(0.1)
    space, stops, kind = FORMS[form]
    env = offers(space, stops)
    agent = stopenv.make_agent("last").fit(env, effort="low")
    agent.save(tmp_path / "policy")
    controller = stopenv.load(tmp_path / "policy").controller()
    taken = [controller.act(np.array([0.5])) for _ in range(5)]
    assert [bool(stops(action)) for action in taken] == [False] * 4 + [True]
    assert {type(action) for action in taken} == {kind}
    if kind is np.ndarray:
        assert (taken[0].dtype, taken[0].shape) == (space.sample().dtype, space.sample().shape)
        assert not np.shares_memory(taken[0], taken[1])


@pytest.mark.long
@pytest.mark.parametrize("form", ["truth", "start"])
def test_array_actions_get_the_optimum(form, low_effort_in):
    low_effort_in(1.0)
    env = offers(*FORMS[form][:2])
    solution = stopenv.solve(env, effort="low", jobs=1)
    assert_brackets(solution, uniform_offers(5))
    assert solution.run.warnings == []
    assert_mean(play_by_hand(env(), solution.agent.controller(), 2_000), uniform_offers(5))


@pytest.mark.parametrize("named", [None, 0, "0", "[0]", np.array([0])])
def test_multi_discrete_counts_from_its_start(named):
    env = offers(spaces.MultiDiscrete([3], start=[-1]), lambda action: action[0] != 0)
    checked = stopenv.check(env, continue_action=named)
    assert "Action [0] continues, and actions [-1], [1] stop" in str(checked)
