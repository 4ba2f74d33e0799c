import json
import os

import pytest

import stopenv
from helpers import ROOT, problem, python


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the example plugin installed in it."""
    folder = tmp_path_factory.mktemp("site")
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--target", folder)
    installed = python("-m", "pip", "install", *offline, ROOT / "examples" / "plugin")
    assert installed.returncode == 0, installed.stderr
    return folder


def run_with(folders, *arguments):
    return python(*arguments, env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))})


def test_a_new_process_finds_the_env_and_the_agent(site):
    arguments = (
        "parking/Parking-v0",
        "--agents",
        "one-threshold,rollout",
        "--paths",
        "500",
        "--effort",
        "low",
        "--json",
    )
    result = json.loads(run_with([site], "-m", "stopenv", "compare", *arguments).stdout)
    assert 0 <= result["agents"][0]["regret"]["mean"] < 5
    assert result["agents"][1]["regret"]["mean"] < 5
    assert result["agents"][1]["look_ahead_steps"] > 500 * 32
    code = "import stopenv_parking, gymnasium; gymnasium.make('parking/Parking-v0')"
    assert run_with([site], "-W", "error", "-c", code).returncode == 0


@pytest.mark.long(but=["boom"])
@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("raise RuntimeError('boom')", "boom"),
        ("import stopenv; stopenv.register_agent('lsm', 'other:Agent')", "already taken"),
    ],
)
def test_a_bad_plugin_gives_one_warning_and_breaks_nothing(site, tmp_path, source, words):
    (tmp_path / "bad.py").write_text(source)
    (record := tmp_path / "bad-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: bad\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[stopenv.plugins]\nbad = bad\n")
    result = run_with([tmp_path, site], "-m", "stopenv", "list", "--json")
    assert result.stderr.count("did not load") == 1
    assert words in result.stderr
    agents = {agent["name"]: agent["summary"] for agent in json.loads(result.stdout)["agents"]}
    assert "Least-squares" in agents["lsm"]
    assert "one-threshold" in agents


def test_registering_over_another_class_is_refused():
    with pytest.raises(stopenv.StopEnvError, match="already taken"):
        stopenv.register("stopenv/Offers-v0", type(problem()))
