"""A time limit covers all the work on an ordinary env, and what it cuts leaves true numbers."""

import copy
import json
import random
from itertools import product

import pytest

import clocks
import stopenv
from helpers import play_by_hand
from ordinary_envs import LockedOut, Offers, Reputation
from slow_envs import Engines, Sale, TwoLives
from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.environments.ordinary import adapting
from stopenv.environments.ordinary.driver import Driver, Interrupted

pytestmark = pytest.mark.filterwarnings("ignore::stopenv.StopEnvWarning")
KINDS = ("copyable", "hidden", "replayable", "live")


@pytest.fixture(autouse=True)
def fake(monkeypatch, use_clock):
    """The one clock of deadlines and timings, which only the env's steps move."""
    monkeypatch.setattr("time.monotonic", clock := use_clock())
    return clock


@pytest.fixture
def timed(fake):
    def solve(env, limit=10, **options):
        start = fake.now
        solution = stopenv.solve(env, time_limit=limit, jobs=1, **options)
        assert fake.now - start <= 1.25 * limit
        return solution

    return solve


def horizon_of(solution):
    return len(solution.score.stopping_counts) - 1


def assert_holds(solution, optimum):
    assert solution.lower.mean - 4 * solution.lower.stderr <= optimum
    assert not solution.upper or solution.upper.mean + 4 * solution.upper.stderr >= optimum


def slowed(base, seconds):
    class Slowed(base):
        def step(self, action):
            clocks.spend(seconds)
            return super().step(action)

    return Slowed()


@pytest.mark.long(but=["0.005-3-", "0.005-None-copyable", "0.0005-3-hidden"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("seconds", "dates"), [(0.005, 0), *product([0.005, 0.0005], [None, 3, 30, 10_000])]
)
def test_the_limit_is_kept_and_the_bounds_hold(seconds, dates, kind, timed):
    env = Sale(seconds, kind=kind, dates=dates)
    solution = timed(env)
    assert_holds(solution, env.optimum(horizon_of(solution)))
    assert solution.run.paths >= 20
    assert dates in (None, horizon_of(solution)) or solution.upper is None


@pytest.mark.parametrize("seconds", [0.005, pytest.param(0.001, marks=pytest.mark.long)])
def test_long_lives_that_are_read_from_a_frame(seconds, timed):
    solution = timed(Engines(seconds), 20)
    assert solution.run.paths >= 20
    assert horizon_of(solution) >= 300 or "may well pay more" in solution.run.warnings[0]


def test_the_value_of_a_policy_with_fewer_dates_is_what_it_earns(timed):
    solution = timed(Sale(0.005, dates=1_000))
    assert f"stop by date {horizon_of(solution)}, and not 1000" in solution.run.warnings[0]
    assert "at date 1000" not in str(solution)
    earned = play_by_hand(Sale(), solution.agent.controller(), 3_000)
    assert abs(earned.mean() - solution.lower.mean) < 4 * solution.lower.stderr


def test_the_result_says_what_was_cut_and_when_episodes_are_few(timed):
    solution = timed(Engines(0.005))
    (note,) = [note for note in solution.run.notes if note.startswith("The time limit cut short")]
    assert "the check of copies" in note
    assert "no upper bound, because the time limit" in solution.run.notes[0]
    assert f"only {solution.run.paths} episodes to score" in " ".join(solution.run.warnings)


@pytest.mark.long
def test_a_limit_with_room_cuts_nothing(timed):
    solution = timed(Sale(0.001, dates=3), 60)
    assert solution.upper_kind == "observed"
    assert "time limit cut" not in str(solution)
    assert solution.score.real_value is not None


@pytest.mark.parametrize(("kind", "whole"), [("copyable", "observed"), ("replayable", "hindsight")])
def test_an_env_that_was_examined_before_is_cut_for_that_solve_alone(kind, whole, timed):
    env = stopenv.make(Sale(0.005, kind=kind, dates=40))
    assert timed(env).upper is None
    assert (env.problem.upper_kind, env.problem.horizon) == (whole, 40)
    assert not env.problem.pace.limit
    assert "time limit" not in str(stopenv.check(env))


def test_the_command_line_counts_the_examination(cli, fake, tmp_path):
    (tmp_path / "own.py").write_text("from slow_envs import Sale")
    options = "--set", "seconds=0.005", "--horizon", 20, "--time-limit", 10, "--jobs", 1, "--json"
    result = json.loads(cli("solve", f"{tmp_path}/own.py:Sale", *options).stdout)
    assert 7.5 < fake.now <= 12.5
    assert len(result["policy"]["stopping_counts"]) == 21


@pytest.mark.parametrize(
    ("seconds", "cut"), [(0.05, "the check of copies"), (0.003, "the probe for hidden causes")]
)
def test_copies_that_are_slower_than_foreseen_are_given_up(seconds, cut, timed):
    class Heavy(Sale):
        def __deepcopy__(self, memo):
            clocks.spend(seconds)
            twin = copy.copy(self)
            vars(twin).update(copy.deepcopy(vars(self), memo))
            return twin

    before = random.getstate()
    solution = timed(env := Heavy(0.0005, dates=3))
    assert solution.upper_kind == "hindsight"
    assert cut in str(solution)
    assert_holds(solution, env.optimum(3))
    assert random.getstate() == before


def test_a_copy_that_was_not_probed_is_not_taken_to_hide_nothing(monkeypatch, timed):
    def endless(problem, seed):
        clocks.spend(24)
        problem.initial(1, seed.rng())

    monkeypatch.setattr(adapting, "_classify", endless)
    assert timed(Sale(0.001, kind="hidden", dates=3), 60).upper_kind == "informed"


def test_episodes_that_affect_each_other_are_not_replayed_for_want_of_time(timed):
    class Heavy(Reputation):
        def __deepcopy__(self, memo):
            clocks.spend(5)
            return copy.copy(self)

    assert timed(slowed(Heavy, 0.0005)).upper is None


def test_a_stop_that_is_ignored_at_first_is_repeated(timed):
    solution = timed(slowed(LockedOut, 0.005))
    earned = play_by_hand(LockedOut(), solution.agent.controller(), 3_000)
    assert abs(earned.mean() - solution.lower.mean) < 4 * solution.lower.stderr


def test_several_stops_get_the_whole_examination():
    env = stopenv.MultipleStopping(slowed(Offers, 0.005), 2)
    assert stopenv.solve(env, time_limit=10, jobs=1).upper_kind == "observed"


@pytest.mark.long
def test_intervals_cover_when_most_is_cut(timed):
    covered = []
    for seed in range(20):
        solution = timed(TwoLives(0.005, offset=seed), seed=seed)
        earned = play_by_hand(TwoLives(), solution.agent.controller(), 8_000)
        covered.append(solution.lower.covers(earned.mean()))
    assert sum(covered) >= 16


def test_a_step_after_the_deadline_interrupts_only_inside_the_block():
    driver = Driver(env := Sale(1.0))
    row = driver.reset(env, 0)
    with pytest.raises(Interrupted), driver.until(Deadline.after(2.5)):
        driver.play(env, row, 10)
    assert env.t == 3
    assert len(driver.play(env, row, 10).rows) == 11
    assert not {"act", "begin"} & vars(driver).keys()


def test_portions_end_by_the_deadline(fake):
    assert list(NEVER.portions(100, 2)) == [100]
    sizes = []
    for size in Deadline.after(50).portions(100, 2):
        clocks.spend(size)
        sizes.append(size)
    assert (sizes[0], fake.now) == (2, 50)
    assert list(Deadline(0).portions(100, 2)) == [2]
