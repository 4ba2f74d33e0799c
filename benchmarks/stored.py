"""Tables that print their rows as they come, and are stored in `results/` once they are whole."""

import datetime
import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from common import ROOT, TINY

FOLDER = Path(__file__).parent / "results"


def machine() -> str:
    details = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    processor = names[0] if names else platform.processor()
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores of {processor} with {memory:.0f} GiB, "
        f"under {platform.system()} and Python {platform.python_version()}"
    )


def commit() -> str:
    """The last commit that changed the code which is measured."""
    command = ["git", "log", "-1", "--format=%h", "--", "stopenv", "agents", "envs"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()


@contextmanager
def table(name: str, heading: str, *, is_whole: bool = True) -> Iterator[Callable[..., None]]:
    """Gives a function that adds a row. Bars part the titles in `heading`.

    A run of only some rows is not whole, and leaves the stored table alone.
    """
    titles = heading.split(" | ")
    rows: list[list[str]] = []

    def row(*cells: object) -> None:
        words = [("yes" if cell else "no") if isinstance(cell, bool) else cell for cell in cells]
        rows.append([str(word) for word, _ in zip(words, titles, strict=True)])
        print("|", " | ".join(rows[-1]), "|", flush=True)

    print(f"\n| {heading} |\n{'| --- ' * len(titles)}|", flush=True)
    record = {
        "version": 1,
        "command": " ".join(["python", f"benchmarks/{Path(sys.argv[0]).name}", *sys.argv[1:]]),
        "date": datetime.date.today().isoformat(),
        "commit": commit(),
        "machine": machine(),
        "titles": titles,
        "rows": rows,
    }
    yield row
    if is_whole and not TINY:
        FOLDER.mkdir(exist_ok=True)
        text = json.dumps(record, indent=1, ensure_ascii=False)
        (FOLDER / f"{name}.json").write_text(text + "\n", "utf-8")
