"""Results as data frames."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stopenv.display.leaderboard import Record, standing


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
    estimates = ("value", "regret", "difference")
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
        }
        for problem in problems
        for agent in problem["agents"]
    )
    return frame(rows, (*estimates, "upper"))
