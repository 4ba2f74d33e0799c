"""Progress of long work: a bar on a terminal or in a notebook, else a line now and then."""

import importlib
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from html import escape
from typing import TypeVar

from stopenv.runtime.software import import_quietly

Item = TypeVar("Item")
Show = Callable[[float], None]

_QUIET_SECONDS = 1.0  # a stage shows nothing until it has run this long
_SECONDS_BETWEEN_LINES, _REDRAW_SECONDS = 5.0, 0.1  # for a log, and for a bar
_busy = ContextVar("busy", default=False)


@contextmanager
def stage(description: str) -> Iterator[Show]:
    """Yields a function to call with the share done. Short stages and inner ones show nothing."""
    if _busy.get() or os.environ.get("STOPENV_PROGRESS") == "0":
        yield lambda share: None
        return
    due = time.monotonic() + _QUIET_SECONDS
    show: Show | None = None

    def report(share: float) -> None:
        nonlocal due, show
        if time.monotonic() >= due:
            kind = _notebook_bar if _in_notebook() else _bar if sys.stderr.isatty() else _lines
            show = show or stack.enter_context(kind(description))
            show(min(share, 1))
            due = time.monotonic() + (_SECONDS_BETWEEN_LINES if kind is _lines else _REDRAW_SECONDS)

    with ExitStack() as stack, silenced():
        yield report


def _in_notebook() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


@contextmanager
def _lines(description: str) -> Iterator[Show]:
    yield lambda share: print(f"{description}: {share:.0%}", file=sys.stderr, flush=True)


@contextmanager
def _bar(description: str) -> Iterator[Show]:
    console, markup, bars = map(import_quietly, ("rich.console", "rich.markup", "rich.progress"))
    with bars.Progress(console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(markup.escape(description), total=1)
        yield lambda share: bar.update(task, completed=share)


@contextmanager
def _notebook_bar(description: str) -> Iterator[Show]:
    """One output that is redrawn, and left empty. It needs no widgets."""
    handle = importlib.import_module("IPython.display").display(
        {"text/plain": ""}, raw=True, display_id=True
    )

    def draw(html: str) -> None:
        handle.update({"text/html": html, "text/plain": ""}, raw=True)

    try:
        yield lambda share: draw(f'<progress value="{share:.3f}"></progress> {escape(description)}')
    finally:
        draw("")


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
