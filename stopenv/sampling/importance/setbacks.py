"""The failures that make a run give up a way of sampling, and its restart with a safer one."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from stopenv.errors import ClusterError, StopEnvError
from stopenv.plugins import blame
from stopenv.runtime.workers import Workers

Result = TypeVar("Result")

_MOST_SETBACKS = 4  # one each for giving up `ByRow`, `ByGroup`, extreme draws and a short cut
_OUR_PACKAGES = {"stopenv", "numpy", "numba", *sys.stdlib_module_names}


class Setback(Exception):
    """The run's own batches showed that its way of sampling does not suit the problem."""


class Misrouted(Setback):
    """A draw reached another path than the one that carries its weight."""


class ExtremeFailure(Setback):
    """Some code failed on draws far in the tails."""


class OwnFault(ExtremeFailure):
    """The code that failed was stopenv's."""


class Unfaithful(Setback, StopEnvError):
    """A process's fast way to take a step disagreed with the slow way, and is now given up."""


_earlier: ContextVar[tuple[Setback, ...]] = ContextVar("setbacks", default=())


def earlier() -> tuple[Setback, ...]:
    """What ended the earlier attempts at the present run."""
    return _earlier.get()


def with_fallbacks(
    attempt: Callable[[Workers], Result], jobs: int | None, scheduler: str | None = None
) -> Result:
    """Run `attempt`, and again after each setback. Nothing that a failed one sampled is kept."""
    setbacks: tuple[Setback, ...] = ()
    while True:
        token = _earlier.set(setbacks)
        try:
            with Workers(jobs, scheduler) as workers:
                return attempt(workers)
        except Setback as setback:
            if len(setbacks) == _MOST_SETBACKS:
                raise
            setbacks += (setback.with_traceback(None),)
        finally:
            _earlier.reset(token)


@contextmanager
def on_extreme_draws() -> Iterator[None]:
    """Turn any failure into a setback. If extreme draws were not its cause, the rerun shows it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (Setback, ClusterError):
        raise
    except Exception as error:
        cause = blame.describe(error) or f"{type(error).__name__}: {error}"
        raise (OwnFault if is_ours(error) else ExtremeFailure)(cause) from error


def is_ours(error: Exception) -> bool:
    """Whether stopenv is at fault: the error is not from user code, nor from a check of it."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    packages = {str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames}
    return packages <= _OUR_PACKAGES and not isinstance(error, StopEnvError)
