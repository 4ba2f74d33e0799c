"""Renewals of ordinary envs, against rates from policy iteration."""

import re
from functools import cache

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit

import renewing_envs as envs
import stopenv
from stopenv.environments.ordinary.env_clock import without_time_limits
from stopenv.environments.ordinary.regeneration import RenewalCheck
from stopenv.errors import NonconformingError
from stopenv.problems.simulator import Simulator

ERRORS = 4  # the standard errors by which an estimate may miss
QUICK = {"effort": "low", "jobs": 1}


@cache
def renewal(kind, horizon=None):
    return stopenv.make(kind, renew=True, horizon=horizon).problem


@cache
def solved(kind):
    return stopenv.solve(renewal(kind), **QUICK)


def is_near(estimate, value):
    return abs(estimate.mean - value) <= ERRORS * estimate.stderr + 1e-9


def assert_brackets(score, rate):
    assert score.value.mean - ERRORS * score.value.stderr <= rate
    assert score.upper.mean + ERRORS * score.upper.stderr >= rate
    assert score.upper.mean - score.value.mean <= 0.02 * abs(rate)
    assert is_near(score.real_value, rate)


def at_wear(level):
    return lambda t, observations: observations[:, 2] >= level


def test_policy_iteration_gives_the_rate_found_by_hand():
    assert envs.Wear().rate() == pytest.approx(-6 / 5)


def test_the_bracket_holds_the_rate_and_says_which_policies_it_covers():
    solution = solved(envs.Wear)
    assert_brackets(solution.score, -1.2)
    assert re.search(r"only for policies that renew by date \d+ of each cycle", str(solution))
    assert not solution.run.warnings


@pytest.mark.long
def test_the_interval_is_narrow_at_the_default_effort():
    low, high = stopenv.solve(stopenv.Renewal(envs.Wear)).interval
    assert low <= -1.2 <= high <= low + 0.02 * 1.2


@pytest.mark.long
@pytest.mark.parametrize(
    "kind",
    [
        envs.Swapped,
        envs.TradeIn,
        envs.Failing,
        envs.Breaking,
        envs.Machine,
        envs.Bus,
        envs.Scrapped,
    ],
)
def test_public_habits_get_their_rates(kind):
    assert_brackets(solved(kind).score, kind().rate())
    assert not solved(kind).run.warnings


@pytest.mark.long
def test_a_hidden_fault_gets_a_tight_bound_that_the_real_run_confirms():
    score = solved(envs.HiddenFault).score
    assert score.upper_kind == "observed"
    assert_brackets(score, score.value.mean)


@pytest.mark.parametrize(
    "kind", [envs.LiveFailing, pytest.param(envs.Failing, marks=pytest.mark.long)]
)
def test_a_failure_that_ends_the_episode_takes_no_step_to_renew(kind):
    # Two dates at wear 0, and then at wear 1 a failure in 0.1 and a replacement in 0.45.
    stays = 1 / 0.55
    rate = -(stays * (0.9 + 0.9) + 0.45 * stays * 4) / (2 + stays + 0.45 * stays)
    agents = {"rule": at_wear(2), "first": "first"}
    result = stopenv.compare(renewal(kind), agents, **QUICK)
    assert is_near(result["rule"].value, rate)
    assert is_near(result["rule"].real_value or result["rule"].value, rate)
    assert is_near(result["first"].value, -4)


@pytest.mark.long
def test_agents_are_compared_by_their_rates_and_measures():
    agents = {"lsm": "lsm", "first": "first", "last": "last", "late": at_wear(3)}
    measures = {"wear": lambda t, seen: seen[:, 0]}
    result = stopenv.compare(renewal(envs.Wear, 20), agents, measures=measures, **QUICK)
    rates = {"lsm": -1.2, "first": -4, "last": -(4 + 20 * 19 / 4) / 21, "late": -10 / 7}
    for name, rate in rates.items():
        assert is_near(result[name].value, rate), name
        assert is_near(result[name].real_value, rate), name
    assert result["late"].measures["wear"].mean == pytest.approx(3, abs=0.02)
    assert any("100.0% for last" in note for note in result.run.notes)
    assert not result.run.warnings


class Model:
    """It stands for a model that was trained on the env's own observations."""

    observation_space = envs.Wear.observation_space

    def __init__(self, level):
        self.level = level

    def predict(self, observation, deterministic=True):
        return (observation[:, 0] >= self.level).astype(int), None


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "level", "rate"), [(envs.Wear, 2, -1.2), (envs.Scrapped, 0, -4.0)]
)
def test_a_trained_model_plays_in_the_envs_own_terms(kind, level, rate):
    score = stopenv.compare(renewal(kind), {"model": Model(level)}, **QUICK)["model"]
    assert is_near(score.value, rate)
    assert is_near(score.real_value, rate)


def test_a_loaded_controller_plays_on_with_no_reset(tmp_path):
    solved(envs.Wear).agent.save(tmp_path / "one.policy")
    stopenv.load(tmp_path / "one.policy").save(tmp_path / "two.policy")
    agent = stopenv.load(tmp_path / "two.policy")
    assert agent._stopenv_record.fitting.process.prices.head == 1
    env, controller, reward, wears = envs.Wear(), agent.controller(), 0.0, []
    observation, _ = env.reset(seed=0)
    for _ in range(500):
        action = controller.act(observation, reward)
        wears += [env.wear] * action
        observation, reward, *_ = env.step(action)
    assert len(wears) > 80
    assert set(wears) == {2}


@pytest.mark.long
def test_the_controller_of_a_plain_stopping_env_needs_no_reset_either():
    env, controller = envs.Scrapped(), solved(envs.Scrapped).agent.controller()
    for seed in range(20):
        (observation, _), reward, is_over = env.reset(seed=seed), 0.0, False
        while not is_over:
            wear = env.wear
            observation, reward, is_over, *_ = env.step(controller.act(observation, reward))
        assert wear == 2


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (envs.ImperfectRepair, "After action 1, the observation depends on how long"),
        (envs.Degrading, "the reward depends on the number of earlier renewals"),
        (envs.CarriedPrice, "`price` depends on the state before it"),
        (envs.HiddenSite, "the reward depends on the state before it"),
        (envs.StepCounter, "entry 1 of the observation depends on how long"),
        (envs.PartialRepair, "After action 2, the observation depends on how long"),
        (envs.UsedPart, "After action 2, the observation is not what it is after action 1"),
        (envs.WornStart, "after `reset` the observation is not what it is after action 1"),
        (envs.RunsOn, "Nothing was ever paid after action 1"),
    ],
)
def test_what_does_not_renew_is_refused_with_the_cause(kind, cause):
    with pytest.raises(NonconformingError, match=f"if action 0 continues.*{re.escape(cause)}"):
        stopenv.Renewal(kind)


def test_a_wrong_continue_action_is_refused():
    with pytest.raises(NonconformingError, match="if action 1 continues"):
        stopenv.make(envs.Wear, renew=True, continue_action=1)


@pytest.mark.long
@pytest.mark.parametrize("kind", [envs.LiveFailing, envs.Bus, envs.TradeIn, envs.HiddenFault])
def test_the_check_raises_no_false_alarm(kind, monkeypatch):
    fault, faults = RenewalCheck.fault, []
    monkeypatch.setattr(
        RenewalCheck, "fault", lambda check: faults.extend(fault(check) for _ in range(8))
    )
    stopenv.Renewal(kind)
    assert faults == [None] * 8


def test_the_refusal_of_a_control_problem_points_to_renewal():
    with pytest.raises(NonconformingError, match=r"stopenv\.Renewal\(env\), or --renew"):
        stopenv.make(envs.Wear)


def test_a_time_limit_is_taken_out_of_a_copy_of_the_wrappers():
    env = RecordEpisodeStatistics(TimeLimit(inner := envs.Wear(), 3))
    assert without_time_limits(env).env is inner
    assert isinstance(env.env, TimeLimit)
    assert without_time_limits(inner) is inner


@pytest.mark.parametrize(
    ("env", "horizon"),
    [(TimeLimit(envs.Wear(), 3), 12), (envs.Machine(10), 7), (TimeLimit(envs.Scrapped(), 5), 4)],
)
def test_the_envs_clock_never_ends_a_cycle(env, horizon):
    process = Simulator(stopenv.make(env, renew=True, horizon=12).problem)
    assert process.horizon == horizon
    assert not process.path(50, np.random.default_rng(0))[-1].seen[:, -1].any()
    assert f"by date {horizon} " in process.upper_only_for


def test_episodes_too_short_to_check_are_refused():
    with pytest.raises(NonconformingError, match="lasted more than 5 steps"):
        stopenv.Renewal(envs.Machine(5))


def test_a_horizon_that_many_cycles_reach_gives_a_warning():
    with pytest.warns(
        stopenv.StopEnvWarning, match="still running at date 2 .* The horizon forced a stop"
    ):
        score = stopenv.solve(renewal(envs.Wear, 2), paths=200, **QUICK).score
    assert is_near(score.value, -4.5 / 3)


class Tiring(envs.Wear):
    """After more renewals than the check plays, each costs more."""

    def reset(self, *, seed=None, options=None):
        self.replacements = 0
        return super().reset(seed=seed)

    def replace(self):
        self.replacements += 1
        return super().replace() - 5 * (self.replacements > 150)


@pytest.mark.long
def test_the_long_real_run_shows_what_the_check_missed():
    with pytest.warns(stopenv.StopEnvWarning, match="DO NOT TRUST"):
        stopenv.compare(renewal(Tiring, 16), {"rule": at_wear(2)}, **QUICK)


class Worn(stopenv.RunningProblem):
    """`Scrapped` as a batched problem."""

    def __init__(self, cost=4.0, horizon=24):
        self.cost, self.horizon = cost, horizon

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, wear, rng):
        return wear + (rng.random(len(wear)) < 0.5)

    def running_reward(self, t, wear):
        return -wear

    def stopping_reward(self, t, wear):
        return np.full(len(wear), -self.cost)


@pytest.mark.long
@pytest.mark.parametrize(
    ("stated", "length"), [(envs.Wear(), 5), (Worn(), 4), (Worn(horizon=None), 4)]
)
def test_the_rate_falls_with_the_cost_by_one_over_the_length(stated, length):
    solution = stopenv.solve(stopenv.Renewal(stated), sensitivities=["cost"], **QUICK)
    slope = solution.sensitivities["cost"]
    assert is_near(slope, -1 / length)
    assert slope.stderr < 0.02


@pytest.mark.long
def test_a_registered_env_is_renewed_by_its_id():
    gymnasium.register("RenewedWear-v0", envs.Wear, max_episode_steps=6)
    try:
        problem = stopenv.make("RenewedWear-v0", renew=True, cost=8.0).problem
    finally:
        del gymnasium.registry["RenewedWear-v0"]
    assert_brackets(stopenv.solve(problem, **QUICK).score, envs.Wear(8.0).rate())


@pytest.mark.long
def test_a_limit_on_an_env_runs_on_worker_processes():
    worn = {"worn": lambda t, seen: seen[:, 0] >= 3}
    solution = stopenv.solve(
        stopenv.Renewal(envs.Wear), effort="low", jobs=2, measures=worn, at_most={"worn": 0.5}
    )
    found = solution.score.measures["worn"]
    assert found.mean <= 0.5 + ERRORS * found.stderr
    assert solution.lower.mean <= -1.2 + ERRORS * solution.lower.stderr
