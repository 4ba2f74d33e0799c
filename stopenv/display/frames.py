"""Results as data frames."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stopenv.display.leaderboard import Record, measure_names, standing

# The first words of the columns of frames and of results.csv.
_TAKEN = {"problem", "agent", "seed", "status", "value", "regret", "difference", "verdict", "upper"}
_TAKEN |= {"stopping", "fit", "decision", "error", "measure"}


def frame(rows: Iterable[Mapping[str, Any]], estimates: Iterable[str] = ()) -> Any:
    """A data frame in which each of the `estimates` has columns for its mean and standard error."""
    import pandas

    named = set(estimates)

    def cells(row: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
        for key, value in row.items():
            if key in named:
                yield key, value["mean"] if value else np.nan
                yield f"{key}_stderr", value["stderr"] if value else np.nan
            else:
                yield key, value

    return pandas.DataFrame([dict(cells(row)) for row in rows])


def table(rows: list[tuple[Any, ...]], columns: Iterable[str]) -> Any:
    """A data frame that has its `columns` even if it has no `rows`."""
    import pandas

    return pandas.DataFrame(rows, columns=list(columns))


def agents_frame(problems: Iterable[Record]) -> Any:
    """A row for each problem and agent, from a benchmark's records."""
    problems, estimates = list(problems), ("value", "regret", "difference")
    measures = measure_columns(problems)
    others = ("stopping_date", "fit_seconds", "fit_steps", "decision_seconds")
    rows = (
        {
            "problem": problem["name"],
            "agent": agent["name"],
            **{key: agent.get(key) for key in estimates},
            "verdict": standing(agent, problem),
            "upper": problem.get("upper"),
            "upper_kind": problem.get("upper_kind", "observed"),
            **{key: agent.get(key) for key in others},
            "upper_only_for": problem.get("upper_only_for"),
            **{column: agent.get("measures", {}).get(key) for key, column in measures.items()},
        }
        for problem in problems
        for agent in problem["agents"]
    )
    return frame(rows, (*estimates, "upper", *measures.values()))


def measure_columns(problems: Iterable[Record]) -> dict[str, str]:
    """The column of each measure: its name, unless that is a column of ours."""
    names = dict.fromkeys(name for problem in problems for name in measure_names(problem))
    return {name: f"measure_{name}" if name.partition("_")[0] in _TAKEN else name for name in names}
