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
_SECONDS_BETWEEN_LINES, _REDRAW_SECONDS = 5.0, 0.1  # between plain lines, and redraws of a bar
_busy = ContextVar("busy", default=False)


@contextmanager
def stage(description: str) -> Iterator[Show]:
    """Show the progress of the work inside a `with` block.

    Progress appears as a bar on a terminal or in a notebook, and otherwise as a line on standard
    error every five seconds. Nothing is shown in the first second, inside another stage, or if the
    environment variable `STOPENV_PROGRESS` is `0`.

    Parameters
    ----------
    description : str
        A few words that are shown beside the bar.

    Yields
    ------
    callable
        A function to call now and then with the share of the work that is done, from 0 to 1.

    Examples
    --------
    >>> from stopenv.toolkit import stage
    >>> with stage("Training") as report:
    ...     for epoch in range(10):
    ...         report((epoch + 1) / 10)
    """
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
    """A bar in one output cell, which is emptied at the end. It needs no widgets."""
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
    """Iterate over items, and show the progress as `stage` does.

    Parameters
    ----------
    items : iterable
        The items to go through.
    description : str
        A few words that are shown beside the bar.
    total : int, optional
        The number of items. It is needed unless `items` is a sequence, such as a list or a range.
        A numpy array or a generator needs it.

    Yields
    ------
    object
        Each item in turn. It counts as done when the next one is asked for.

    Examples
    --------
    >>> from stopenv.toolkit import track
    >>> [t * t for t in track(range(4), "Squaring")]
    [0, 1, 4, 9]
    """
    count = len(items) if isinstance(items, Sequence) else total or 1
    with stage(description) as report:
        for done, item in enumerate(items, 1):
            yield item
            report(done / count)
