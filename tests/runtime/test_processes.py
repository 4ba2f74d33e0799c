"""Other processes and a cluster give the numbers of one core."""

import os
import threading

import numpy as np
import pytest

import stopenv
from cluster import local_cluster
from helpers import problem, python
from ordinary_envs import Offers
from running_problems import RoundTrip
from stopenv.core.budget.chunks import workers_for
from stopenv.problems.simulator import Simulator
from stopenv.runtime import processes
from stopenv.runtime.workers import Workers
from waiting import HUNG_SECONDS

SCRIPT = """
import os, sys
from random import gauss

import gymnasium, stopenv
import knobs

knobs.COST = 0.3


class Walk(gymnasium.Env):
    action_space, horizon = gymnasium.spaces.Discrete(2), 4

    def reset(self, *, seed=None, options=None):
        self.t, self.x = 0, 0.0
        return [self.x], {}

    def step(self, action):
        if os.getpid() != knobs.MAIN and not os.path.exists("helped"):
            os.mkdir("helped")
        if action or self.t == 4:
            return [self.x], max(self.x, 0) - knobs.COST * self.t, True, False, {}
        self.t, self.x = self.t + 1, self.x + gauss(0, 1)
        return [self.x], 0.0, False, False, {}


def solve(jobs):
    solution = stopenv.solve(stopenv.make(Walk(), timings=0), effort="low", paths=2_000, jobs=jobs)
    print(solution.lower.mean, solution.upper.mean, solution.score.fit_steps)


solve(jobs=1)
for _ in range(30):  # a solve does not wait for its helper to start
    if not os.path.exists("helped"):
        solve(jobs=2)
"""


@pytest.mark.long
def test_a_class_of_a_script_runs_on_other_cores(tmp_path):
    (tmp_path / "knobs.py").write_text("import os\nCOST, MAIN = 0.0, os.getpid()")
    (tmp_path / "script.py").write_text(SCRIPT)
    result = python("script.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert len(set(result.stdout.splitlines())) == 1
    assert (tmp_path / "helped").exists()


def crew_of(env):
    with Workers(2) as workers:
        made = stopenv.make(env, timings=0.01)  # which keeps its examination short
        return workers_for(Simulator(made.problem), workers, "low").pool


def test_envs_that_could_collide_or_cannot_travel_stay_in_one_process(tmp_path):
    class Scribbles(Offers):
        def step(self, action):
            (tmp_path / "input").write_text("for another program")
            return super().step(action)

    locked = Offers()
    locked.lock = threading.Lock()
    assert crew_of(Offers()) is not None
    assert crew_of(Scribbles()) is crew_of(locked) is None


@pytest.mark.long
def test_a_cluster(tmp_path, monkeypatch):
    def advance(t, state, rng):
        if "DOOMED" in os.environ and t == 1 and len(state) > 100:
            os._exit(1)
        return state + rng.normal(size=state.shape)

    def figures(**options):
        walk = problem(lambda t, x: np.abs(x[:, 0]) - 0.3 * t, advance, horizon=5)
        solved = stopenv.solve(walk, terms=2, **options)
        compared = stopenv.compare(Offers(), "lsm,last", effort="low", paths=500, **options)
        trip = stopenv.solve(RoundTrip(horizon=5), effort="low", **options)
        return (
            trip.interval,
            solved.lower,
            solved.upper,
            solved.score.fit_steps,
            compared.upper,
            compared["lsm"].value,
        )

    monkeypatch.setattr(processes, "_PATIENCE_SECONDS", HUNG_SECONDS)
    with local_cluster(tmp_path) as (address, start_worker):
        doomed, other = start_worker(DOOMED="1"), start_worker()
        with processes.Cluster(address).client as client:
            client.wait_for_workers(2, timeout=HUNG_SECONDS)
        assert figures(scheduler=address) == figures(jobs=1)
        assert doomed.wait(HUNG_SECONDS) == 1

        home = os.getpid()
        elsewhere = problem(lambda t, x: x[:, 0] + (os.getpid() != home))
        with pytest.raises(stopenv.StopEnvError, match="gives other paths there"):
            stopenv.solve(elsewhere, scheduler=address)
        lock = threading.Lock()
        with pytest.raises(stopenv.StopEnvError, match="cannot be sent to a cluster"):
            stopenv.solve(problem(lambda t, x: x[:, 0] + lock.locked()), scheduler=address)

        def last_worker_dies(t, state, rng):
            if os.getpid() != home and len(state) > 100:
                os._exit(1)
            return rng.random(state.shape)

        def time_is_up(client, workers, timeout):
            raise TimeoutError

        monkeypatch.setattr("distributed.Client.wait_for_workers", time_is_up)
        with pytest.raises(stopenv.StopEnvError, match="has no workers"):
            stopenv.solve(problem(advance=last_worker_dies), scheduler=address)
        assert other.wait(HUNG_SECONDS) == 1
