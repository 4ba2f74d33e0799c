"""Nothing is concluded about an env from a handful of episodes."""

import pytest

import clocks
import stopenv
from helpers import assert_brackets
from ordinary_envs import Offers
from slow_envs import Sale, TwoLives

SLOW = 0.002


@pytest.fixture(autouse=True)
def fake(monkeypatch, use_clock):
    monkeypatch.setattr("time.monotonic", use_clock())


@pytest.mark.parametrize("offset", range(12))
def test_a_long_life_that_one_episode_in_ten_has_is_found(offset):
    problem = stopenv.make(TwoLives(SLOW, offset=offset)).problem
    assert problem.horizon == 60
    assert problem.warnings == []


def test_its_value_is_found():
    solution = stopenv.solve(TwoLives(SLOW), effort="low", jobs=1)
    assert_brackets(solution, 13.2)
    assert "were the same" not in str(solution)


@pytest.mark.parametrize("offset", range(6))
@pytest.mark.parametrize("horizon", [7, 20])
def test_episodes_that_mostly_end_are_not_said_to_run_out(horizon, offset):
    problem = stopenv.make(TwoLives(SLOW, offset=offset), horizon=horizon).problem
    assert not problem.runs_out
    assert "could go on" in " ".join(problem.notes)


def test_episodes_that_are_all_the_same_are_counted():
    class OneLife(TwoLives):
        def start(self):
            self.life = 8
            return 0

    problem = stopenv.make(OneLife(SLOW)).problem
    assert int(problem.warnings[0].split()[1]) >= 100
    assert "end by date 8, judging from 100 real" in " ".join(problem.notes)


@pytest.mark.filterwarnings("ignore::stopenv.StopEnvWarning")
@pytest.mark.parametrize("offset", range(4))
def test_with_time_for_few_episodes_the_horizon_is_cautious_and_says_so(offset):
    solution = stopenv.solve(TwoLives(SLOW, offset=offset), time_limit=10, jobs=1)
    assert len(solution.score.stopping_counts) > 60
    assert "real episodes ended at date" in str(solution)
    assert "so few may miss longer ones" in str(solution)
    assert "were the same" not in str(solution)


def test_a_chosen_horizon_says_how_many_episodes_it_rests_on():
    assert "next to nothing in 60 episodes" in " ".join(stopenv.make(Sale(SLOW)).problem.notes)


def test_a_stop_that_is_ignored_only_at_the_start_is_known_to_be():
    class Late(Offers):
        horizon = 100

        def step(self, action):
            clocks.spend(SLOW)
            return super().step(action and self.t > 0)

    assert stopenv.make(Late).problem.env_spec()["insists"]
