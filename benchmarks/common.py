"""The scripts' arguments, and running whole processes."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
STOPENV = [sys.executable, "-m", "stopenv"]
TINY = "--tiny" in sys.argv  # only to show that a script runs; its figures mean nothing
ARGUMENTS = [argument for argument in sys.argv[1:] if argument != "--tiny"]


def size(full, tiny):
    return tiny if TINY else full


def run(command: list[str], **env: str) -> tuple[str, float, float]:
    """A process's output, its seconds and its peak memory in GB."""
    start = time.perf_counter()
    environment = os.environ | {"STOPENV_PROGRESS": "0"} | env
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {' '.join(command)}")
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return output, time.perf_counter() - start, usage.ru_maxrss / unit


def command(arguments: str, **env: str) -> tuple[dict, float, float]:
    output, seconds, memory = run([*STOPENV, *arguments.split(), "--json"], **env)
    return json.loads(output), seconds, memory


def estimate(record: dict) -> str:
    from stopenv import Estimate

    return str(Estimate(record["mean"], record["stderr"]))


def percent(share: float) -> str:
    """Two significant digits. A share that is too small to matter is not printed as 0."""
    return "under 0.001%" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g}%"
