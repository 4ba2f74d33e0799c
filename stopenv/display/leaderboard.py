"""The rows and notes of a leaderboard, shared by the page, the terminal and a notebook."""

import math
import statistics
from typing import Any

from stopenv.core.process import UpperKind
from stopenv.display.card import ONE_ERROR, Card, Fact
from stopenv.display.tables import duration
from stopenv.plugins.known_values import KnownValue
from stopenv.runtime.estimates import Z_95, Estimate

Record = dict[str, Any]

TOO_FEW = "too few seeds to tell"
_HEADER = (
    "agent",
    "value",
    "regret bound",
    "vs best",
    "stop date",
    "training",
    "steps",
    "decision",
)
_NEGLIGIBLE = 1e-4  # a difference that is surely under this share of the value is a tie
_WHOSE: dict[UpperKind, str] = {
    "observed": "what no policy can beat",
    "informed": "for someone who knows the hidden cause",
    "hindsight": "for someone who sees the whole episode",
}
_FEW_SEEDS = 6  # with fewer, the note warns that intervals are wide


def whose(kind: UpperKind, only_for: str | None) -> str:
    """What the line of an upper bound says about it."""
    if kind is None or only_for is None:
        return _WHOSE.get(kind, "")
    return f"{_WHOSE[kind]}, and " * (kind != "observed") + f"only for {only_for}"


def ranked(problem: Record) -> list[Record]:
    """The problem's agents, with the best first and those that failed last."""
    return sorted(
        problem["agents"], key=lambda a: -a["value"]["mean"] if "value" in a else float("inf")
    )


def verdict(difference: dict[str, float], is_best: bool) -> str:
    return "best" if is_best else "tie" if difference["high"] >= 0 else "behind"


def standing(agent: Record, problem: Record) -> str:
    """The agent's verdict, or `TOO_FEW` for a tie that rests on the noise of a few trainings."""
    if agent.get("verdict") != "tie" or len(agent["seeds"]) < 2:
        return str(agent.get("verdict", "failed"))
    best, difference = (
        next(a for a in ranked(problem) if a["verdict"] == "best"),
        agent["difference"],
    )
    pairs = zip(agent["seeds"], best["seeds"], strict=True)
    by_seed = [own["value"]["mean"] - other["value"]["mean"] for own, other in pairs]
    of_seeds = statistics.variance(by_seed) / len(by_seed)
    of_paths = max(difference["stderr"] ** 2 - of_seeds, 0.0)
    hides = of_seeds > of_paths or -difference["mean"] > Z_95 * math.sqrt(of_paths)
    matters = -difference["low"] > _NEGLIGIBLE * abs(best["value"]["mean"])
    return TOO_FEW if hides and matters else "tie"


def about_the_errors(seeds: int) -> str:
    if seeds > 1:
        wider = " With so few seeds a 95% interval may reach well beyond twice that." * (
            seeds < _FEW_SEEDS
        )
        return f"{ONE_ERROR}, over paths and training seeds.{wider}"
    return (
        f"{ONE_ERROR}, over paths. With one seed it leaves out the noise of training, which may be "
        "far larger."
    )


def card(problem: Record) -> Card:
    facts, kind = [], problem.get("upper_kind", "observed")
    if fixed := problem.get("fixed_date"):
        facts.append(fixed_date_fact(fixed["dates"], _estimate(fixed["value"])))
    if problem.get("upper"):
        only_for = problem.get("upper_only_for")
        facts.append(upper_fact(_estimate(problem["upper"]), kind, only_for, bool(fixed)))
    if problem["known"]:
        facts.append(Fact("known value", KnownValue(**problem["known"])))
    notes = [
        *problem.get("notes", []),
        *(f"Warning: {warning}" for warning in problem["warnings"]),
        *(f"{a['name']} failed: {a['error']}" for a in problem["agents"] if "error" in a),
    ]
    rows = [_row(agent, standing(agent, problem)) for agent in ranked(problem)]
    return Card(problem["name"], _HEADER, rows, facts, notes)


def fixed_date_fact(dates: list[int], value: Estimate) -> Fact:
    listed = ", ".join(map(str, dates)) or "never"
    return Fact("fixed date", value, f"the best in training: {listed}, counting from 0")


def upper_fact(upper: Estimate | None, kind: Any, only_for: str | None, recorded: bool) -> Fact:
    if recorded:
        return Fact("hindsight", upper, "the upper bound")
    return Fact("upper bound", upper or "none", whose(kind, only_for))


def _estimate(record: Record) -> Estimate:
    return Estimate(record["mean"], record["stderr"])


def _row(agent: Record, verdict: str) -> list[object]:
    if agent["status"] != "ok":
        return [agent["name"], "failed", *[""] * (len(_HEADER) - 2)]
    difference = _estimate(agent["difference"])
    words = {"best": "best", "behind": difference, TOO_FEW: f"{TOO_FEW}: {difference}"}
    return [
        agent["name"],
        _estimate(agent["value"]),
        _estimate(agent["regret"]) if agent["regret"] else "none",
        words.get(verdict, f"tie {difference}"),
        f"{agent['stopping_date']:.1f}",
        duration(agent["fit_seconds"]),
        f"{agent['fit_steps']:,}",
        duration(agent["decision_seconds"]),
    ]
