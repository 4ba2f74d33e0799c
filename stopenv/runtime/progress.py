"""Progress of long work on standard error: a bar on a terminal, a line now and then elsewhere."""

import os
import random
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = 5.0
_busy = ContextVar("busy", default=False)


@contextmanager
def stage(description: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share done. Short stages and inner ones show nothing."""
    if _busy.get() or os.environ.get("STOPENV_PROGRESS") == "0":
        yield lambda share: None
        return
    due = time.monotonic() + _QUIET_SECONDS
    bar: Any = None

    def report(share: float) -> None:
        nonlocal due, bar
        if time.monotonic() < due:
            return
        if not sys.stderr.isatty():
            print(f"{description}: {min(share, 1):.0%}", file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            return
        if bar is None:
            before = random.getstate()  # importing rich draws from the user's stream
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            random.setstate(before)
            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
            bar.add_task(escape(description), total=1)
        bar.update(bar.task_ids[0], completed=share)

    with ExitStack() as stack, silenced():
        yield report


@cache
def say_once(text: str) -> None:
    if os.environ.get("STOPENV_PROGRESS") != "0":
        print(text, file=sys.stderr, flush=True)


@contextmanager
def silenced() -> Iterator[None]:
    """Stages that start inside show nothing."""
    before = _busy.get()
    _busy.set(True)
    try:
        yield
    finally:
        _busy.set(before)


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    count = len(items) if isinstance(items, Sequence) else total or 1
    with stage(description) as report:
        for done, item in enumerate(items, 1):
            yield item
            report(done / count)
