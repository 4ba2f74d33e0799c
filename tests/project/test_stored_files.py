"""Files as the first release wrote them. They must open for good, so never write them anew."""

import json

import pytest

import stopenv
from helpers import ROOT
from stopenv.benchmarking.finished import Store
from stopenv.benchmarking.suite import read_suite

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
