"""One agent's score, and the record of a run."""

import math
from dataclasses import dataclass, field
from typing import Any

from stopenv.core.process import UpperKind
from stopenv.display import leaderboard
from stopenv.display.card import Card, Fact
from stopenv.display.tables import duration
from stopenv.plugins.known_values import KnownValue
from stopenv.policies.agent import Agent
from stopenv.runtime.estimates import Estimate, with_interval, without_rounding
from stopenv.runtime.states import Array


@dataclass(frozen=True)
class FixedDate:
    """The dates that did best on a record's training episodes, and what they earn on the others."""

    dates: list[int]  # one for each stop: rows from 0, or the age if dates are uneven
    value: Estimate
    lead: Estimate  # the agent's lead over those dates, episode by episode
    age: float | None = None  # of one stop, in the log's own dates
    unit: str = "date"  # the name of those

    def to_dict(self) -> dict[str, Any]:
        return _plain(self)


@dataclass(frozen=True)
class Threshold:
    """The rule on one column that did best on a record's training episodes, likewise."""

    column: str
    is_above: bool  # whether it stops above the level, or below
    level: float | None  # None if it did best never to stop by choice
    value: Estimate
    lead: Estimate

    def to_dict(self) -> dict[str, Any]:
        return _plain(self)


def _plain(record: Any) -> dict[str, Any]:
    return {
        key: own.to_dict() if isinstance(own, Estimate) else own
        for key, own in vars(record).items()
    }


def about_the_lead(name: str, baseline: str, lead: Estimate, beats: bool) -> str:
    rival = "the best threshold on one column" if baseline == "threshold" else "the best fixed date"
    name = f"The agent {name}"
    if not lead.mean and not lead.stderr:
        return f"{name} does not beat {rival}: it earns just the same."
    if beats:
        return f"{name} beats {rival} by {lead}."
    surely = " with 95% confidence" * (lead.mean > 0)
    return f"{name} does not beat {rival}{surely}: the difference is {lead}."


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
    threshold: Threshold | None = None  # for recorded episodes
    _stops: Array | None = field(default=None, repr=False, compare=False)  # the date of each

    def __repr__(self) -> str:
        regret = printable(self.regret, self) if self.regret else "none"
        return f"<Score {self.name:.60}: {printable(self.value, self)}, regret bound {regret}>"

    def to_dict(self) -> dict[str, Any]:
        return {
            name.lstrip("_"): value.to_dict()
            if isinstance(value, Estimate | FixedDate | Threshold)
            else value
            for name, value in vars(self).items()
            if name not in ("agent", "_stops")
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


def baseline_records(score: Score) -> dict[str, Any]:
    """As a benchmark's results hold them."""
    own = {"fixed_date": score.fixed_date, "threshold": score.threshold}
    return {
        name: {key: part for key, part in vars(found).items() if key != "lead"}
        | {"value": with_interval(found.value)}
        for name, found in own.items()
        if found
    }


def printable(estimate: Estimate, score: Score) -> Estimate:
    """The estimate to print, less any rounding error at the size of the score's rewards."""
    deviation = score.plain_value.stderr * math.sqrt(score._episodes)
    return without_rounding(estimate, max(abs(score.value.mean), deviation))


def bound_facts(score: Score, is_limited: bool = False) -> list[Fact]:
    """The lines of a log's baselines, and of the upper bound."""
    facts = leaderboard.baseline_facts(baseline_records(score))
    bound = score.upper and printable(score.upper, score), score.upper_kind, score._upper_only_for
    upper = leaderboard.upper_fact(*bound, bool(score.fixed_date))
    if is_limited and score.upper:
        limited = ", and keep the limit" if score._upper_only_for else " within the limit"
        if not score._upper_only_for and score.upper_kind != "observed" and not score.fixed_date:
            limited = ", and keeps the limit"
        upper = upper._replace(remark=upper.remark + limited)
    return [*facts, upper]


def real_fact(score: Score, who: str) -> Fact:
    return Fact("real episodes", score.real_value, f"a check: what {who} earned in the env itself")


def card_of(run: Run, score: Score, facts: list[Fact]) -> Card:
    """The `facts`, under the run's title and above its notes. `score` is any of the run's."""
    sample = leaderboard.sample_text(run.paths, run.episodes, is_from_a_log(score))
    title = f"{run.env}: {sample}, seed {run.seed}, {duration(run.seconds)}"
    known = [leaderboard.known_fact(run.known)] if run.known else []
    notes = [*run.notes, *(f"Warning: {warning}" for warning in run.warnings)]
    return Card(title, facts=[*facts, *known], notes=notes, explains_errors=True)


def is_from_a_log(score: Score) -> bool:
    return score.fixed_date is not None or score._stops is not None
