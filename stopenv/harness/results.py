"""What `solve`, `compare` and `evaluate` return."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from stopenv.display import frames, leaderboard
from stopenv.display.card import ONE_ERROR, Card, Fact
from stopenv.display.tables import duration
from stopenv.plugins.known_values import KnownValue
from stopenv.policies.agent import Agent
from stopenv.policies.bookkeeping import Handler
from stopenv.problems.episodic import UpperKind
from stopenv.problems.problem import Problem
from stopenv.runtime.estimates import Estimate, span_text, with_interval

SECOND = "^2"  # after a parameter's name, for the second derivative


@dataclass(frozen=True)
class FixedDate:
    """The dates that did best on a record's training episodes, and what they earn on the others."""

    dates: list[int]  # one, unless there are several stops
    value: Estimate
    lead: Estimate  # of the agent over them, episode by episode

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

    def __repr__(self) -> str:
        return f"<Score {self.name:.60}: {self.value}, regret bound {self.regret or 'none'}>"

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

    def __repr__(self) -> str:
        best = _best(self)
        lead = f"{best.name:.40} is the best of {len(self.agents)}, with {best.value}"
        return f"<Comparison {self.run.env:.60}: {lead}>"

    def __str__(self) -> str:
        return _comparison_card(self).text()

    def _repr_html_(self) -> str:
        return _comparison_card(self).html()

    def to_frame(self) -> Any:
        """A pandas data frame, with a row for each agent."""
        return frames.agents_frame([as_record(self)])

    def plot(self) -> Any:
        """A matplotlib figure of the agents' values and the upper bound."""
        from stopenv.display.report_charts import leaderboards

        return leaderboards([as_record(self)])

    def to_dict(self) -> dict[str, Any]:
        scores = [score.to_dict() for score in self.agents]
        return {**_bound(self.agents[0]), "agents": scores, **asdict(self.run)}


@dataclass(frozen=True)
class Solution:
    """A fitted policy, and a bracket on the optimal value: `lower` is what the policy earns."""

    score: Score
    run: Run
    terms: list[Term] = field(default_factory=list)  # their sum is `upper`
    sensitivities: dict[str, Estimate] = field(default_factory=dict)  # of the value, by name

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

    def __repr__(self) -> str:
        return f"<Solution {self.run.env:.60}: lower {self.lower}, upper {self.upper or 'none'}>"

    def __str__(self) -> str:
        return _framed(self.run, solution_facts(self)).text()

    def _repr_html_(self) -> str:
        return _framed(self.run, solution_facts(self)).html()

    def to_frame(self) -> Any:
        """A pandas data frame: the bounds and any sensitivities, with their 95% intervals."""
        figures = [("lower", self.lower), ("upper", self.upper), ("regret", self.score.regret)]
        figures += [(_derivative(name), slope) for name, slope in self.sensitivities.items()]
        rows = [(name, with_interval(estimate)) for name, estimate in figures]
        return frames.frame({"figure": name, **row} for name, row in rows if row)

    def plot(self) -> Any:
        """A matplotlib figure of when the policy stops, drawn from fresh paths."""
        from stopenv.display.policy_charts import when_to_stop

        return when_to_stop(Handler(self.agent), self.run.env)

    def to_dict(self) -> dict[str, Any]:
        return {
            "lower": self.lower.to_dict(),
            **_bound(self.score),
            "gap": self.gap,
            "interval": [end if math.isfinite(end) else None for end in self.interval],
            "terms": [vars(term) | {"value": term.value.to_dict()} for term in self.terms],
            "sensitivities": {name: slope.to_dict() for name, slope in self.sensitivities.items()},
            "policy": self.score.to_dict(),
            **asdict(self.run),
        }


def _bound(score: Score) -> dict[str, Any]:
    return {"upper": score.upper and score.upper.to_dict(), "upper_kind": score.upper_kind}


def as_record(comparison: Comparison) -> dict[str, Any]:
    """In the form that a benchmark's results give a problem, with one training seed."""
    best, agents = _best(comparison), []
    for score in comparison.agents:
        record: dict[str, Any] = score.to_dict() | {"status": "ok", "seeds": []}
        record |= {k: with_interval(getattr(score, k)) for k in ("value", "regret", "difference")}
        record["stopping_date"] = score.stopping_date.mean
        agents.append(
            record | {"verdict": leaderboard.verdict(record["difference"], score is best)}
        )
    problem = asdict(comparison.run) | {
        "name": comparison.run.env,
        "error": None,
        "upper": with_interval(comparison.upper),
        "upper_kind": comparison.upper_kind,
        "agents": agents,
    }
    if fixed := best.fixed_date:
        problem["fixed_date"] = {"dates": fixed.dates, "value": with_interval(fixed.value)}
    return problem


def _best(comparison: Comparison) -> Score:
    return max(comparison.agents, key=lambda score: score.value.mean)


def _derivative(name: str) -> str:
    base = name.removesuffix(SECOND)
    return f"d/d {base}" if base == name else f"d2/d {base}^2"


def _bound_facts(score: Score) -> list[Fact]:
    fixed = score.fixed_date
    facts = [leaderboard.fixed_date_fact(fixed.dates, fixed.value)] if fixed else []
    return [*facts, leaderboard.upper_fact(score.upper, score.upper_kind, bool(fixed))]


def _comparison_card(comparison: Comparison) -> Card:
    best = _best(comparison)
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
    facts = _bound_facts(best)
    if real := [f"{s.name} {s.real_value}" for s in comparison.agents if s.real_value]:
        facts.append(Fact("real episodes", ", ".join(real)))
    rules = [f"{s.name}'s rule:\n{s.rule}" for s in comparison.agents if s.rule]
    return replace(_framed(comparison.run, facts), header=header, rows=rows, blocks=rules)


def solution_facts(solution: Solution) -> list[Fact]:
    score, (low, high) = solution.score, solution.interval
    if score.fixed_date:
        own = Fact("policy", solution.lower, f"95%: {span_text(*solution.lower.interval)}")
        return [own, *_bound_facts(score)]
    terms = enumerate(solution.terms if solution.terms[1:] else [], 1)
    share = "" if solution.gap is None else f"{solution.gap:.3%} of the lower bound"
    real = Fact("real episodes", score.real_value, "the policy on the env itself")
    return [
        Fact("lower bound", solution.lower, "what the fitted policy earns"),
        *_bound_facts(score),
        *(Fact(f"  term {k}", term.value, f"{term.paths:,} paths") for k, term in terms),
        Fact("gap", score.regret or "none", share),
        Fact("95% interval", span_text(low, high) if solution.upper else f"{low:.6g} or more"),
        *([real] if score.real_value else []),
        *(Fact(_derivative(name), slope) for name, slope in solution.sensitivities.items()),
    ]


def _framed(run: Run, facts: list[Fact]) -> Card:
    title = f"{run.env}: {run.paths:,} paths, seed {run.seed}, {duration(run.seconds)}"
    known = [Fact("known value", run.known)] if run.known else []
    notes = [*run.notes, *(f"Warning: {warning}" for warning in run.warnings)]
    return Card(f"{title}; {ONE_ERROR}", facts=[*facts, *known], notes=notes)
