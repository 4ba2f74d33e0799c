import gc
import os
import subprocess
import sys
import warnings

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("helpers")
os.environ["STOPENV_PROGRESS"] = "0"
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    # Each test process keeps to its share of the cores, or their threads would only get in the way.
    cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) :: count] or cores)
gc.set_threshold(20_000)  # with torch loaded, full collections would take a twelfth of the time
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`long(but=[...])` leaves the cases whose ids hold one of these words in the quick tests."""
    for item in items:
        mark, case = item.get_closest_marker("long"), item.name.partition("[")[2]
        if mark and any(word in case for word in mark.kwargs.get("but", ())):
            item.own_markers.remove(mark)


@pytest.fixture(autouse=True, scope="session")
def still_clock():
    """Every simulator is timed at nothing, however slow or busy the machine is."""
    from clocks import Clock

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stopenv.runtime.clock.own_seconds", Clock())
        yield


@pytest.fixture
def use_clock(monkeypatch):
    """Times simulators by a new `Clock` with these settings, and gives it."""
    from clocks import Clock

    def use(**settings):
        monkeypatch.setattr("stopenv.runtime.clock.own_seconds", fake := Clock(**settings))
        return fake

    return use


@pytest.fixture
def low_effort_in(monkeypatch):
    """Sets the seconds that low effort plans for, which slow envs use up."""
    from stopenv.core.budget import effort

    return lambda seconds: monkeypatch.setitem(effort._LEVELS, "low", (1 / 8, seconds))


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process, and gives its status and output."""
    from stopenv.cli.app import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["stopenv", *map(str, arguments)])
        monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        return subprocess.CompletedProcess(arguments, stopped.value.code or 0, out, err)

    return run
