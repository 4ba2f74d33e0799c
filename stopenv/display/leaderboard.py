"""The rows and notes of a leaderboard, shared by the page and the terminal."""

from typing import Any

from stopenv.display.tables import duration
from stopenv.plugins.known_values import KnownValue
from stopenv.problems.episodic import WHOSE
from stopenv.runtime.estimates import Estimate

Record = dict[str, Any]

LEADERBOARD = (
    "agent",
    "value",
    "regret bound",
    "vs best",
    "stop date",
    "training",
    "steps",
    "decision",
)


def ranked(problem: Record) -> list[Record]:
    """Best first, and the failed last."""
    return sorted(
        problem["agents"], key=lambda a: -a["value"]["mean"] if "value" in a else float("inf")
    )


def with_interval(estimate: Record) -> str:
    return str(Estimate(estimate["mean"], (estimate["high"] - estimate["low"]) / 2))


def leaderboard_row(agent: Record) -> list[str]:
    if agent["status"] != "ok":
        return [agent["name"], "failed", *[""] * (len(LEADERBOARD) - 2)]
    difference = with_interval(agent["difference"])
    return [
        agent["name"],
        with_interval(agent["value"]),
        with_interval(agent["regret"]) if agent["regret"] else "none",
        {"best": "best", "tie": f"tie {difference}", "behind": difference}[agent["verdict"]],
        f"{agent['stopping_date']:.1f}",
        duration(agent["fit_seconds"]),
        f"{agent['fit_steps']:,}",
        duration(agent["decision_seconds"]),
    ]


def footnotes(problem: Record) -> list[str]:
    notes, kind = [], problem.get("upper_kind", "observed")
    if fixed := problem.get("fixed_date"):
        dates = ", ".join(map(str, fixed["dates"])) or "never"
        value = with_interval(fixed["value"])
        notes.append(f"Best fixed date in training ({dates}, counting from 0): {value}")
    if problem.get("upper"):
        whose = "" if kind == "observed" else f" ({WHOSE[kind]})"
        notes.append(
            f"{'Hindsight' if fixed else 'Upper bound'}: {with_interval(problem['upper'])}{whose}"
        )
    notes += problem.get("notes", [])
    if problem["known"]:
        notes.append(f"Known value: {KnownValue(**problem['known'])}")
    notes += [f"Warning: {warning}" for warning in problem["warnings"]]
    return notes + [f"{a['name']} failed: {a['error']}" for a in problem["agents"] if "error" in a]
