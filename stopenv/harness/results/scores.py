"""One agent's score, and the record of a run."""

from dataclasses import dataclass, field
from typing import Any

from stopenv.core.process import UpperKind
from stopenv.display import leaderboard
from stopenv.display.card import ONE_ERROR, Card, Fact
from stopenv.display.tables import duration
from stopenv.plugins.known_values import KnownValue
from stopenv.policies.agent import Agent
from stopenv.runtime.estimates import Estimate


@dataclass(frozen=True)
class FixedDate:
    """The dates that did best on a record's training episodes, and what they earn on the others."""

    dates: list[int]  # one, unless there are several stops
    value: Estimate
    lead: Estimate  # the agent's lead over those dates, episode by episode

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
    plain_value: Estimate  # without the control variate
    regret: Estimate | None  # a bound on the distance from the optimum
    difference: Estimate  # the value less that of the best agent compared, path by path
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
    look_ahead_steps: int = 0  # the simulator steps that a planner took on all the paths
    fixed_date: FixedDate | None = None  # for recorded episodes
    _upper_only_for: str | None = None  # the policies that `upper` and `regret` cover, if not all
    _episodes: int = 0  # that the value rests on
    _too_few_episodes: bool = False  # to tell this agent from the best, or to call it a tie
    _decision_is_batched: bool = True  # or else `decision_seconds` is a call of the controller
    measures: dict[str, Estimate] = field(default_factory=dict)  # their means at the stop

    def __repr__(self) -> str:
        return f"<Score {self.name:.60}: {self.value}, regret bound {self.regret or 'none'}>"

    def to_dict(self) -> dict[str, Any]:
        return {
            name.lstrip("_"): value.to_dict() if isinstance(value, Estimate | FixedDate) else value
            for name, value in vars(self).items()
            if name != "agent"
        } | {"measures": {name: found.to_dict() for name, found in self.measures.items()}}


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
    episodes: int  # that the values rest on: the paths, and any plain episodes
    inner: int
    seconds: float = field(compare=False)
    known: KnownValue | None
    warnings: list[str]
    notes: list[str] = field(default_factory=list)  # what the bound means, and what was chosen


def bound_record(score: Score) -> dict[str, Any]:
    return {
        "upper": score.upper and score.upper.to_dict(),
        "upper_kind": score.upper_kind,
        "upper_only_for": score._upper_only_for,
    }


def bound_facts(score: Score, is_limited: bool = False) -> list[Fact]:
    fixed = score.fixed_date
    facts = [leaderboard.fixed_date_fact(fixed.dates, fixed.value)] if fixed else []
    bound = score.upper, score.upper_kind, score._upper_only_for
    upper = leaderboard.upper_fact(*bound, bool(fixed))
    remark = upper.remark + " within the limit, even by drawing lots" * is_limited
    return [*facts, upper._replace(remark=remark)]


def card_of(run: Run, facts: list[Fact]) -> Card:
    sample = leaderboard.sample_text(run.paths, run.episodes)
    title = f"{run.env}: {sample}, seed {run.seed}, {duration(run.seconds)}"
    known = [Fact("known value", run.known)] if run.known else []
    notes = [*run.notes, *(f"Warning: {warning}" for warning in run.warnings)]
    return Card(f"{title}; {ONE_ERROR}", facts=[*facts, *known], notes=notes)
