"""Where the episode goes on after a stop, every result says which policies its bound covers."""

import json

import numpy as np
import pytest

import ordinary_envs
import stopenv
from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:The upper bound holds only")
COVERED = "only for policies that take action 0 until they stop, and then repeat that stop"


class Plant(ordinary_envs.Offers):
    """Action 1 switches a plant on or off. While it is on, it earns the offer less a half."""

    def prepare(self, seed):
        self.on = False

    def show(self):
        return np.array([self.offer, self.on])

    def step(self, action):
        self.on ^= bool(action)
        reward, last = self.on * (self.offer - 0.5), self.t == self.horizon
        return super().step(0)[0], reward, last, False, {}


class Machine(Plant):
    """It earns less as it wears. Action 1 replaces it, at a price."""

    def prepare(self, seed):
        self.wear = 0.0

    def show(self):
        return np.array([self.wear])

    def step(self, action):
        self.wear = 0.0 if action else self.wear + self.offer
        reward, last = 1 - self.wear - 0.8 * action, self.t == self.horizon
        return ordinary_envs.Offers.step(self, 0)[0], reward, last, False, {}


class Backwards(ordinary_envs.Lingering):
    def step(self, action):
        return super().step(1 - action)


@pytest.mark.parametrize(
    ("env", "hinted"),
    [
        (Plant, False),
        (Machine, False),
        (ordinary_envs.Steered, False),
        ("CartPole-v1", False),
        (ordinary_envs.Lingering, True),
        (Backwards, True),
    ],
)
def test_the_option_is_suggested_only_if_nothing_matters_after_a_stop(env, hinted):
    with pytest.raises(stopenv.StopEnvError, match="control problem") as refusal:
        stopenv.make(env)
    assert ("--continue-action" in str(refusal.value)) == hinted


def assert_says_so(*texts):
    for text in texts:
        assert COVERED in text
        assert "no policy can beat" not in text


@pytest.mark.parametrize(
    "env", [Machine, pytest.param(ordinary_envs.LockedOut, marks=pytest.mark.long)]
)
def test_the_bounds_own_line_says_what_it_covers(env, low_effort_in):
    low_effort_in(0.1)
    env = stopenv.make(env, continue_action=0 if env is Machine else None)
    result = stopenv.compare(env, ["last"], effort="low", paths=20, jobs=1)
    (line,) = (line for line in str(result).splitlines() if line.startswith("upper bound"))
    assert_says_so(line, result._repr_html_())
    for record in (result.to_dict(), result["last"].to_dict(), result.to_frame().iloc[0]):
        assert_says_so(f"only for {record['upper_only_for']}")


@pytest.mark.long
def test_so_do_solutions_series_benchmarks_and_reports(tmp_path, low_effort_in):
    low_effort_in(0.3)
    env = stopenv.make(Plant, continue_action=0)
    solution = stopenv.solve(env, effort="low", paths=50, jobs=1)
    stopenv.write_report(solution, tmp_path / "solved.html")
    assert_says_so(str(solution), str(stopenv.expand(env, 2, "fitted", effort="low", jobs=1)))
    assert "for the best of those policies" in str(solution)

    (tmp_path / "suite.toml").write_text(
        'agents = ["last"]\nseeds = 1\neffort = "low"\npaths = 50\n[[problems]]\n'
        f"env = '{ROOT}/tests/ordinary_envs.py:Lingering'\nparams = {{ continue_action = 0 }}"
    )
    stopenv.benchmark(tmp_path / "suite.toml", tmp_path, jobs=1)
    pages = [(tmp_path / name).read_text("utf-8") for name in ("solved.html", "report.html")]
    assert_says_so(str(stopenv.load_results(tmp_path)), *pages)
    assert "for some policies only" in pages[1]
    assert "repeat that stop" in (tmp_path / "results.csv").read_text("utf-8")

    older = json.loads((tmp_path / "results.json").read_text())
    del older["problems"][0]["upper_only_for"]
    released_note = "A stop does not always end the episode, so the policy repeats it."
    older["problems"][0]["notes"] = [released_note]
    (tmp_path / "results.json").write_text(json.dumps(older))
    assert (
        "only for policies that repeat a stop"
        in str(stopenv.load_results(tmp_path)).split("upper bound")[1]
    )
