"""Envs as people write them get the right value, and the controller earns it on the env itself."""

import json
import math
import random
import subprocess
import sys

import gymnasium
import numpy as np
import pytest

import found_envs
import more_public_habits
import public_habits
import stopenv
from helpers import ROOT, assert_brackets, play_by_hand, python


def assert_solved(solution, optimum):
    assert_brackets(solution, optimum, rounding=1e-4)
    loss = 0.01 if abs(optimum) < 0.1 else 0.03 * abs(optimum)
    assert solution.lower.mean + 3 * solution.lower.stderr >= optimum - loss, solution


@pytest.mark.long(but=["monitored"])
@pytest.mark.parametrize("name", found_envs.OPTIMA)
def test_each_kind_gets_its_value_and_its_policy_goes_back(name, tmp_path):
    make, optimum, kind = found_envs.OPTIMA[name]
    env = make()
    solution = stopenv.solve(env, effort="low")
    assert_solved(solution, optimum)
    assert (solution.upper_kind, solution.run.warnings) == (kind, [])
    assert json.loads(json.dumps(solution.to_dict(), allow_nan=False))["upper_kind"] == kind
    assert (kind == "observed") != ("For a tight bound" in "".join(solution.run.notes))

    solution.agent.save(tmp_path / "policy")
    controller = stopenv.load(tmp_path / "policy").controller()
    earned = play_by_hand(found_envs.itself(env), controller, steps=5_000)
    noise = math.hypot(solution.lower.stderr, earned.std() / math.sqrt(len(earned)))
    assert abs(earned.mean() - solution.lower.mean) <= 4 * noise + 1e-9


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:All .* real episodes")
@pytest.mark.parametrize("env", public_habits.OPTIMA, ids=lambda env: env.__name__)
def test_the_habits_of_public_envs(env):
    optimum = public_habits.OPTIMA[env]()
    if env is public_habits.NightWatch:
        with pytest.raises(stopenv.StopEnvError, match="several players"):
            stopenv.solve(env)
        env = found_envs.Guard
    assert_solved(stopenv.solve(env, effort="low"), optimum)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["CocoaFloor", "FlatHunt", "SockDrawer", "LeakingPipe", "BirdSong"]
)
def test_the_habits_of_more_public_envs(name):
    """Those that get a table are in test_tabulated.py."""
    env = getattr(more_public_habits, name)
    assert_brackets(stopenv.solve(env, effort="low"), more_public_habits.OPTIMA[env]())


@pytest.mark.long
def test_blackjack_on_the_command_line(cli, tmp_path):
    agents = ("--agents", "expansion,lsm,ppo", "--agent-set", "ppo.timesteps=30000")
    report = ("--report", tmp_path / "report.html")
    result = cli("compare", "Blackjack-v1", *agents, "--effort", "low", "--json", *report)
    compared = json.loads(result.stdout)
    assert compared["upper_kind"] == "observed"
    for value in (score["value"] for score in compared["agents"]):
        assert value["mean"] + 4 * value["stderr"] > -0.08  # always standing earns -0.18
        assert value["mean"] - 4 * value["stderr"] < found_envs.OPTIMA["blackjack"][1]
    assert "resamples those" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
def test_a_record_that_always_starts_at_its_first_row():
    with pytest.warns(stopenv.StopEnvWarning, match="episodes of Frame were the same"):
        solution = stopenv.solve(found_envs.Frame, effort="low", paths=50)
    assert solution.upper_kind == "hindsight"
    assert "were the same" in str(solution)


@pytest.mark.long
def test_a_reward_that_reveals_what_observe_hides():
    with pytest.warns(stopenv.StopEnvWarning, match="reward_is_seen = False"):
        stopenv.evaluate(found_envs.RevealingCoin, "first", effort="low", paths=50)
    assert "reward_is_seen" in stopenv.check(found_envs.RevealingCoin).problems[0]

    class Seen(found_envs.RevealingCoin):
        reward_is_seen = True

    class Expected(found_envs.RevealingCoin):
        def reward(self, t, state):
            return -np.abs(state["lead"])

    assert stopenv.check(Seen) == stopenv.check(Expected) == stopenv.Conformance([])


def test_copies_write_to_no_file(tmp_path):
    env = found_envs.monitored(tmp_path)
    stopenv.evaluate(env, "last", effort="low", paths=50)
    lines = (tmp_path / "log.monitor.csv").read_text().splitlines()
    assert len(lines) - 2 == len(env.env.get_episode_rewards()) < 10_000


@pytest.mark.long
def test_global_streams_are_seeded_and_put_back(low_effort_in):
    low_effort_in(1.0)

    def states():
        return np.random.get_state()[1].tobytes(), random.getstate(), np.random.normal  # noqa: NPY002

    for env in (public_habits.CottageSale, found_envs.Pig):
        before = states()
        one = stopenv.evaluate(env, "last", effort="low", paths=50)
        assert states() == before
        random.random(), np.random.random()  # noqa: NPY002
        other = stopenv.evaluate(env, "last", effort="low", paths=50, jobs=1)
        assert (one.value, one.upper, one.real_value) == (
            other.value,
            other.upper,
            other.real_value,
        )


@pytest.mark.long
def test_not_even_a_first_run_moves_the_users_stream():
    code = "import random, stopenv; before = random.getstate(); "
    code += (
        "str(stopenv.solve('HardInstance-v0', effort='low')); print(before == random.getstate())"
    )
    assert python("-c", code).stdout.strip() == "True"


OFFERS = "from found_envs import UniformOffers\n"


@pytest.mark.long
def test_packages_and_relative_imports(tmp_path):
    (package := tmp_path / "shop" / "envs").mkdir(parents=True)
    (package.parent / "__init__.py").write_text("LAST = 3")
    (package / "__init__.py").touch()
    (package / "base.py").write_text(OFFERS)
    (package / "sale.py").write_text(
        "from .. import LAST\nfrom .base import UniformOffers\n\n\n"
        "class Sale(UniformOffers):\n    def __init__(self):\n        super().__init__(LAST)\n"
    )
    assert stopenv.make(f"{package}/sale.py:Sale").horizon == 3
    (package.parent / "__init__.py").write_text("LAST = 4")
    assert stopenv.make(f"{package}/sale.py:Sale").horizon == 4
    command = [f"{sys.prefix}/bin/stopenv", "check", "shop.envs.sale:Sale"]
    result = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, env={"PYTHONPATH": f"{ROOT}/tests"}
    )
    assert "end by date 4" in result.stdout, result.stderr
    with pytest.raises(stopenv.StopEnvError, match="no module 'shopp'"):
        stopenv.make("shopp.envs:Sale")


@pytest.mark.long
def test_suites_take_envs_of_the_calling_script_and_every_kind_of_bound(tmp_path):
    (tmp_path / "suite.toml").write_text(
        'agents = ["lsm"]\nseeds = 1\neffort = "low"\npaths = 300\nsteps = 5000\n'
        + "".join(f'[[problems]]\nenv = "{env}"\n' for env in ("Lists-v0", "me/Live-v0"))
    )
    script = f"""
import sys; sys.path.insert(0, "{ROOT}/tests")
import gymnasium, stopenv, found_envs
class Lists(found_envs.OfferLists): pass
class Live(found_envs.PutOnALiveFeed): horizon = 3
gymnasium.register("Lists-v0", Lists)
stopenv.register("me/Live-v0", Live)
print(stopenv.benchmark("suite.toml", "out", jobs=1))
"""
    result = python("-c", script, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    results = stopenv.load_results(tmp_path / "out")
    lists, live = results.to_dict()["problems"]
    assert results.ok, result.stdout
    assert (lists["upper_kind"], live["upper_kind"], live["upper"]) == ("hindsight", None, None)
    assert lists["agents"][0]["value"]["low"] - 0.1 < 5 < lists["agents"][0]["value"]["high"] + 0.1
    assert live["agents"][0]["regret"] is None
    assert "There is no upper bound" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_an_old_env_by_its_gymnasium_id():
    class Old(found_envs.OldPut, gymnasium.Env):
        pass

    gymnasium.register("tests/Old-v0", Old)
    assert stopenv.make("tests/Old-v0").horizon == 50
