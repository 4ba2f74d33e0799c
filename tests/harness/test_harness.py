import json

import gymnasium
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import stopenv
from helpers import ROOT, assert_mean, assert_near, problem, python, uniform_offers
from stopenv_agents import ExpansionAgent

OFFERS = stopenv.make("Offers-v0", draws=5)


def numbers(score):
    return score.value, score.regret, score.upper, score.stopping_counts


def test_jobs_and_company_change_no_number():
    alone = stopenv.compare("MaxCall-v0", ["lsm"], effort="low", jobs=1)
    together = stopenv.compare("MaxCall-v0", "last,expansion,lsm", effort="low", jobs=3)
    assert numbers(alone["lsm"]) == numbers(together["lsm"])
    assert numbers(stopenv.solve("MaxCall-v0", effort="low", terms=1).score) == numbers(
        together["expansion"]
    )
    assert stopenv.solve("MaxCall-v0", effort="low", seed=1).upper != alone.upper


def test_scores_of_fixed_rules():
    result = stopenv.compare(OFFERS, ["first", "last", "expansion"], effort="low")
    for name, date in (("first", 0), ("last", 4)):
        assert_near(result[name].value, 0.5)
        assert_near(result[name].regret, uniform_offers(5) - 0.5)
        assert_near(result[name].difference, 0.5 - uniform_offers(5))
        assert result[name].stopping_date.mean == date
    assert result["expansion"].difference.mean == 0


def test_training_seeds_and_evaluation_share_no_path():
    class Recorder(stopenv.Agent):
        def learn(self, training):
            self.trained, self.met = training.sample(500)[..., 1].ravel(), []

        def stops(self, t, observations):
            self.met += observations[:, 1].tolist()
            observations[:] = 99  # must not reach the harness
            return np.zeros(len(observations), bool)

    one, other = Recorder().fit(OFFERS, seed=0), Recorder().fit(OFFERS, seed=1)
    assert_near(stopenv.evaluate(OFFERS, one, effort="low").value, 0.5)
    assert not np.isin(one.trained, [*other.trained, *one.met]).any()


def test_a_fitted_agent_plays_ordinary_loops():
    agent = ExpansionAgent().fit(OFFERS, effort="low")
    env = Monitor(gymnasium.make("stopenv/Offers-v0", draws=5))
    env.reset(seed=0)
    earned, _ = evaluate_policy(agent, env, n_eval_episodes=1000, return_episode_rewards=True)
    assert_mean(np.array(earned), uniform_offers(5))
    assert agent.margin([3, 0.7, 0.7]) == pytest.approx(0.2, abs=1e-3)


def test_one_episode_at_a_time_stops_where_a_batch_does():
    env = stopenv.make("MaxCall-v0")
    agent = ExpansionAgent().fit(env, effort="low")
    env.reset()
    paths = env.clone_and_continue(64, seed=0).observations
    together = agent.predict(paths.reshape(640, -1))[0].reshape(64, 10).argmax(axis=1)
    singly = [next(t for t, row in enumerate(path) if agent.predict(row)[0]) for path in paths]
    assert singly == together.tolist()
    assert len(set(singly)) > 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stopenv.evaluate(OFFERS, ExpansionAgent()), "not fitted"),
        (lambda: ExpansionAgent().predict([0, 0, 0]), "not fitted"),
        (lambda: stopenv.solve(problem(lambda t, x: x[:, 0] * np.nan)), "NaN at date"),
        (lambda: stopenv.solve(problem(lambda t, x: x)), "one number per path"),
        (lambda: stopenv.solve("MaxCal-v0"), "Did you mean 'MaxCall-v0'"),
        (lambda: gymnasium.make("stopenv/MaxCall-v0", asets=2), "Did you mean 'assets'"),
        (lambda: stopenv.make("MaxCall-v0", correlation=-0.5), "no such correlation exists"),
        (lambda: stopenv.compare(OFFERS, ["lms"]), "Did you mean 'lsm'"),
        (
            lambda: stopenv.evaluate("Offers-v0", ExpansionAgent().fit(OFFERS, effort="low")),
            "horizon 4",
        ),
    ],
)
def test_clear_errors(call, words):
    with pytest.raises(stopenv.StopEnvError, match=words):
        call()


def test_a_missing_extra_is_named():
    blocked = (
        "import sys; sys.modules['stable_baselines3'] = None; import stopenv.cli.app as a; a.main()"
    )
    result = python("-c", blocked, "compare", "Offers-v0", "--agents", "ppo")
    assert result.returncode == 2
    assert "`rl` extra" in result.stderr


def test_importing_registers_everything_and_loads_nothing_heavy():
    heavy = "{'torch', 'numba', 'matplotlib', 'scipy', 'pydantic'}"
    code = "import sys, stopenv, gymnasium; gymnasium.spec('stopenv/Offers-v0'); "
    code += f"print({heavy} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"


def test_commands_print_json(cli):
    own = f"{ROOT}/examples/house_sale.py:HouseSale"
    solved = json.loads(cli("solve", own, "--effort", "low", "--json").stdout)
    assert 320 < solved["lower"]["mean"] <= solved["upper"]["mean"] < 330
    shared = ("Offers-v0", "--set", "draws=2", "--effort", "low", "--json")
    compared = json.loads(cli("compare", *shared, "--agents", "lsm,last").stdout)
    assert [agent["name"] for agent in compared["agents"]] == ["lsm", "last"]
    assert compared["upper"]["mean"] == pytest.approx(0.625, abs=1e-3)
    evaluated = json.loads(cli("evaluate", *shared, "--agent", "last").stdout)
    assert evaluated["regret"] == compared["agents"][1]["regret"]
    listed = json.loads(cli("list", "--json").stdout)
    assert {env["id"]: env for env in listed["envs"]}["stopenv/Offers-v0"]["params"]["draws"] == 54


def test_long_work_shows_progress(monkeypatch, cli):
    monkeypatch.delenv("STOPENV_PROGRESS")
    monkeypatch.setattr("stopenv.runtime.progress._QUIET_SECONDS", 0)
    result = cli("solve", "Offers-v0", "--set", "draws=3", "--effort", "low", "--json")
    assert "Scoring" in result.stderr
    assert "lower" in json.loads(result.stdout)
