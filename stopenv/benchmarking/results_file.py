"""A benchmark's results, and the files that they are written to."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stopenv.benchmarking import results_schema
from stopenv.display import leaderboard
from stopenv.display.card import Card
from stopenv.display.frames import agents_frame, measure_columns
from stopenv.display.report import write_page
from stopenv.display.report_charts import leaderboards
from stopenv.display.spreadsheet import write_csv
from stopenv.errors import StopEnvError
from stopenv.runtime import archive
from stopenv.runtime.atomic import write_atomically

FORMAT, VERSION = "stopenv-results", 2  # in 2 an upper bound may be missing, or of another kind
_REPEATS = "A stop does not always end the episode, so the policy repeats it."
_COLUMNS = (
    "problem agent seed status value value_stderr regret regret_stderr upper upper_stderr "
    "stopping_date fit_seconds fit_steps error upper_kind upper_only_for"
)


@dataclass(frozen=True)
class Benchmark:
    """The result of `benchmark` or `load_results`: every agent's score on every problem of a suite.

    Print it, or show it in a notebook, for a table of each problem. Its standard errors cover both
    the paths and the training seeds.

    Attributes
    ----------
    ok : bool
        Whether every agent ran on every problem without an error.
    """

    _content: dict[str, Any] = field(repr=False)

    @property
    def ok(self) -> bool:
        """Whether every cell ran."""
        return bool(self._content["ok"])

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain data.

        Returns
        -------
        dict
            What `results.json` holds. The page on file formats lists the keys.
        """
        return self._content

    def to_frame(self) -> Any:
        """Return the results as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each problem and agent, with the columns of `Comparison.to_frame`.
        """
        return agents_frame(self._content["problems"])

    def plot(self) -> Any:
        """Draw the agents' values beside the upper bounds.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each problem.
        """
        return leaderboards(self._content["problems"])

    def __repr__(self) -> str:
        suite, problems = self._content["suite"], self._content["problems"]
        agents = {agent["name"] for problem in problems for agent in problem["agents"]}
        sizes = f"{len(problems)} problems, {len(agents)} agents, {suite['seeds']} seeds"
        return f"<Benchmark {suite['name']!s:.60}: {sizes}{', some failed' * (not self.ok)}>"

    def __str__(self) -> str:
        return "\n\n".join(card.text() for card in self._cards())

    def _repr_html_(self) -> str:
        return "".join(card.html() for card in self._cards())

    def _cards(self) -> list[Card]:
        problems, seeds = self._content["problems"], self._content["suite"]["seeds"]
        key = [leaderboard.about_the_columns(problems), leaderboard.about_the_errors(seeds)]
        return [*map(leaderboard.card, problems), Card("", notes=key)]


def write_results(benchmark: Benchmark, folder: Path) -> None:
    content = benchmark.to_dict()
    write_atomically(folder / "results.json", json.dumps(content, indent=1).encode())
    measures = measure_columns(content["problems"])
    own = [f"{column}{end}" for column in measures.values() for end in ("", "_stderr")]
    write_csv(folder / "results.csv", [*_COLUMNS.split(), *own], _rows(content, measures))
    write_page(content, folder / "report.html")


def load_results(path: str | Path) -> Benchmark:
    """Open the results that `benchmark` stored, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
        The benchmark's folder, or its `results.json`.

    Returns
    -------
    Benchmark
        The results.

    Raises
    ------
    StopEnvError
        If the file is missing, damaged or from a newer release.
    """
    path = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise StopEnvError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise archive.damaged(path, FORMAT, error) from None
    archive.require_version(path, content, FORMAT, VERSION)
    if fault := results_schema.fault(content):
        raise archive.damaged(path, FORMAT, ValueError(fault))
    for problem in content["problems"]:  # earlier releases said this only in a note
        if _REPEATS in problem.get("notes", []):
            problem.setdefault(
                "upper_only_for", "policies that repeat a stop until the episode ends"
            )
    return Benchmark(content)


def _rows(content: dict[str, Any], measures: dict[str, str]) -> Iterator[dict[str, Any]]:
    for problem in content["problems"]:
        for agent in problem["agents"]:
            for seed in agent["seeds"]:
                row = {
                    "problem": problem["name"],
                    "agent": agent["name"],
                    "upper": problem.get("upper"),
                    "upper_kind": problem.get("upper_kind", "observed"),
                    "upper_only_for": problem.get("upper_only_for"),
                    **seed,
                    **{measures[name]: own for name, own in seed.get("measures", {}).items()},
                }
                for key in ("value", "regret", "upper", *measures.values()):
                    if estimate := row.get(key):
                        row[key], row[f"{key}_stderr"] = estimate["mean"], estimate["stderr"]
                yield row
