import json

import gymnasium
import numpy as np
import pytest

import ordinary_envs
import stopenv
from helpers import ROOT, assert_brackets, uniform_offers
from stopenv import effort
from stopenv.loading import load
from stopenv.simulator import Simulator
from stopenv_agents import ExpansionAgent

FILE = ROOT / "tests" / "ordinary_envs.py"


def quickly(env):
    return stopenv.solve(env, effort="low", paths=600)


def test_one_problem_written_three_ways():
    ways = [
        load(f"{ROOT}/examples/three_ways.py:{n}") for n in ("Batched", "whole_paths", "Ordinary")
    ]
    best = stopenv.solve(ways[0])
    assert best.gap < 0.001
    for way in ways[1:]:
        assert stopenv.check(way).ok
        solution = quickly(way)
        assert_brackets(solution, *best.interval)
        assert solution.gap < 0.02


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


@pytest.mark.parametrize("name", ["PrivateGenerator", "PythonGenerator", "OwnClones"])
def test_sound_ordinary_envs(name):
    assert_brackets(quickly(getattr(ordinary_envs, name)), uniform_offers(4))


def test_running_rewards_early_ends_and_nested_observations():
    solution = quickly(ordinary_envs.Dice())
    assert_brackets(solution, ordinary_envs.Dice.exact())
    assert solution.gap < 0.01


def test_where_the_horizon_comes_from(cli):
    limited = gymnasium.wrappers.TimeLimit(ordinary_envs.Endless(), 2)
    assert_brackets(quickly(limited), uniform_offers(2))
    assert "--horizon" in cli("solve", f"{FILE}:Endless").stderr
    arguments = ("--horizon", 1, "--effort", "low", "--paths", 500, "--json")
    solved = json.loads(cli("solve", f"{FILE}:Endless", *arguments).stdout)
    assert solved["lower"]["mean"] == pytest.approx(0.625, abs=4 * solved["lower"]["stderr"])


def test_wrappers_of_an_ordinary_env_are_honoured():
    env = stopenv.make(gymnasium.wrappers.TransformReward(ordinary_envs.Offers(), lambda r: 10 * r))
    observation = env.reset(seed=0)[0]
    assert observation[1] == 10 * observation[2]
    assert env.clone_and_continue(500, seed=0).rewards[:, 1].mean() == pytest.approx(5, abs=0.5)


def test_a_slow_simulator_gets_less_work(monkeypatch):
    slow = ordinary_envs.Slow
    monkeypatch.setattr(slow, "pause", 0)
    problem = stopenv.make(slow).problem
    monkeypatch.setattr(slow, "pause", 0.005)
    sizes = effort.plan(Simulator(problem), "medium")
    assert sizes.seconds(10, 2 * slow.pause) < 90


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Pickled", "EzPickle"),
        ("Uncopyable", "cannot be copied"),
        ("DrawnInAdvance", "draws `offers` in advance"),
        ("HiddenChangeDate", "draws `change` in advance"),
        ("HiddenIterator", "replay the real future"),
        ("ReplayingClones", "replay the real future"),
        ("GlobalGenerator", "cannot be reseeded"),
        ("LambdaOverSelf", "lambdas over"),
        ("RareFlag", "draws `lucky` in advance"),
        ("HiddenInWrapper", "draws `sign` in advance"),
        ("RandomReward", "expected value"),
        ("SecretReward", "does not show"),
        ("WrongLawClones", "law of its real steps"),
    ],
)
def test_unsound_copies_are_refused(cli, name, words):
    solved, checked = (cli(command, f"{FILE}:{name}") for command in ("solve", "check"))
    assert (solved.returncode, checked.returncode) == (2, 1)
    assert words in solved.stderr
    assert words in checked.stdout
