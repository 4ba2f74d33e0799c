import errno
import os
import resource

import numpy as np
import pytest

import stopenv
from helpers import ROOT, problem, python

LISTING = stopenv.available()
NEVER_VALID = [float("nan"), float("inf"), 1e308, -1e308, 10**400, "x", {}, [[]]]


@pytest.mark.parametrize("env", LISTING["envs"], ids=lambda env: env["id"])
def test_any_value_of_a_parameter_works_or_is_named(env):
    for name in env["params"]:
        for value in NEVER_VALID:
            with pytest.raises(stopenv.StopEnvError, match=name):
                stopenv.make(env["id"], **{name: value})
        for value in (0, -1, 1, 1e-300, 0.999999, 5, 100, 1e15, True, None):
            try:
                made = stopenv.make(env["id"], **{name: value})
            except stopenv.StopEnvError as error:
                assert name in str(error)
            else:
                made.reset(seed=0)
                rewards = made.clone_and_continue(3, seed=0).rewards
                is_closed = (rewards == -np.inf) & isinstance(made.problem, stopenv.Switching)
                assert (np.isfinite(rewards) | is_closed).all(), (name, value)


@pytest.mark.parametrize("agent", LISTING["agents"], ids=lambda agent: agent["name"])
def test_bad_settings_of_an_agent_are_named(agent):
    for name in agent["params"]:
        for value in (float("nan"), 10**400, "x", [[]], *([] if name == "threshold" else [-1])):
            with pytest.raises(stopenv.StopEnvError, match=name):
                stopenv.make_agent(agent["name"], **{name: value})


OPTIONS = {
    "solve": "--seed --effort --jobs --paths --tolerance --time-limit --horizon --set "
    "--gap --terms --hinges --inner --rights --refraction --sensitivity --plot",
    "compare": "--agents --steps --agent-set",
    "evaluate": "--agent",
    "expand": "--depth --method --inner --epsilon --delta --budget --reward-range --moments --plot",
    "check": "--seed --effort --jobs",
    "benchmark": "--agents --seed --seeds --effort --jobs --set",
}


@pytest.mark.parametrize("command", OPTIONS)
def test_bad_options_exit_2_with_a_message(cli, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    target = ROOT / "examples/suite.toml" if command == "benchmark" else "Bermudan-v0"
    for option in OPTIONS[command].split():
        huge = [] if option == "--seed" else ["9" * 40]
        zero = [] if option in ("--seed", "--horizon", "--hinges") else ["0"]
        for value in ("-7", "nan", "x", *zero, *huge):
            result = cli(command, target, f"{option}={value}")
            assert (result.returncode, result.stdout) == (2, ""), (option, value)
            assert "Error" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_sizes_past_the_limits_are_refused_under_a_memory_cap():
    code = """
import numpy as np, stopenv
class Wide(stopenv.Problem):
    horizon = 9
    def __init__(self, d): self.d = d
    def initial(self, n, rng): return np.zeros((n, self.d))
    def advance(self, t, state, rng): return state + rng.random((len(state), 1))
    def reward(self, t, state): return state[:, 0]
env = stopenv.make("MaxCall-v0"); env.reset()
for attempt in (
    lambda: stopenv.make("MaxCall-v0", assets=10**9),
    lambda: stopenv.make("MaxCall-v0", assets=20_000, horizon=20_000),
    lambda: stopenv.make("MaxCall-v0", assets=20_000, correlation=0.5),
    lambda: stopenv.make("FractionalBrownian-v0", horizon=20_000),
    lambda: stopenv.make_vec("MaxCall-v0", 10**8),
    lambda: env.clone_and_continue(10**9),
    lambda: stopenv.solve(Wide(50_000)),
    lambda: stopenv.solve(Wide(500_000)),
    lambda: stopenv.make_agent("expansion", paths=10**9).fit(env),
    lambda: stopenv.make_agent("lsm", paths=10**9).fit(env),
    lambda: stopenv.expand("Secretary-v0", method="exact"),
):
    try:
        attempt()
    except stopenv.StopEnvError:
        print("refused")
"""
    result = python(
        "-c",
        code,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert result.stdout.split() == ["refused"] * 11, result.stderr


def test_a_full_disk_leaves_the_earlier_file_whole(cli, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    arguments = ("solve", "HardInstance-v0", "--effort", "low", "--save", tmp_path / "policy")
    cli(*arguments)
    before = (tmp_path / "policy").read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    result = cli(*arguments, "--set", "k=9")
    assert (result.returncode, "lower bound" in result.stdout) == (2, True)
    assert "No space left" in result.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_place_that_cannot_be_written_is_refused_before_the_work(cli, tmp_path):
    (tmp_path / "file").touch()
    for arguments in (("solve", "Seizure-v0", "--save"), ("benchmark", "finance", "--out")):
        result = cli(*arguments, tmp_path / "file" / "inside")
        assert (result.returncode, result.stdout) == (2, "")
        assert "Cannot write" in result.stderr


OWN_AGENT = """
import stopenv

class Own(stopenv.Agent):
    def learn(self, training): pass
    def stops(self, t, observations): return observations[:, 1] > 0.5
"""


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve log.csv --rights 2 --save-episodes f", "has several stops"),
        ("solve Offers-v0 --save-episodes f", "is simulated"),
        ("solve log.csv --save-episodes f.xlsx", "writes CSV"),
        ("solve Offers-v0 --plot f.txt", "picture format"),
        ("solve Offers-v0 --plot log.csv/f.png", "Cannot write"),
        ("solve GammaWear-v0 --at-most failed=0.1 --sensitivity shape", "no sensitivities"),
        ("compare Offers-v0 --report log.csv/f", "Cannot write"),
        ("evaluate Offers-v0 --agent own.py:Own --save f", "needs a registered agent"),
        ("evaluate Offers-v0 --agent sb3 --save f", "cannot be saved"),
        ("expand Offers-v0 --start fitted --budget=-1", "budget must be"),
    ],
)
def test_what_would_fail_afterwards_is_refused_first(cli, tmp_path, monkeypatch, command, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stopenv.harness.experiment.Experiment.__init__", None)
    rows = (f"{i // 4},{i % 4},{i}" for i in range(200))
    (tmp_path / "log.csv").write_text("\n".join(["episode,date,reward", *rows]))
    (tmp_path / "own.py").write_text(OWN_AGENT)
    result = cli(*command.split())
    assert (result.returncode, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.parametrize(
    ("source", "name", "words"),
    [
        ("class Own(:", "Own", "line 1: SyntaxError"),
        ("\nimport not_there", "Own", "line 2, in <module>: ModuleNotFoundError"),
        ("class Own: pass", "Onw", "Did you mean 'Own'"),
        ("class Own: pass", "Own", "not a stopping problem"),
        ("import stopenv\nclass Own(stopenv.Problem): pass", "Own", "lacks advance, initial"),
        ("from helpers import problem\nOwn = problem(horizon=2.5)", "Own", "whole number"),
    ],
)
def test_faults_in_a_users_file(cli, tmp_path, source, name, words):
    (tmp_path / "own.py").write_text(source)
    result = cli("solve", f"{tmp_path}/own.py:{name}")
    assert result.returncode == 2
    assert words in result.stderr


def test_bad_observations_are_named():
    agent = stopenv.make_agent("lsm").fit(problem(), effort="low")
    for observation in ([0, 1], [0, np.nan, 0], "x", None, [[[0, 0, 0]]], [9, 0, 0], [0.5, 0, 0]):
        with pytest.raises(stopenv.StopEnvError, match="observation"):
            agent.predict(observation)
