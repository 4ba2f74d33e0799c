"""What `solve`, `compare` and `evaluate` return."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from stopenv.display.tables import duration, table
from stopenv.plugins.known_values import KnownValue
from stopenv.policies.agent import Agent
from stopenv.problems.episodic import WHOSE, UpperKind
from stopenv.problems.problem import Problem
from stopenv.runtime.estimates import Estimate, span_text

_NO_UPPER = "upper bound   none"


@dataclass(frozen=True)
class FixedDate:
    """The dates that did best on a record's training episodes, and what they earn on the others."""

    dates: list[int]  # one, unless there are several stops
    value: Estimate
    lead: Estimate  # of the agent over them, episode by episode

    def __str__(self) -> str:
        dates = ", ".join(map(str, self.dates)) or "never"
        return f"fixed date    {self.value}  (the best in training: {dates}, counting from 0)"

    def to_dict(self) -> dict[str, Any]:
        return {"dates": self.dates, "value": self.value.to_dict(), "lead": self.lead.to_dict()}


def about_the_lead(name: str, lead: Estimate, beats: bool) -> str:
    if not lead.mean and not lead.stderr:
        return f"{name} does not beat the best fixed date: it earns just the same."
    if beats:
        return f"{name} beats the best fixed date by {lead}."
    surely = " with 95% confidence" * (lead.mean > 0)
    return f"{name} does not beat the best fixed date{surely}: the difference is {lead}."


@dataclass(frozen=True)
class Score:
    """One agent on the evaluation paths."""

    name: str
    value: Estimate  # with the martingale as a control variate
    plain_value: Estimate  # without it
    regret: Estimate | None  # a bound on the distance from the optimum
    difference: Estimate  # from the best agent compared, path by path
    upper: Estimate | None
    stopping_date: Estimate
    stopping_counts: list[int] = field(repr=False)  # paths stopped, or rights used, at each date
    fit_seconds: float
    fit_steps: int
    decision_seconds: float
    rule: str | None  # in words, from agents that can give it
    agent: Agent = field(repr=False, compare=False)
    upper_kind: UpperKind = "observed"
    real_value: Estimate | None = None  # on real episodes of an ordinary env
    look_ahead_steps: int = 0  # of the simulator, that a planner took on all the paths
    fixed_date: FixedDate | None = None  # for recorded episodes

    def to_dict(self) -> dict[str, Any]:
        return {
            name: value.to_dict() if isinstance(value, Estimate | FixedDate) else value
            for name, value in vars(self).items()
            if name != "agent"
        }


@dataclass(frozen=True)
class Term:
    """One term of the series from the fitted martingale, measured on paths of its own."""

    value: Estimate
    paths: int
    calls: int  # of the simulator


@dataclass(frozen=True)
class Run:
    """What was run, in enough detail to run it again."""

    env: str
    params: dict[str, Any]
    seed: int
    effort: str
    paths: int
    inner: int
    seconds: float = field(compare=False)
    known: KnownValue | None
    warnings: list[str]
    notes: list[str] = field(default_factory=list)  # what the bound means, and what was chosen


@dataclass(frozen=True)
class Comparison:
    """Agents' scores, in the order given. `comparison["lsm"]` is the score of that name."""

    agents: list[Score]
    upper: Estimate | None
    run: Run
    _problem: Problem = field(repr=False, compare=False)

    @property
    def upper_kind(self) -> UpperKind:
        return self.agents[0].upper_kind

    def __getitem__(self, name: str) -> Score:
        return {score.name: score for score in self.agents}[name]

    def __str__(self) -> str:
        return _comparison_text(self)

    def to_dict(self) -> dict[str, Any]:
        scores = [score.to_dict() for score in self.agents]
        return {**_bound(self.agents[0]), "agents": scores, **asdict(self.run)}


@dataclass(frozen=True)
class Solution:
    """A fitted policy, and a bracket on the optimal value: `lower` is what the policy earns."""

    score: Score
    run: Run
    terms: list[Term] = field(default_factory=list)  # their sum is `upper`

    @property
    def agent(self) -> Agent:
        return self.score.agent

    @property
    def lower(self) -> Estimate:
        return self.score.value

    @property
    def upper(self) -> Estimate | None:
        return self.score.upper

    @property
    def upper_kind(self) -> UpperKind:
        """Whom the upper bound holds for: "observed", "informed", "hindsight", or None."""
        return self.score.upper_kind

    @property
    def gap(self) -> float | None:
        """`(upper - lower) / |lower|`, or None where `lower` is 0 or there is no `upper`."""
        regret = self.score.regret
        return regret.mean / abs(self.lower.mean) if regret and self.lower.mean else None

    @property
    def interval(self) -> tuple[float, float]:
        """Holds the optimal value with a confidence of at least 95%."""
        return self.lower.interval[0], self.upper.interval[1] if self.upper else math.inf

    def __str__(self) -> str:
        return _solution_text(self)

    def to_dict(self) -> dict[str, Any]:
        return {
            "lower": self.lower.to_dict(),
            **_bound(self.score),
            "gap": self.gap,
            "interval": [end if math.isfinite(end) else None for end in self.interval],
            "terms": [vars(term) | {"value": term.value.to_dict()} for term in self.terms],
            "policy": self.score.to_dict(),
            **asdict(self.run),
        }


def _bound(score: Score) -> dict[str, Any]:
    return {"upper": score.upper and score.upper.to_dict(), "upper_kind": score.upper_kind}


def _upper_line(score: Score) -> str:
    if score.fixed_date:
        return f"{score.fixed_date}\nhindsight     {score.upper}  (the upper bound)"
    return f"upper bound   {score.upper}  ({WHOSE[score.upper_kind]})" if score.upper else _NO_UPPER


def _comparison_text(comparison: Comparison) -> str:
    best = max(comparison.agents, key=lambda score: score.value.mean)
    rows = [
        (
            score.name,
            score.value,
            score.regret or "none",
            "best" if score is best else f"{'tie ' * score.difference.covers(0)}{score.difference}",
            f"{score.stopping_date.mean:.2f}",
            duration(score.fit_seconds),
            duration(score.decision_seconds),
        )
        for score in comparison.agents
    ]
    header = ("agent", "value", "regret bound", "vs best", "stop date", "training", "decision")
    lines = [table(header, rows), "", _upper_line(best)]
    if real := [f"{s.name} {s.real_value}" for s in comparison.agents if s.real_value]:
        lines.append(f"real episodes {', '.join(real)}")
    rules = [f"\n{s.name}'s rule:\n{s.rule}" for s in comparison.agents if s.rule]
    return "\n".join([_framed(comparison.run, lines), *rules])


def _solution_text(solution: Solution) -> str:
    low, high = solution.interval
    share = "" if solution.gap is None else f"  ({solution.gap:.3%} of the lower bound)"
    if solution.score.fixed_date:
        own = f"policy        {solution.lower}  (95%: {span_text(*solution.lower.interval)})"
        return _framed(solution.run, [own, _upper_line(solution.score)])
    lines = [
        f"lower bound   {solution.lower}  (what the fitted policy earns)",
        _upper_line(solution.score),
        *(
            f"{f'  term {k}':<14}{term.value}  ({term.paths:,} paths)"
            for k, term in enumerate(solution.terms if solution.terms[1:] else [], 1)
        ),
        f"gap           {solution.score.regret or 'none'}{share}",
        "95% interval  " + (span_text(low, high) if solution.upper else f"{low:.6g} or more"),
    ]
    if solution.score.real_value:
        lines.append(f"real episodes {solution.score.real_value}  (the policy on the env itself)")
    return _framed(solution.run, lines)


def _framed(run: Run, lines: list[str]) -> str:
    title = f"{run.env}: {run.paths:,} paths, seed {run.seed}, {duration(run.seconds)}"
    known = [f"known value   {run.known}"] if run.known else []
    notes = [*run.notes, *(f"Warning: {warning}" for warning in run.warnings)]
    text = "\n".join([f"{title}; ± is one standard error", "", *lines, *known])
    return "\n\n".join([text, "\n".join(notes)]) if notes else text
