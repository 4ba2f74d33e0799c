"""What a piece of plain Python costs, in a way that does not depend on the clock."""

import math
import sys
from collections.abc import Callable
from typing import Any

from stopenv.runtime.clock import own_seconds

_SECONDS_PER_CALL = 0.52e-6  # with the work between two calls, on the slow side
_SECONDS_TO_START = 3e-4  # to set generators up, which makes few calls and outlasts a short episode
_SLOW = 2.5  # times the count's estimate; far enough that a busy machine does not cross it


def seconds(work: Callable[[], Any], unseen: float = 0.0) -> float:
    """From the number of calls that `work` makes, so that a seed fixes sample sizes anywhere.

    `unseen` is time that no call shows. Only work that is measured to be far slower gets its
    measured time, rounded coarsely.
    """
    times: list[float] = []  # the least leaves out a first call's imports
    while len(times) < 2 or (len(times) < 8 and sum(times) < 0.005):
        start = own_seconds()
        work()
        times.append(own_seconds() - start)
    measured = min(times)
    calls = 1

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal calls
        calls += event in ("call", "c_call")

    if sys.getprofile() is not None:  # a profiler is at work, and must not be unseated
        return measured
    sys.setprofile(count)
    try:
        work()
    finally:
        sys.setprofile(None)
    counted = 2 ** (round(4 * math.log2(calls * _SECONDS_PER_CALL + unseen)) / 4)
    is_slow = measured > _SLOW * counted + _SECONDS_TO_START
    return counted * (2 ** round(math.log2(measured / counted)) if is_slow else 1)
