import csv
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

import stopenv
from cluster import local_cluster, wait_until
from helpers import ROOT
from stopenv.benchmarking.finished import Store
from stopenv.benchmarking.plan import plan_suite
from stopenv.benchmarking.suite import SHIPPED, read_suite
from stopenv.benchmarking.summary import interval
from waiting import HUNG_SECONDS

OWN = """
import os, pathlib, time
import stopenv
from knobs import SCALE

class Own(stopenv.Problem):
    horizon = 3
    def initial(self, n, rng): return rng.random((n, 1))
    def advance(self, t, state, rng): return rng.random(state.shape)
    def reward(self, t, state): return SCALE * state[:, 0]

class Slow(stopenv.Agent):
    def learn(self, training):
        pathlib.Path(os.environ.get("BUSY", os.devnull)).write_text("busy")
        while "BUSY" in os.environ: time.sleep(0.1)  # until the test ends this process
        self.level = training.rng().random()
    def stops(self, t, seen): return seen[:, 1] > self.level

class Raises(Slow):
    def learn(self, training): raise RuntimeError("boom")

class Crashes(Slow):
    def learn(self, training): os._exit(3)
"""
SUITE = """agents = {agents}
seeds = 3
effort = "low"

[[problems]]
env = "own.py:Own"
name = "café"
"""
SLOW = '["lsm", "own.py:Slow"]'


def write_suite(folder, agents=SLOW):
    folder.mkdir(exist_ok=True)
    (folder / "own.py").write_text(OWN)
    (folder / "knobs.py").write_text("SCALE = 1")
    (folder / "suite.toml").write_text(SUITE.format(agents=agents), "utf-8")
    return folder / "suite.toml"


def numbers(results):
    problem = results.to_dict()["problems"][0]
    return problem["upper"], [(a["value"], a["difference"]) for a in problem["agents"]]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    return stopenv.benchmark(write_suite(folder), folder / "out", jobs=1), folder / "out"


def test_the_files(reference):
    results, out = reference
    assert stopenv.load_results(out) == results
    content = json.loads((out / "results.json").read_text())
    assert (content["version"], content["versions"]["numpy"]) == (1, np.__version__)
    rows = list(csv.DictReader((out / "results.csv").open(encoding="utf-8")))
    assert [(row["problem"], row["seed"]) for row in rows] == [("café", s) for s in "012012"]
    assert len({row["value"] for row in rows}) == 6
    page = (out / "report.html").read_text("utf-8")
    assert page.count("<svg") >= 6
    assert "Stopping regions" in page


def test_a_cell_equals_a_comparison(reference):
    results, out = reference
    compared = stopenv.compare(f"{out.parent}/own.py:Own", ["lsm"], effort="low")
    first_seed = results.to_dict()["problems"][0]["agents"][0]["seeds"][0]
    assert first_seed["value"] == pytest.approx(compared["lsm"].value.to_dict(), rel=1e-9)


def test_intervals_cover_paths_and_seeds():
    rng = np.random.default_rng(0)
    for spread in (0, 0.1, 1):
        samples = rng.normal(size=(1500, 1, 100)) + spread * rng.normal(size=(1500, 3, 1))
        covered = np.mean([i["low"] < 0 < i["high"] for i in map(interval, samples)])
        assert 0.92 < covered < 0.975


@pytest.mark.long
@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_and_leaves_no_worker(reference, tmp_path, interruption):
    suite, cells = write_suite(tmp_path), tmp_path / "out" / "cells"
    command = [sys.executable, "-m", "stopenv", "benchmark", suite, "--out", tmp_path / "out"]
    options = {"env": os.environ | {"BUSY": str(tmp_path / "busy")}}
    options["preexec_fn"] = lambda: signal.signal(2, signal.SIG_DFL)
    with subprocess.Popen(command, **options) as run:
        wait_until(lambda: (tmp_path / "busy").exists() and len(list(cells.glob("*.zip"))) >= 3)
        workers = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(interruption)
    assert run.returncode != 0
    assert workers
    wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    kept = {path: path.stat().st_mtime_ns for path in cells.glob("*.zip")}
    assert numbers(stopenv.benchmark(suite, tmp_path / "out")) == numbers(reference[0])
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_any_change_gives_other_cells(tmp_path):
    suite = write_suite(tmp_path)

    def keys(**overrides):
        (plan,) = plan_suite(read_suite(suite, overrides), tmp_path, Store(tmp_path / "cells"))
        return {cell.key for cell in plan.cells}

    first = keys()
    assert keys() == first < keys(seeds=4)
    for change in ({"seed": 1}, {"effort": "high"}, {"paths": 100}):
        assert not keys(**change) & first
    for change in ({"steps": 999}, {"agents": [{"agent": "lsm", "settings": {"hinges": 2}}]}):
        assert len(keys(**change) & first) == 1  # the upper bound alone
    (tmp_path / "knobs.py").write_text("SCALE = 2")
    assert not keys() & first
    assert stopenv.make(f"{tmp_path}/own.py:Own").problem.reward(0, np.ones((1, 1))) == 2


@pytest.mark.long
def test_failures_ties_and_hostile_names(cli, tmp_path):
    hostile = "=<script>$a^$</script>"
    agents = (
        f'["own.py:Raises", "own.py:Crashes", "first", {{agent = "first", name = "{hostile}"}}]'
    )
    result = cli("benchmark", write_suite(tmp_path, agents), "--out", tmp_path / "out", "--json")
    assert result.returncode == 1
    raises, crashes, first, twin = json.loads(result.stdout)["problems"][0]["agents"]
    assert "own.py, line 20, in learn: RuntimeError: boom" in raises["error"]
    assert "died" in crashes["error"]
    assert (first["verdict"], twin["verdict"]) == ("best", "tie")
    assert "<script>" not in (tmp_path / "out" / "report.html").read_text("utf-8")
    rows = list(csv.DictReader((tmp_path / "out" / "results.csv").open(encoding="utf-8")))
    assert (rows[0]["status"], rows[-1]["agent"]) == ("failed", f"'{hostile}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(tmp_path, encoding):
    suite = write_suite(tmp_path)
    plain = read_suite(suite, {})
    suite.write_bytes(suite.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert read_suite(suite, {}) == plain


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("seeds =", "seedz =", "Did you mean 'seeds'"),
        ("agents =", "agent =", "Did you mean 'agents'"),
        ("name =", "nmae =", "Did you mean 'name'"),
        ("name =", "seed = 1\nname =", "top of the file"),
        ("seeds = 3", 'seeds = "3"', "seeds should be a valid integer"),
        ('"low"', '"lo"', "Did you mean 'low'"),
        ('"lsm"', '"lms"', "Did you mean 'lsm'"),
        ('"lsm"', '{agent = "lsm", settings = {path = 9}}', "Did you mean 'paths'"),
        ('"own.py:Own"', '"Offers-v0"\nparams = {draw = 2}', "Did you mean 'draws'"),
        ("seeds = 3", "seeds = ", "not valid TOML"),
    ],
)
def test_slips_are_named_before_any_work(cli, tmp_path, old, new, words):
    suite = write_suite(tmp_path)
    suite.write_text(suite.read_text("utf-8").replace(old, new), "utf-8")
    result = cli("benchmark", suite, "--out", tmp_path / "out")
    assert (result.returncode, (tmp_path / "out").exists()) == (2, False)
    assert words in result.stderr


@pytest.mark.parametrize(
    "path", [*sorted(SHIPPED.glob("*.toml")), ROOT / "examples/suite.toml"], ids=lambda p: p.stem
)
def test_shipped_suites_are_valid(path, tmp_path):
    plans = plan_suite(read_suite(path, {}), path.parent, Store(tmp_path))
    assert all("expansion" in plan.agents for plan in plans)


def test_compare_writes_the_same_report(cli, tmp_path):
    shared = ("MaxCall-v0", "--set", "assets=2", "--effort", "low")
    assert cli("compare", *shared, "--report", tmp_path / "report.html").returncode == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Stopping regions" in page
    assert "13.902" in page


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(reference, tmp_path):
    suite = write_suite(tmp_path / "client")
    with local_cluster(tmp_path) as (address, start_worker), ExitStack() as stack:
        doomed = start_worker(BUSY=str(tmp_path / "busy"))
        command = ["stopenv", "benchmark", suite, "--out", tmp_path / "out", "--scheduler", address]
        client = stack.enter_context(subprocess.Popen([sys.executable, "-m", *command]))
        stack.callback(client.kill)
        wait_until((tmp_path / "busy").exists)
        for name in ("own.py", "knobs.py"):  # the second worker can only get these from the client
            (suite.parent / name).unlink()
        start_worker()
        doomed.kill()
        assert client.wait(HUNG_SECONDS) == 0
    assert numbers(stopenv.load_results(tmp_path / "out")) == numbers(reference[0])
