"""Runs a script in a process of its own, forked from one that has the libraries loaded.

A new interpreter spends longer on their imports than most scripts do on their work. The script
still imports stopenv itself.
"""

import multiprocessing
import os
import runpy
import sys
from pathlib import Path

from waiting import HUNG_SECONDS

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    ["gymnasium", "joblib", "matplotlib.figure", "numba.np.arraymath", "pandas", "scipy.stats"]
)


def output_of(script, *arguments, cwd):
    """What it prints. It must end well."""
    process = FORKS.Process(target=_run, args=(Path(cwd, script), arguments, cwd))
    process.start()
    process.join(HUNG_SECONDS)
    process.kill()
    assert process.exitcode == 0, (cwd / "stderr").read_text("utf-8")
    return (cwd / "stdout").read_text("utf-8")


def _run(script, arguments, cwd):
    os.chdir(cwd)
    for number, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), number)
    others = [entry for entry in sys.path if not Path(entry).is_relative_to(Path(__file__).parent)]
    sys.path[:], sys.argv[1:] = [str(script.parent), *others], arguments
    runpy.run_path(str(script), run_name="__main__")
