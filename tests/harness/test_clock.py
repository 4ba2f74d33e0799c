"""One seed gives the same numbers with any clock, or the result says how to get them again."""

import _thread
import cProfile
import gc
import json
import re
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import clocks
import stopenv
from helpers import ROOT, assert_brackets, problem, uniform_offers
from ordinary_envs import Costly, Offers
from stopenv.core.budget import effort
from stopenv.problems.simulator import Simulator
from stopenv.runtime import clock

LOW = {"effort": "low", "jobs": 1}
OTHER_MACHINES = [{"speed": 3}, {"speed": 1 / 3}, {"jitter": 1e-3}]


class Rows(stopenv.Problem):
    """Uniform offers, at so many seconds for each path's step."""

    horizon = 3

    def __init__(self, seconds=0.002):
        self.seconds = seconds

    def initial(self, n, rng):
        return rng.random((n, 1))

    def advance(self, t, state, rng):
        clocks.spend(self.seconds * len(state))
        return rng.random(state.shape)

    def reward(self, t, state):
        return state[:, 0]


def history(seconds):
    def extend(past, rng):
        clocks.spend(seconds)
        return np.append(past, rng.random())

    return stopenv.HistoryProblem(extend, lambda past: past[-1], 3)


def env(seconds, stop_seconds=0.0, base=Offers):
    class Paced(base):
        def step(self, action):
            clocks.spend(seconds + action * stop_seconds)
            return super().step(action)

    return Paced()


# With the seconds of a step, at which a machine three times slower is still within the limit.
KINDS = {"batched": (Rows, 1e-7), "history": (history, 4e-5), "env": (env, 4e-5)}


def solved(given):
    solution = stopenv.solve(given, **LOW)
    return (solution.lower, solution.upper, solution.score.real_value), solution.run.notes


def compared(given):
    result = stopenv.compare(given, ["lsm", "last"], **LOW)
    return (result.upper, [score.value for score in result.agents]), result.run.notes


def expanded(given):
    series = stopenv.expand(given, 2, "nested", **LOW)
    return (series.terms, series.calls), series.notes


def fitted(given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stopenv.StopEnvWarning)
        agent = stopenv.make_agent("lsm").fit(given, **LOW)
    return repr(agent.export()), [str(warning.message) for warning in caught]


def checked(given):
    result = stopenv.check(given)
    return result.problems, result.notes


JOBS = [solved, compared, expanded, fitted, checked]


def timings_in(notes):
    found = re.findall(
        r"clock set the sample sizes.*stopenv.make\(env, timings=(.*?)\)", str(notes)
    )
    return json.loads(found[0]) if found else None


def cases(*quick):
    """Every job on every kind. All but the `quick` ones are long."""
    return [
        pytest.param(job, kind, marks=() if (job, kind) in quick else pytest.mark.long)
        for job in JOBS
        for kind in KINDS
    ]


@pytest.fixture(autouse=True)
def short_runs(low_effort_in):
    low_effort_in(0.3)


@pytest.mark.parametrize(("job", "kind"), cases((solved, "batched"), (fitted, "history")))
def test_the_speed_of_the_machine_changes_no_number(job, kind, use_clock):
    make, seconds = KINDS[kind]
    usual = job(make(seconds))
    assert timings_in(usual[1]) is None
    for machine in OTHER_MACHINES[job not in (solved, fitted) :]:
        use_clock(**machine)
        assert job(make(seconds)) == usual, machine


@pytest.mark.parametrize(
    ("job", "kind"), cases((solved, "batched"), (expanded, "batched"), (checked, "env"))
)
def test_a_run_that_the_clock_sized_says_how_to_repeat_it(job, kind, use_clock):
    make = KINDS[kind][0]
    numbers, notes = job(make(0.002))
    for machine in ({"speed": 1e6}, {"speed": 0.1, "jitter": 1.0}):
        use_clock(**machine)
        again, later_notes = job(stopenv.make(make(0.002), timings=timings_in(notes)))
        assert (again, timings_in(later_notes)) == (numbers, None)


@pytest.mark.parametrize(("level", "seconds"), [("low", 6), ("medium", 32), ("high", 100)])
def test_the_whole_run_decides_and_not_the_step(level, seconds, low_effort_in):
    low_effort_in(6.0)

    def planned(step):
        effort.settle_costs(simulator := Simulator(Rows(step)), level)
        return effort.plan(simulator, level), simulator.pace.set_sizes

    usual = planned(0)[0]
    limit = 10 * seconds / (usual.seconds(4, 1.0) - usual.seconds(4, 0.0))
    assert limit > 50 * effort.costs(Simulator(Rows(0)))[0]
    assert planned(0.75 * limit) == (usual, False)
    cut, by_the_clock = planned(1.3 * limit)
    assert by_the_clock
    assert cut.seconds(4, 1.3 * limit) < 1.3 * seconds


def test_work_beyond_the_plan_is_cut_alone(low_effort_in):
    low_effort_in(6.0)
    fast, slow = Simulator(Rows(0)), Simulator(Rows(2**-18))
    assert effort.plan(slow, "low") == effort.plan(fast, "low")
    assert effort.affordable_steps(slow, 6, wanted=1e6) == effort.affordable_steps(fast, 6)
    assert not slow.pace.set_sizes
    assert effort.affordable_steps(slow, 6) == pytest.approx(6 * 2**18, rel=0.05)
    assert timings_in(slow.pace.notes("Rows"))
    assert effort.plan(slow, "low") == effort.plan(fast, "low")


@contextmanager
def hooked(install, hook):
    get = sys.gettrace if install is sys.settrace else sys.getprofile
    before = get()
    install(hook)
    try:
        yield
        assert get() is hook
    finally:
        install(before)


def slow_hook(frame, event, argument):
    """Any timing under it would pass the limit."""
    clocks.spend(1e-3)


@pytest.mark.parametrize(
    "kind", ["batched", pytest.param("history", marks=pytest.mark.long), "env"]
)
def test_profilers_and_tracers_change_no_size_and_stay_in_place(kind):
    def costs():
        simulator = Simulator(stopenv.make(KINDS[kind][0](0)).problem)
        return effort.costs(simulator), simulator.pace

    usual = costs()
    for install in (sys.settrace, sys.setprofile):
        with hooked(install, slow_hook):
            assert costs() == usual
    with cProfile.Profile() as profile:
        assert costs() == usual
        timings_in([])
    assert any(getattr(entry.code, "co_name", "") == "timings_in" for entry in profile.getstats())


def test_a_count_leaves_out_first_calls_garbage_and_other_threads():
    class Plain:
        pass

    class Garbage:
        def __del__(self):
            return sum(i for i in range(100))

    def busy():
        return sum(i for i in range(100))

    def counted(disturbed):
        cache = {}

        def work():
            if not cache:
                cache[0] = busy() if disturbed else 0
            _thread.start_new_thread(busy if disturbed else int, ())
            garbage = Garbage() if disturbed else Plain()
            garbage.itself, garbage = garbage, None
            return [[] for _ in range(50)]

        return clock.counted_seconds(work)

    usual, thresholds = counted(False), gc.get_threshold()
    gc.set_threshold(10)
    try:
        assert counted(True) == usual
    finally:
        gc.set_threshold(*thresholds)
    assert gc.isenabled()


def test_a_loop_over_paths_is_found_without_the_clock():
    def loop(t, state, rng):
        return np.array([[x + rng.normal()] for x in state[:, 0]])

    def sorting(t, state, rng):
        frame = pd.DataFrame({"x": state[:, 0], "z": rng.normal(size=len(state))})
        return frame.sort_values("x").assign(y=lambda f: f.x + f.z).sort_index()[["y"]].to_numpy()

    plain, looping, by_pandas = (
        effort.costs(Simulator(problem(advance=advance)))[0] for advance in (None, loop, sorting)
    )
    assert 5e-7 < looping < 1e-5
    assert plain <= by_pandas < 3e-7


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "most_seconds"),
    [
        (lambda: Rows(0.002), 30),
        (lambda: Rows(0.05), 700),
        (lambda: history(0.002), 20),
        (lambda: env(0.002), 20),
        (lambda: env(0.05), 400),
        (lambda: env(0, stop_seconds=0.02), 160),
    ],
)
def test_a_very_slow_simulator_ends_in_a_sensible_time(
    make, most_seconds, use_clock, low_effort_in
):
    low_effort_in(6.0)
    fake = use_clock()
    solution = stopenv.solve(make(), **LOW)
    assert fake.now < most_seconds
    assert_brackets(solution, uniform_offers(4))
    assert timings_in(solution.run.notes)


@pytest.mark.long
def test_timings_repeat_the_choice_of_a_horizon(use_clock):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stopenv.StopEnvWarning)
        numbers, notes = solved(env(0.002, base=Costly))
        use_clock(speed=1e6)
        assert (
            solved(stopenv.make(env(0.002, base=Costly), timings=timings_in(notes)))[0] == numbers
        )


def test_the_command_line_repeats_a_run(cli, use_clock):
    command = ("evaluate", f"{ROOT}/tests/harness/test_clock.py:Rows", "--effort", "low", "--json")
    first = json.loads(cli(*command, "--agent", "lsm").stdout)
    (assignment,) = re.findall(r"--set '(.*?)' on the command line", " ".join(first["notes"]))
    use_clock(speed=1e6)
    again = json.loads(cli(*command, "--agent", "lsm", "--set", assignment).stdout)
    assert (again["value"], again["upper"]) == (first["value"], first["upper"])


@pytest.mark.long
def test_a_benchmark_says_so_resumes_and_repeats(tmp_path, use_clock):
    (tmp_path / "own.py").write_text(
        "import clocks, ordinary_envs\n"
        "class Own(ordinary_envs.Offers):\n"
        "    def step(self, action):\n"
        "        clocks.spend(0.002)\n"
        "        return super().step(action)\n"
    )
    (suite := tmp_path / "suite.toml").write_text(
        'agents = ["lsm"]\nseeds = 1\neffort = "low"\n[[problems]]\nenv = "own.py:Own"'
    )

    def run(out, **options):
        (result,) = stopenv.benchmark(suite, tmp_path / out, jobs=1, **options).to_dict()[
            "problems"
        ]
        return (result["upper"], result["agents"][0]["value"]), timings_in(result["notes"])

    numbers, timings = run("first")
    assert timings == pytest.approx([0.002] * 3, rel=0.5)
    use_clock(speed=1e6)
    assert run("first") == (numbers, timings)
    assert run("second", params={"timings": timings}) == (numbers, None)


def test_timings_leave_the_users_problem_as_it_is():
    own = Rows(0)
    for given in (own, stopenv.MultipleStopping(own, 2)):
        for made in (stopenv.make(given, timings=1), stopenv.make(given, timings=1, rights=3)):
            assert effort.costs(Simulator(made.problem))[0] == 1
        assert effort.costs(Simulator(given))[0] < 1e-6


@pytest.mark.parametrize("timings", [-1, "x", [], [1, 1, 1, 1], float("nan"), [[1]]])
def test_bad_timings_are_named(timings):
    with pytest.raises(stopenv.StopEnvError, match="timings should"):
        stopenv.make(Rows, timings=timings)


def test_timings_come_too_late_for_an_env_that_has_been_examined():
    with pytest.raises(stopenv.StopEnvError, match="where it is first made"):
        stopenv.make(stopenv.make(Offers), timings=1)


def test_a_time_limit_is_noted_with_options_that_do_repeat(monkeypatch, use_clock):
    monkeypatch.setattr("time.monotonic", use_clock())
    notes = stopenv.solve(Rows(1e-4), time_limit=3, jobs=1).run.notes
    (tolerance,) = re.findall(r"the clock sets the sample sizes.*tolerance=(\S+)", " ".join(notes))
    assert float(tolerance) > 0
    assert timings_in(notes) is None
