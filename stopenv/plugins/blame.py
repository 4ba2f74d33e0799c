"""Describing an exception in one line, which points to the user's own code if that raised it."""

import re
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stopenv.errors import StopEnvError
from stopenv.plugins.addresses import FILE_MODULE

_OURS = {"stopenv", "stopenv_agents", "stopenv_envs"}
# This is what numpy says when code that was written for one number gets an array.
_ONE_NUMBER_EXPECTED = re.compile("truth value of an array|can be converted to Python scalars")
_USE_ARRAYS = (
    "A problem's methods get an array with a row for each path. There, use np.maximum, np.where "
    "and np.exp in place of max, if and math.exp."
)


@contextmanager
def hinting() -> Iterator[None]:
    """Add the remedy to an error that code for one path at a time raises on a batch."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if _ONE_NUMBER_EXPECTED.search(str(error)) and not hasattr(error, "__notes__"):
            error.add_note(_USE_ARRAYS)
        raise


def describe(error: BaseException) -> str | None:
    """The line to show, or None for a fault in stopenv itself, which deserves its traceback."""
    if isinstance(error, StopEnvError):
        return str(error)
    summary = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and error.filename:
        return (
            f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}. Correct that line."
        )
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")]
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        file, module = frame.f_code.co_filename, str(frame.f_globals.get("__name__"))
        theirs = module.startswith(FILE_MODULE) or (
            file.endswith(".py")
            and Path(file).is_file()
            and not any(Path(file).is_relative_to(folder) for folder in libraries)
            and str(frame.f_globals.get("__package__")).partition(".")[0] not in _OURS
        )
        if theirs:
            line = traceback.FrameSummary(file, number, "").line
            place = f"{file}, line {number}, in {frame.f_code.co_name}"
            return ". ".join(
                [f"{place}: {summary} (at `{line}`)", *getattr(error, "__notes__", ())]
            )
    if isinstance(error, MemoryError):
        return "Out of memory. Lower the effort, the number of jobs or the size of the problem."
    return f"{summary}. Check the path and the disk." if isinstance(error, OSError) else None
