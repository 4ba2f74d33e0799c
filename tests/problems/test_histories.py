import numpy as np
import pytest

import stopenv
from helpers import ROOT, assert_brackets, uniform_offers
from stopenv.plugins.addresses import load
from stopenv_agents import ExpansionAgent


def quickly(env):
    return stopenv.solve(env, effort="low", paths=600)


@pytest.mark.long
def test_one_problem_written_three_ways():
    ways = [
        load(f"{ROOT}/examples/three_ways.py:{n}") for n in ("Batched", "whole_paths", "Ordinary")
    ]
    best = stopenv.solve(ways[0], effort="medium")
    assert best.gap < 1e-6
    for way in ways[1:]:
        assert stopenv.check(way).ok
        solution = quickly(way)
        assert_brackets(solution, *best.interval)
        assert solution.gap < 6e-4


def test_a_batched_history_that_runs_to_the_horizon():
    def extend(history, rng):
        return np.concatenate(
            [history, rng.random((len(history), 4 - history.shape[1], 2))], axis=1
        )

    problem = stopenv.HistoryProblem(extend, lambda h: h[:, -1, 1], 3, dimension=2, batched=True)
    assert_brackets(quickly(problem), uniform_offers(4))


def test_extend_must_keep_the_history():
    problem = stopenv.HistoryProblem(lambda history, rng: rng.random(4), lambda h: h[-1], 3)
    assert "followed by at least one new date" in str(stopenv.check(problem))


def test_tuple_states_work_for_every_kind_of_agent():
    class Pair(stopenv.Problem):
        horizon = 3

        def initial(self, n, rng):
            return rng.random(n), {"junk": rng.integers(3, size=(n, 2, 2))}

        def advance(self, t, state, rng):
            return self.initial(len(state[0]), rng)

        def reward(self, t, state):
            return state[0]

    agents = ["expansion", "lsm", ExpansionAgent(method="nested", inner=8)]
    result = stopenv.compare(Pair, agents, effort="low")
    assert all(score.value.mean > uniform_offers(4) - 0.01 for score in result.agents)
    assert (
        agents[2].predict(stopenv.make(Pair).reset(seed=0)[0] * 0 + [0, 1, 1, 0, 0, 0, 0])[0] == 1
    )
