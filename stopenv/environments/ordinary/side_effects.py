"""The files that an env writes and the programs that it runs while its copies step."""

import builtins
import io
import os
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def without_appends(original: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `open` to discard what this thread appends, so that copies write to no user's log."""
    thread = threading.get_ident()

    def opened(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
        if "a" in mode and "+" not in mode and threading.get_ident() == thread:
            file = file if isinstance(file, int) else os.devnull
        return original(file, mode, *arguments, **options)

    return opened


@contextmanager
def noting_side_effects() -> Iterator[list[str]]:
    """List the files written and the programs run, on which two processes could collide."""
    events: list[str] = []

    def noting(original: Callable[..., Any], always: bool) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            mode = arguments[1] if len(arguments) > 1 else options.get("mode", "r")
            events.extend([original.__name__] * (always or bool(set("wx+") & set(str(mode)))))
            return original(*arguments, **options)

        return call

    watched = [(builtins, "open"), (io, "open"), (os, "system"), (subprocess.Popen, "__init__")]
    before = [getattr(owner, name) for owner, name in watched]
    try:
        for (owner, name), original in zip(watched, before, strict=True):
            setattr(owner, name, noting(original, name != "open"))
        yield events
    finally:
        for (owner, name), original in zip(watched, before, strict=True):
            setattr(owner, name, original)
