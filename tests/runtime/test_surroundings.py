"""What the user's process and machine may have: other defaults, a damaged cache, late imports."""

import os

import pytest

import stopenv
from helpers import python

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


def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    (script := tmp_path / "script.py").write_text(KERNEL)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "STOPENV_PROGRESS": "1"}
    assert ["Compiling" in python(script, env=env).stderr for _ in range(2)] == [True, False]
