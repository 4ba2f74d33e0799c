"""Files as each release wrote them. They must open for good, so never write them anew."""

import json

import numpy as np
import pandas as pd
import pytest

import stopenv
from helpers import ROOT
from stopenv.benchmarking.finished import Store
from stopenv.benchmarking.suite import read_suite
from stopenv.policies.policy_file import FORMAT, VERSION
from stopenv.runtime import archive
from stored_problems import BATCHED

FOLDER = ROOT / "tests" / "fixtures" / "version-1"
DECISIONS = json.loads((FOLDER / "decisions.json").read_text())


@pytest.mark.parametrize("name", DECISIONS)
def test_policies_decide_as_they_did(name):
    agent, recorded = stopenv.load(FOLDER / f"{name}.policy"), DECISIONS[name]
    assert [agent.predict(row)[0] for row in recorded["observations"]] == recorded["actions"]
    if "margins" in recorded:
        assert agent.margin(recorded["observations"]) == pytest.approx(
            recorded["margins"], abs=1e-3
        )


def test_the_suite_its_results_and_a_cell_open(tmp_path):
    results = stopenv.load_results(FOLDER / "results.json")
    assert read_suite(FOLDER / "suite.toml", {}).model_dump() == results.to_dict()["suite"]
    assert "0.695" in str(results)
    stopenv.write_report(results, tmp_path / "report.html")
    assert "three offers" in (tmp_path / "report.html").read_text("utf-8")
    assert len(Store(FOLDER).get("cell")["dates"]) == 50


SECOND = FOLDER.with_name("version-2")


@pytest.mark.parametrize("name", ["expansion", "lsm"])
def test_controllers_act_as_they_did(name):
    controller = stopenv.load(SECOND / f"{name}.policy").controller()
    for episode in json.loads((SECOND / "episodes.json").read_text())[name]:
        controller.reset()
        assert all(controller.act(seen, paid) == action for seen, paid, action in episode)


def test_results_without_a_tight_bound_open(tmp_path):
    results = stopenv.load_results(SECOND / "results.json")
    assert "There is no upper bound" in str(results)
    stopenv.write_report(results, tmp_path / "report.html")
    assert "sees the whole episode" in (tmp_path / "report.html").read_text("utf-8")
    assert len(Store(SECOND).get("cell")["rewards"]) == 50


RELEASE = FOLDER.with_name("e53b1c9")
EPISODES = json.loads((RELEASE / "episodes.json").read_text())
MARGINS = json.loads((RELEASE / "margins.json").read_text())


@pytest.mark.parametrize("name", EPISODES)
def test_every_kind_of_policy_plays_as_it_did(name):
    env = stopenv.make(BATCHED[name][0]()) if name in BATCHED else None
    agent = stopenv.load(RELEASE / f"{name}.policy", env)
    controller = agent.controller()
    for episode in EPISODES[name]:
        controller.reset()
        assert all(controller.act(seen, paid) == action for seen, paid, action in episode)
    if name in MARGINS:
        margins = agent.margin([step[0] for episode in EPISODES[name] for step in episode])
        assert margins.clip(-1e30, 1e30) == pytest.approx(MARGINS[name], rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("name", ["log-expansion", "log-lsm"])
def test_policies_from_a_log_decide_as_they_did(name):
    decided = stopenv.decide(stopenv.load(RELEASE / f"{name}.policy"), RELEASE / "running.csv")
    stored = pd.read_csv(RELEASE / f"{name}.csv", dtype={"episode": str, "date": str})
    pd.testing.assert_frame_equal(decided, stored, check_dtype=False, atol=1e-3)


THIRD = FOLDER.with_name("version-3")
THIRD_EPISODES = json.loads((THIRD / "episodes.json").read_text())


@pytest.mark.parametrize("name", THIRD_EPISODES)
def test_policies_of_the_third_version_play_as_they_did(name):
    controller = stopenv.load(THIRD / f"{name}.policy").controller()
    for episode in THIRD_EPISODES[name]:
        controller.reset()
        assert all(controller.act(seen, paid) == action for seen, paid, action in episode)


@pytest.mark.parametrize("name", ["log-forest", "log-renewal"])
def test_policies_from_a_log_of_the_third_version_decide_as_they_did(name):
    decided = stopenv.decide(stopenv.load(THIRD / f"{name}.policy"), THIRD / f"{name}-running.csv")
    stored = pd.read_csv(THIRD / f"{name}.csv")
    assert decided["decision"].tolist() == stored["decision"].tolist()
    assert decided["margin"].tolist() == pytest.approx(stored["margin"].tolist(), abs=1e-3)


def assert_holds(now, then, place):
    """Every key of an earlier file is still written, with the same value."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], f"{place}.{key}")
    elif isinstance(then, list):
        for i, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{place}[{i}]")
    else:
        np.testing.assert_array_equal(now, then, place)


@pytest.mark.parametrize(
    "path", sorted([*RELEASE.glob("*.policy"), *FOLDER.glob("*.policy")]), ids=lambda p: p.name
)
def test_a_policy_is_stored_again_under_the_same_keys(path, tmp_path):
    env = stopenv.make(BATCHED[path.stem][0]()) if path.stem in BATCHED else None
    stopenv.load(path, env).save(tmp_path / "again.policy")
    then, now = (archive.read(p, FORMAT, VERSION) for p in (path, tmp_path / "again.policy"))
    then["policy"].pop("seed", None)  # version 1 kept it here, and it is now under `training`
    for part in then.keys() & {"policy", "view", "recorded"}:
        assert_holds(now[part], then[part], part)
