"""Runs each page's examples, and writes what they print under them. Arguments: some pages.

A page's `python` and `sh` blocks run in order, as one script in an empty folder. A `text` block
that follows one of them holds its output. A Python block that begins with a comment such as
`# machine.py` is also saved under that name, and a picture that the page shows is copied to it.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?")
NOT_RUN = re.compile(r"(?m)^(make|pip|dask|git) |# slow")  # these install, serve or take minutes
MARK = "\n--- the end of a block ---\n"
OPENING = f"""
import os, pathlib, subprocess, sys
os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
os.environ.update(STOPENV_PROGRESS="0", COLUMNS="100")
os.symlink({str(ROOT / "examples")!r}, "examples")
"""


def script(text: str) -> str:
    parts = [OPENING]
    for kind, code, _ in BLOCK.findall(text):
        if name := re.match(r"# (\w+\.py)\n", code):
            parts.append(f"pathlib.Path({name[1]!r}).write_text({code!r}, 'utf-8')")
        if kind == "python":
            parts.append(code)
        elif not NOT_RUN.search(code):
            parts.append(f"subprocess.run(['bash', '-ec', {code!r}], check=True)")
        parts.append(f"print(end={MARK!r}, flush=True)")
    return "\n".join(parts)


def shown(text: str) -> list[str]:
    return [output for _, _, output in BLOCK.findall(text)]


def wrapped(line: str) -> str:
    """A note is wrapped, as a terminal would do it. A row of a table is left whole."""
    return (
        line.rstrip()
        if "  " in line or " " not in line
        else textwrap.fill(line, 110, break_on_hyphens=False)
    )


def by_block(output: str) -> list[str]:
    lines = (part.strip("\n").splitlines() for part in output.split(MARK)[:-1])
    return ["".join(f"{wrapped(line)}\n" for line in part) for part in lines]


def refresh(page: Path, folder: Path) -> None:
    text = page.read_text("utf-8")
    (folder / "page.py").write_text(script(text), "utf-8")
    command, environment = [sys.executable, "page.py"], os.environ | {"PYTHONUTF8": "1"}
    outputs = iter(
        by_block(subprocess.check_output(command, cwd=folder, env=environment, encoding="utf-8"))
    )

    def with_output(block: re.Match[str]) -> str:
        code, output = f"```{block[1]}\n{block[2]}```\n", next(outputs)
        return code if block[3] is None else f"{code}\n```text\n{output}```\n"

    page.write_text(BLOCK.sub(with_output, text), "utf-8")
    for picture in map(Path, re.findall(r"!\[.*?\]\((.*?)\)", text)):
        if (folder / picture.name).exists():
            shutil.copy(folder / picture.name, page.parent / picture)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        print(page.name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            refresh(page, Path(folder))
