"""A state's type and structure at date 0 say nothing about later dates."""

import numpy as np
import pytest

import stopenv
from helpers import problem


class Walk(stopenv.Problem):
    """It starts at a whole number, and may stop only above 1.1."""

    horizon, start = 4, int

    def initial(self, n, rng):
        return np.ones(n, self.start)

    def advance(self, t, state, rng):
        return state + 0.3 * rng.normal(size=len(state))

    def reward(self, t, state):
        return 0.8**t * (state - 1.0)

    def may_stop(self, t, state):
        return state > 1.1


class Floats(Walk):
    start = float


class Indices(Walk):
    """It starts as a float, and is a column of indices in a dict after that."""

    start = float

    def advance(self, t, state, rng):
        n = len(state["at"] if t else state)
        return {"at": rng.integers(3, size=(n, 1))}

    def reward(self, t, state):
        return np.array([0.0, 0.5, 1.5])[state["at"][:, 0]] if t else state

    def may_stop(self, t, state):
        return np.array([False, False, True])[state["at"][:, 0]] if t else state > 1.1


class Eager(stopenv.Planner):
    def decide(self, t, history):
        return history.rewards[:, t] > 0.1


@pytest.mark.parametrize("kind", [Walk, Indices])
@pytest.mark.parametrize("agent", ["first", Eager])
def test_a_controller_stops_where_the_env_allows_it(kind, agent):
    env = stopenv.make(kind)
    controller = stopenv.make_agent(agent).fit(env, effort="low").controller()
    least, stops = 0.1 if agent is Eager else -np.inf, 0
    for seed in range(20):
        observation = env.reset(seed=seed)[0]
        for _ in range(kind.horizon):
            expected = env.action_masks()[1] and observation[1] > least
            assert controller.act(observation) == expected
            observation, stops = env.step(0)[0], stops + expected
    assert stops


def test_values_are_never_rounded_to_the_type_of_a_sample():
    class Seldom(Walk):
        def advance(self, t, state, rng):
            jumps = rng.random(len(state)) < 1e-9
            return state + 0.5 * jumps if jumps.any() else state

    agent = stopenv.make_agent("first").fit(Seldom, effort="low")
    assert agent.predict([[2, 0.0, 1.0], [2, 0.32, 1.5]])[0].tolist() == [0, 1]


def test_what_a_planner_keeps_may_start_as_whole_numbers():
    class Summing(stopenv.Planner):
        def decide(self, t, history):
            kept = history.kept
            kept["sum"] = kept["sum"] + 0.6 if t else np.zeros(len(history), int)
            return kept["sum"] > 1

    controller = Summing().fit(problem(horizon=5), effort="low").controller()
    assert [controller.act([t, 0.5, 0.5]) for t in range(3)] == [0, 0, 1]


@pytest.mark.long
def test_every_method_gives_the_numbers_of_a_start_in_floats():
    def numbers(kind):
        options = {"effort": "low", "jobs": 1}
        scores = stopenv.compare(kind, ["expansion", "lsm", Eager], paths=500, **options)
        nested = stopenv.expand(kind, 2, "nested", paths=50, inner=8, **options)
        several = stopenv.solve(stopenv.MultipleStopping(kind, 2), paths=500, **options)
        lanes = stopenv.make_vec(kind, 8)
        lanes.reset(seed=0)
        steps = [lanes.step(np.ones(8, int))[0].tolist() for _ in range(6)]
        return [s.value for s in scores.agents], scores.upper, nested.terms, several.upper, steps

    assert numbers(Walk) == numbers(Floats)
