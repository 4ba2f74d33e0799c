"""What `reset` may take and give."""

import random
import textwrap

import gymnasium
import numpy as np
import pytest

import stopenv
from ordinary_envs import Offers


class Old:
    """Uniform offers in the old API. `first` and `later` wrap the offer in what is returned."""

    horizon = 2

    def __init__(self, first, later):
        self.first, self.later = first, later

    def reset(self):
        self.offer = random.random()
        return self.first(self.offer)

    def step(self, action):
        if action:
            return None, self.offer, True, {}
        self.offer = random.random()
        return self.later(self.offer), 0.0, False, {}


@pytest.mark.parametrize("info", [None, False, np.False_, ""])
@pytest.mark.parametrize(
    ("show", "width"),
    [(float, 1), (lambda x: np.array([x]), 1), (lambda x: (x, True), 2), (lambda x: {"x": x}, 1)],
)
def test_an_info_that_is_no_dict_is_left_out(info, show, width):
    env = stopenv.make(Old(lambda x: (show(x), info), show))
    observation = env.reset(seed=0)[0]
    assert len(observation) == 4 + width
    assert observation[1] == pytest.approx(observation[2])


@pytest.mark.parametrize("second", [None, False])
@pytest.mark.parametrize("later", [lambda x: (x, True), lambda x: np.array([x, 1.0])])
def test_an_observation_that_is_a_pair_stays_whole(second, later):
    env = stopenv.make(Old(lambda x: (x, second), later))
    assert env.reset(seed=0)[0][3] == 0
    assert env.step(0)[0][3] == 1


def test_an_env_with_none_for_its_info_is_solved(low_effort_in):
    low_effort_in(0.5)
    solution = stopenv.solve(Old(lambda x: (x, None), float), effort="low", jobs=1)
    assert solution.interval[0] - 0.01 < 0.6953125 < solution.interval[1] + 0.01


class Started(Old):
    def __init__(self):
        super().__init__(float, float)

    def reset(self, offer):
        self.offer = offer
        return offer


class Once:
    horizon, later, step = 2, float, Old.step

    def __init__(self):
        self.offer = random.random()


@pytest.mark.parametrize(
    ("kind", "words", "blank"),
    [(Started, "reset needs `offer`", "random.random()"), (Once, "no `reset`", "self.offer")],
)
def test_the_wrapper_that_the_error_shows_works(kind, words, blank):
    with pytest.raises(stopenv.StopEnvError, match=words) as caught:
        stopenv.make(kind)
    scope = {kind.__name__: kind, "random": random}
    exec(textwrap.dedent(str(caught.value).partition("\n\n")[2]).replace("...", blank), scope)
    assert stopenv.check(scope["Episodes"]).ok


def test_a_needed_argument_is_found_under_a_wrapper():
    class Needy(Offers):
        def reset(self, start, *, seed=None, options=None):
            return super().reset(seed=seed)

    assert "Needy.reset needs `start`" in str(stopenv.check(gymnasium.Wrapper(Needy())))


def test_an_error_inside_reset_is_the_users_own():
    with pytest.raises(TypeError, match="has no len"):
        stopenv.make(Old(len, float))
