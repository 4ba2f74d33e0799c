"""The rows and notes of a leaderboard, shared by the page, the terminal and a notebook."""

import math
import statistics
from typing import Any

from stopenv.core.process import UpperKind
from stopenv.display.card import ONE_ERROR, Card, Fact
from stopenv.display.tables import duration
from stopenv.plugins.known_values import KnownValue
from stopenv.runtime.estimates import Z_95, Estimate, without_rounding

Record = dict[str, Any]

TOO_FEW_SEEDS, TOO_FEW_EPISODES = "too few seeds to tell", "too few episodes to tell"
FIGURES = ("agent", "value", "regret bound", "vs best")  # any measures follow these
_COSTS = ("stop date", "training", "training steps")
_NEGLIGIBLE = 1e-4  # a difference that is surely under this share of the value is a tie
_BOUND_MEANINGS: dict[UpperKind, str] = {
    "observed": "what no policy can beat",
    "informed": "the best value for someone who knows the hidden state",
    "hindsight": "the best value for someone who sees the whole episode in advance",
}
_BASELINE = "a baseline, the best in training"
_FEW_SEEDS = 6  # with fewer, the note warns that intervals are wide


def _bound_remark(kind: UpperKind, only_for: str | None) -> str:
    """The remark that says which policies an upper bound covers."""
    if kind is None or only_for is None:
        return _BOUND_MEANINGS.get(kind, "")
    lead = "holds" if kind == "observed" else f"{_BOUND_MEANINGS[kind]}; it holds"
    return f"{lead} only for {only_for}"


def ranked(problem: Record) -> list[Record]:
    """The problem's agents, with the best first and those that failed last."""
    return sorted(
        problem["agents"], key=lambda a: -a["value"]["mean"] if "value" in a else float("inf")
    )


def verdict(difference: dict[str, float], is_best: bool) -> str:
    """The verdict that results files store, from the interval of the difference from the best."""
    return "best" if is_best else "tie" if difference["high"] >= 0 else "behind"


def standing(agent: Record, problem: Record) -> str:
    """The agent's verdict, or for a tie that only lacks seeds or episodes, words that say so."""
    if agent.get("verdict") != "tie":
        return str(agent.get("verdict", "failed"))
    if len(agent["seeds"]) > 1 and _needs_seeds(agent, problem):
        return TOO_FEW_SEEDS
    return TOO_FEW_EPISODES if agent.get("too_few_episodes") else "tie"


def _needs_seeds(agent: Record, problem: Record) -> bool:
    """Whether the noise of a few trainings hides a difference that could matter."""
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
    return hides and (matters or bool(agent.get("too_few_episodes")))


def against_the_best(agent: Record, problem: Record) -> str:
    """The agent's cell in the column "vs best"."""
    words, difference = standing(agent, problem), estimate_in(agent["difference"], problem)
    plain = {"best": "best", "behind": str(difference)}
    return plain.get(words, f"{words}: {difference}")


def decision_title(problem: Record) -> str:
    """The title of the last column. A decision costs far less in a batch than alone."""
    scored = (agent for agent in problem["agents"] if agent["status"] == "ok")
    is_batched = any(agent.get("decision_is_batched", True) for agent in scored)
    return "batched decision" if is_batched else "decision"


def sample_text(paths: int, episodes: int, recorded: bool = False) -> str:
    """What the agents were scored on."""
    if recorded:
        return f"{paths:,} held-out episodes"
    if episodes > paths:
        return f"{episodes:,} episodes ({paths:,} paths for the upper bound)"
    return f"{paths:,} paths"


def about_the_columns(problems: list[Record]) -> str:
    """What the columns of these problems' leaderboards mean."""
    words = (
        "The value is what an agent earns on average, and its regret bound is the most by which "
        'that can fall short of the optimum. "vs best" is its value less the best agent\'s, on the '
        'same paths. "stop date" is the mean date of its stops. The last columns are the cost of '
        "training and of one decision."
    )
    if any(map(is_log, problems)):
        words += " In a log, a stop date counts the episode's rows from 0."
    if measures := list(dict.fromkeys(name for own in problems for name in measure_names(own))):
        words += f" The mean of each measure is shown too: {', '.join(measures)}."
    return words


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
    """The leaderboard of one problem of a benchmark."""
    facts, kind = baseline_facts(problem), problem.get("upper_kind", "observed")
    fixed = problem.get("fixed_date")
    if problem.get("upper"):
        only_for = problem.get("upper_only_for")
        facts.append(
            upper_fact(estimate_in(problem["upper"], problem), kind, only_for, bool(fixed))
        )
    if problem["known"]:
        facts.append(known_fact(KnownValue(**problem["known"])))
    notes = [
        *problem.get("notes", []),
        *(f"Warning: {warning}" for warning in problem["warnings"]),
        *(f"{a['name']} failed: {a['error']}" for a in problem["agents"] if "error" in a),
    ]
    rows = [_row(agent, problem) for agent in ranked(problem)]
    header = (*FIGURES, *measure_names(problem), *_COSTS, decision_title(problem))
    return Card(problem["name"], header, rows, facts, notes)


def is_log(problem: Record) -> bool:
    """Whether the agents were scored on recorded episodes."""
    return bool(problem.get("fixed_date") or problem.get("is_log"))


def measure_names(problem: Record) -> list[str]:
    return list(dict.fromkeys(key for a in problem["agents"] for key in a.get("measures", ())))


def baseline_facts(problem: Record) -> list[Fact]:
    """The lines of the two baselines of a log: the best fixed date and the best threshold."""
    rules = {}
    if fixed := problem.get("fixed_date"):
        dates = fixed["dates"]
        rule = f"stop at row{'s' * (len(dates) > 1)} {', '.join(map(str, dates))}, counting from 0"
        if fixed.get("age") is not None:
            rule = f"stop at {fixed.get('unit', 'date')} {fixed['age']:g}"
        elif not dates:
            rule = "never stop"
        rules["fixed date"] = fixed["value"], rule
    if own := problem.get("threshold"):
        rule, side = "never stop early", "above" if own["is_above"] else "below"
        if own["level"] is not None:
            rule = f"stop when {own['column']} is {side} {own['level']:.6g}"
        rules["threshold"] = own["value"], rule
    return [
        Fact(label, Estimate(value["mean"], value["stderr"]), f"{_BASELINE}: {rule}")
        for label, (value, rule) in rules.items()
    ]


def upper_fact(upper: Estimate | None, kind: Any, only_for: str | None, recorded: bool) -> Fact:
    if recorded:
        return Fact("hindsight", upper, "an upper bound: each episode stopped at its best")
    return Fact("upper bound", upper or "none", _bound_remark(kind, only_for))


def known_fact(known: KnownValue) -> Fact:
    figure = str(known).removesuffix(f" ({known.source})")
    return Fact("known value", figure, f"the optimum, for comparison: {known.source}")


def figures(agent: Record, problem: Record) -> list[object]:
    """An agent's cells under `FIGURES`, and those of its measures."""
    return [
        agent["name"],
        estimate_in(agent["value"], problem),
        estimate_in(agent["regret"], problem) if agent["regret"] else "none",
        against_the_best(agent, problem),
        *(
            Estimate(agent["measures"][key]["mean"], agent["measures"][key]["stderr"])
            for key in measure_names(problem)
        ),
    ]


def estimate_in(record: Record, problem: Record) -> Estimate:
    """The estimate to print, less any rounding error at the size of the problem's values."""
    scale = max((abs(a["value"]["mean"]) for a in problem["agents"] if "value" in a), default=0.0)
    return without_rounding(Estimate(record["mean"], record["stderr"]), scale)


def _row(agent: Record, problem: Record) -> list[object]:
    if agent["status"] != "ok":
        return [
            agent["name"],
            "failed",
            *[""] * (len((*FIGURES, *_COSTS, *measure_names(problem))) - 1),
        ]
    return [
        *figures(agent, problem),
        f"{agent['stopping_date']:.1f}",
        duration(agent["fit_seconds"]),
        f"{agent['fit_steps']:,}",
        duration(agent["decision_seconds"]),
    ]
