"""A clock for timing a problem's code, which other programs on the machine do not inflate."""

import time
from pathlib import Path

_SCHEDULE = Path("/proc/thread-self/schedstat")


def own_seconds() -> float:
    """The wall clock, less the time that this thread has waited for a core, where Linux tells."""
    while True:  # a wait between the two readings would count on one of them only
        waited, now = _waited(), time.perf_counter()
        if _waited() == waited:
            return now - waited


def _waited() -> float:
    try:
        return int(_SCHEDULE.read_bytes().split()[1]) / 1e9
    except (OSError, IndexError, ValueError):
        return 0.0
