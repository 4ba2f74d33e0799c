"""A real Dask scheduler and its workers, each a process on an explicit loopback address."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from waiting import HUNG_SECONDS

LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def wait_until(condition):
    deadline = time.monotonic() + HUNG_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def local_cluster(folder):
    """Yields its address, and a function that starts a worker with some environment variables."""
    with ExitStack() as stack:

        def start(module, *arguments, **env):
            command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments, *LOCAL]
            quiet = {"DASK_LOGGING__DISTRIBUTED": "error"}
            process = subprocess.Popen(command, cwd=folder, env=os.environ | quiet | env)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        meeting = folder / "scheduler.json"
        start("dask_scheduler", "--port", "0", "--scheduler-file", meeting)
        wait_until(lambda: meeting.exists() and meeting.read_text().rstrip().endswith("}"))
        address = json.loads(meeting.read_text())["address"]
        yield (
            address,
            lambda **env: start("dask_worker", address, "--nthreads", "1", "--no-nanny", **env),
        )
