"""Fills the docs' tables from the results that the benchmark scripts have stored.

A page asks for one with `<!-- table {"name": "peers"} -->`, followed by `<!-- end -->`. The keys
`rows` and `columns` pick some of them, by their first cells and their titles.
"""

import json
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
RESULTS = ROOT / "benchmarks" / "results"
MARKED = re.compile(r"(?ms)^(<!-- (table|machine) ?([^\n]*?) -->\n).*?^(<!-- end -->)")


def stored(name: str) -> dict:
    return json.loads((RESULTS / f"{name}.json").read_text("utf-8"))


def table(name: str, rows: list[str] | None = None, columns: list[str] | None = None) -> str:
    record = stored(name)
    by_first_cell = {row[0]: row for row in record["rows"]}
    chosen = [by_first_cell[first] for first in rows] if rows else record["rows"]
    places = [record["titles"].index(title) for title in columns or record["titles"]]
    lines = [record["titles"], ["---"] * len(record["titles"]), *chosen]
    text = "\n".join(f"| {' | '.join(line[i] for i in places)} |" for line in lines)
    return text if rows else f"{text}\n\nMeasured by `{record['command']}`."


def machine() -> str:
    """It names every machine and commit, so that a mixture of them shows."""
    records = [stored(path.stem) for path in RESULTS.glob("*.json")]
    machines, commits = ({record[key] for record in records} for key in ("machine", "commit"))
    return (
        f"The tables were measured on {'; and on '.join(sorted(machines))}, "
        f"at commit {' or '.join(sorted(commits))}."
    )


def filled(text: str) -> str:
    def fill(found: re.Match[str]) -> str:
        content = table(**json.loads(found[3])) if found[2] == "table" else machine()
        return f"{found[1]}\n{content}\n\n{found[4]}"

    return MARKED.sub(fill, text)


if __name__ == "__main__":
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
