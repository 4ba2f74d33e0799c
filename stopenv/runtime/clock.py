"""A clock for timing a problem's code, which other programs on the machine do not inflate."""

import time
from pathlib import Path

_SCHEDULE = Path("/proc/thread-self/schedstat")


def own_seconds() -> float:
    """The wall clock, less the time that this thread has waited for a core, where Linux tells."""
    try:
        waited = int(_SCHEDULE.read_bytes().split()[1]) / 1e9
    except (OSError, IndexError, ValueError):
        waited = 0.0
    return time.perf_counter() - waited
