"""What the user's process and machine may have: other defaults, a damaged cache, late imports."""

import importlib
import os
import sys
import threading
from contextlib import ExitStack

import numpy as np
import pytest

import stopenv
from helpers import problem, python
from stopenv.runtime import blas, serialisation
from stopenv.runtime.workers import Workers

KERNEL = """
from stopenv.runtime.kernels import kernel

@kernel
def double(x):
    return 2 * x

print(double(21))
"""
LATE_IMPORT = """
import threadpoolctl
from stopenv.runtime.workers import Workers

def threads(_):
    import scipy.linalg
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

with Workers(1) as workers:
    workers.map(threads, [0])
    print(*workers.map(threads, [0]))
"""


@pytest.mark.long
def test_a_damaged_cache_is_compiled_anew(tmp_path):
    (script := tmp_path / "script.py").write_text(KERNEL)
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    python(script, **options)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert python(script, **options).stdout == "42\n"
    index.unlink(), index.mkdir()  # now it cannot be written either
    assert python(script, **options).stdout == "42\n"


def test_a_blas_that_a_problem_loads_gets_one_thread():
    assert python("-c", LATE_IMPORT).stdout == "1\n"


@pytest.mark.long
def test_torch_with_another_default_type():
    torch = pytest.importorskip("torch")
    torch.set_default_dtype(torch.float64)
    try:
        env = stopenv.make("Offers-v0", draws=3)
        result = stopenv.compare(env, ["dos", "ppo"], effort="low", steps=5_000)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert min(result["dos"].value.mean, result["ppo"].value.mean) > 0.5


def test_an_end_of_file_in_the_users_code_is_no_interrupt(cli, tmp_path):
    (tmp_path / "empty.npy").touch()
    (tmp_path / "mine.py").write_text(f"import numpy\nnumpy.load({str(tmp_path / 'empty.npy')!r})")
    (tmp_path / "later.py").write_text(
        "import stopenv\n"
        "class Mine(stopenv.Problem):\n"
        "    horizon, advance, reward = 1, print, print\n"
        "    def initial(self, n, rng):\n"
        "        raise EOFError('No data left in file')\n"
    )
    for name in ("mine.py", "later.py"):
        done = cli("solve", f"{tmp_path / name}:Mine")
        assert done.returncode == 2
        assert "No data left" in done.stderr
        assert name in done.stderr


@pytest.mark.long
def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    (script := tmp_path / "script.py").write_text(KERNEL)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "STOPENV_PROGRESS": "1"}
    assert ["Compiling" in python(script, env=env).stderr for _ in range(2)] == [True, False]


def test_every_thread_limits_a_blas_whose_limit_is_local_to_a_thread(monkeypatch):
    own = threading.local()

    class Local:
        """As threadpoolctl's controller is under MKL or OpenMP."""

        def select(self, user_api):
            return self

        def limit(self, limits):
            undo = ExitStack()
            undo.callback(setattr, own, "threads", getattr(own, "threads", 8))
            own.threads = limits
            return undo

    def threads(_):
        both.wait(60)  # so that two threads take part
        return getattr(own, "threads", 8)

    monkeypatch.setattr(blas, "ThreadpoolController", Local)
    both = threading.Barrier(2)
    with Workers(2) as workers:
        assert [*workers.map(threads, [0, 1]), *workers.stream(threads, [0, 1])] == [1] * 4
    assert own.threads == 8


def test_cores_are_counted_within_a_containers_quota(monkeypatch):
    monkeypatch.setattr("joblib.externals.loky.backend.context._cpu_count_cgroup", lambda *_: 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert Workers(None).jobs == 1


def test_a_library_on_the_path_goes_to_workers_by_name(tmp_path, monkeypatch):
    for name in ("some_library/__init__.py", "some_library/part.py", "some_script.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"def text():\n    return 'the code of {name}'")
    (tmp_path / "some_library-1.dist-info").mkdir()
    (tmp_path / "some_library-1.dist-info/RECORD").write_text("some_library/part.py,,\n")
    monkeypatch.syspath_prepend(tmp_path)
    names = "some_library", "some_library.part", "some_script"
    try:
        functions = [importlib.import_module(name).text for name in names]
        with serialisation.users_code_by_value():
            message = serialisation.packed(functions)
    finally:
        for name in names:
            sys.modules.pop(name, None)
    assert b"the code of some_script" in message
    assert b"the code of some_library" not in message


@pytest.mark.parametrize("run", [stopenv.solve, stopenv.make, stopenv.assert_conforms])
def test_a_state_of_a_billion_numbers_is_refused_before_it_is_made(run):
    def initial(n, rng):
        assert not n, "that would take 8 GB a path"
        return {"small": rng.random(n), "large": rng.random((n, 1_000, 1_000_000))}

    with pytest.raises((stopenv.StopEnvError, AssertionError), match="1,000,000,001 numbers"):
        run(problem(initial=initial))


def test_a_state_that_memory_cannot_hold():
    huge = problem(initial=lambda n, rng: np.tile(np.ones(10**17), (n, 1)))
    with pytest.raises(stopenv.StopEnvError, match="initial ran out of memory"):
        stopenv.solve(huge)
