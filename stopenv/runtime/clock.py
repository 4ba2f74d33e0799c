"""What a piece of code costs: by a count that is the same on any machine, and by the clock."""

import gc
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_SCHEDULE = Path("/proc/thread-self/schedstat")
# These nominal costs give about twice the time that a current core takes for typical envs.
_SECONDS_PER_LINE, _SECONDS_PER_CALL = 1.5e-7, 6.5e-7
_READINGS = 3  # the fastest of these runs is free of a first call's imports, and of interruptions


def counted_seconds(work: Callable[[], Any]) -> float:
    """A nominal time, from the lines of Python that `work` runs and the functions that it calls.

    It counts with a tracer, which sees this thread alone and leaves any profiler in its place.
    """
    lines = calls = 0

    def count(frame: Any, event: str, argument: Any) -> Any:
        nonlocal lines, calls
        lines += event == "line"
        calls += event == "call"
        return count

    work()  # imports and caches would make a first run count for more than a later one
    _undisturbed(work, count)
    return lines * _SECONDS_PER_LINE + calls * _SECONDS_PER_CALL


def rounded(seconds: float, steps: int = 4) -> float:
    """`seconds` rounded to `steps` levels per doubling, so a few lines seldom change a size."""
    return math.pow(2, round(steps * math.log2(seconds)) / steps) if seconds > 0 else 0.0


def timed_seconds(work: Callable[[], Any]) -> float:
    """The time that `work` takes, without what tracers, profilers and other programs add."""
    return min(_undisturbed(work, None) for _ in range(_READINGS))


def _undisturbed(work: Callable[[], Any], tracer: Callable[..., Any] | None) -> float:
    """The seconds of one run under `tracer` alone, with no finalisers of unrelated garbage.

    A profiler that is written in C cannot be put back, so it stays. It adds little.
    """
    outer, profiler, collects = sys.gettrace(), sys.getprofile(), gc.isenabled()
    try:
        gc.disable()
        if callable(profiler):
            sys.setprofile(None)
        sys.settrace(None)
        start = own_seconds()
        sys.settrace(tracer)
        work()
        sys.settrace(None)
        return own_seconds() - start
    finally:
        sys.settrace(outer)
        if callable(profiler):
            sys.setprofile(profiler)
        if collects:
            gc.enable()


def own_seconds() -> float:
    """The wall clock. On Linux, the time that this thread has waited for a core is left out."""
    while True:  # a wait between the two readings would count on one of them only
        waited, now = _waited(), time.perf_counter()
        if _waited() == waited:
            return now - waited


def _waited() -> float:
    try:
        return int(_SCHEDULE.read_bytes().split()[1]) / 1e9
    except (OSError, IndexError, ValueError):
        return 0.0
