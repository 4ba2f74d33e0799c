"""Bad members, measures and reward functions are refused with their cause."""

import numpy as np
import pytest

import stopenv
from stopenv import StopEnvError

RAGGED = [[0], [0, 1]]
SERIES = np.random.default_rng(0).random(200)
overflows = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Draws:
    horizon = 2

    def initial(self, n, rng):
        return rng.random(n)

    def advance(self, t, state, rng):
        return rng.random(len(state))


class Running(Draws, stopenv.RunningProblem):
    def stopping_reward(self, t, state):
        return state

    def doubled(self, state):
        return 2 * state


class Modes(Draws, stopenv.Switching):
    modes = 2

    def choices(self, t, mode, state):
        return {"wait": (mode, 0.0), "sell": (mode + 1, state)}


def changed(kind, **members):
    return type(kind.__name__, (kind,), members)


def refused(problem, cause, **options):
    with pytest.raises(StopEnvError, match=cause) as caught:
        stopenv.solve(problem, effort="low", paths=50, jobs=1, **options)
    return str(caught.value)


@pytest.mark.parametrize("member", ["discount", "running_reward", "stopping_reward"])
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("0.5", "str"),
        (10**400, "an int that is too large"),
        (lambda self, t, state: np.ma.masked_less(state, 2), "an array with masked entries"),
    ],
    ids=["text", "huge", "masked"],
)
def test_an_amount_must_be_real_numbers(member, value, cause):
    refused(changed(Running, **{member: value}), f"{member} gave {cause}")


def test_results_that_fit_no_array_are_named():
    refused(changed(Running, ends=lambda self, t, state: RAGGED), "ends gave object")
    refused(changed(Modes, choices=lambda self, t, mode, state: {"a": (RAGGED, 0)}), "next mode")
    refused(changed(Modes, final_reward=lambda self, mode, state: 10**400), "fit in a float")
    with pytest.raises(StopEnvError, match="Return one finite number"):
        stopenv.Recorded.from_series(SERIES, 3, lambda rows: RAGGED)


@pytest.mark.parametrize("name", ["doubled", "advance", "initial"])
def test_a_method_with_other_arguments_is_no_measure(name):
    refused(Running, f"Running.{name} cannot be a measure", measures=name)
    assert name not in refused(Running, "Choices: .*stopping_reward", measures="unknown")


def test_an_array_of_one_name_is_read_as_that_name():
    refused(Running, "to measure 'unknown'", measures=np.array("unknown"))


@pytest.mark.parametrize("at_most", [np.ones(2), {1: 1}, {"a": 1, "b": 1}])
def test_a_misshapen_limit_is_blamed_on_at_most(at_most):
    refused(Running, "at_most limits one measure", at_most=at_most)


@pytest.mark.parametrize("reward", [lambda: 1.0, lambda t, rows: 1.0])
def test_the_reward_of_a_series_takes_one_argument(reward):
    with pytest.raises(StopEnvError, match=r"def reward\(rows\)"):
        stopenv.Recorded.from_series(SERIES, 3, reward)


@overflows
def test_rewards_whose_squares_overflow_are_refused():
    huge = changed(Running, stopping_reward=lambda self, t, state: 1e300 * state)
    refused(stopenv.Renewal(huge), "larger units")
    refused(stopenv.Renewal(changed(huge, horizon=None)), "larger units")
    refused(changed(huge, horizon=None, discount=0.5), "larger units")
    with pytest.raises(StopEnvError, match="larger units"):
        stopenv.Recorded.from_series(SERIES, 3, lambda rows: 1e300 * rows[-1])


@overflows
def test_a_discount_that_overflows_is_named():
    refused(changed(Modes, discount=1e300), "discount")
    refused(changed(Running, horizon=None, discount=1e300), "grows without limit")
