"""The columns "vs best" and "decision" say no more than is known."""

import itertools
import json

import numpy as np
import pytest

import stopenv
from helpers import play_by_hand, problem
from hidden_causes import Inspection, buying_above
from stopenv.benchmarking.cells import attempt
from stopenv.benchmarking.finished import Store
from stopenv.benchmarking.plan import plan_suite
from stopenv.benchmarking.suite import read_suite
from stopenv.benchmarking.summary import summarise
from stopenv.display import leaderboard
from stopenv.policies.controller import EpisodeController

TOO_FEW = "too few episodes to tell"


def offers_above(level, shift=0.0):
    return lambda t, observations: observations[:, 1] > level + shift


def verdicts(result):
    return sorted(result.to_frame()["verdict"])


def suite_file(folder, env, agents, paths):
    text = f'agents = {agents}\nseeds = 1\neffort = "low"\npaths = {paths}\n'
    (folder / "suite.toml").write_text(f'{text}[[problems]]\nenv = "{env}"\n')
    return folder / "suite.toml"


@pytest.mark.parametrize("shift", [0.0, 1e4])
@pytest.mark.parametrize(("paths", "words"), [(100, TOO_FEW), (20_000, "tie")])
def test_agents_that_act_alike_tie_only_on_enough_episodes(paths, words, shift):
    env = problem(reward=lambda t, state: state[:, 0] + shift)
    agents = {"one": offers_above(0.6, shift), "other": offers_above(0.6 + 1e-7, shift)}
    result = stopenv.compare(env, agents, effort="low", paths=paths)
    assert result["other"].difference.stderr == 0
    assert verdicts(result) == ["best", words]


@pytest.mark.filterwarnings("ignore:A few paths")
def test_a_wide_interval_is_no_tie_anywhere(tmp_path, low_effort_in):
    low_effort_in(1.5)
    agents = {"one": buying_above(0.9), "other": buying_above(1.0)}
    result = stopenv.compare(Inspection, agents, effort="low", paths=400, jobs=1)
    assert verdicts(result) == ["best", TOO_FEW]
    stopenv.write_report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    for text in (str(result), result._repr_html_(), page):
        assert f"{TOO_FEW}: " in text
        assert "tie: " not in text
    assert TOO_FEW in [text.get_text() for text in result.plot().axes[0].texts]


def test_with_nothing_random_a_few_episodes_are_enough():
    env = problem(initial=lambda n, rng: np.ones((n, 1)), advance=lambda t, state, rng: state)
    assert verdicts(stopenv.compare(env, ["first", "last"], paths=10)) == ["best", "tie"]


@pytest.mark.parametrize(("paths", "words"), [(100, TOO_FEW), (1_000, "tie")])
def test_a_suite_says_the_same_and_stores_it(tmp_path, paths, words):
    twins = '["last", {agent = "last", name = "twin"}]'
    result = stopenv.benchmark(
        suite_file(tmp_path, "Offers-v0", twins, paths), tmp_path / "out", jobs=1
    )
    assert verdicts(result) == verdicts(stopenv.load_results(tmp_path / "out")) == ["best", words]
    assert words in str(result)
    assert "batched decision" in str(result)
    file = tmp_path / "out" / "results.json"
    content = json.loads(file.read_text())
    for agent in content["problems"][0]["agents"]:  # as an earlier release wrote it
        del agent["too_few_episodes"], agent["decision_is_batched"]
    file.write_text(json.dumps(content))
    assert verdicts(stopenv.load_results(file)) == ["best", "tie"]


@pytest.fixture
def controller_clock(monkeypatch, low_effort_in):
    """A clock that only a controller moves, by a millisecond at each call."""
    low_effort_in(1.5)
    calls, now, act = itertools.count(1), [0.0], EpisodeController.act

    def slow(*arguments):
        now[0] = next(calls) * 1e-3
        return act(*arguments)

    monkeypatch.setattr(EpisodeController, "act", slow)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    return lambda: now[0]


def test_a_decision_costs_what_a_hand_written_loop_pays(controller_clock):
    result = stopenv.compare(Inspection, ["first", "lsm"], effort="low", paths=50, jobs=1)
    assert "decision" in str(result)
    assert "batched" not in str(result)
    start = controller_clock()
    steps = len(play_by_hand(Inspection(), result["first"].agent.controller(), 100))
    by_hand = (controller_clock() - start) / steps
    assert by_hand > 0
    assert [score.decision_seconds for score in result.agents] == pytest.approx([by_hand] * 2)


def test_a_suite_shows_that_cost_too(controller_clock, tmp_path):
    file = suite_file(tmp_path, "hidden_causes:Inspection", '["last"]', 50)
    (plan,) = plan_suite(read_suite(file, {}), tmp_path, Store(tmp_path / "cells"))
    record = summarise(
        plan, {cell.key: attempt(cell) for cell in (plan.reference, *plan.agents["last"])}
    )
    assert leaderboard.card(record).header[-1] == "decision"
    assert record["agents"][0]["decision_seconds"] == pytest.approx(1e-3)
