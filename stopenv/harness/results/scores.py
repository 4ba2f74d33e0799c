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
    """What one agent earned on the evaluation paths, and what it cost.

    `evaluate` returns one, and a `Solution` or a `Comparison` holds them.

    Attributes
    ----------
    name : str
        The agent's name in the results.
    agent : Agent
        The agent itself, fitted.
    value : Estimate
        Its mean reward. A martingale serves as a control variate, which removes most of the noise.
    plain_value : Estimate
        The same without the control variate.
    real_value : Estimate or None
        For an ordinary env, its mean reward in real episodes of that env.
    upper : Estimate or None
        The upper bound on the optimal value.
    upper_kind : {"observed", "informed", "hindsight", None}
        What that bound means, as for a `Solution`.
    regret : Estimate or None
        `upper` less `value`, path by path: the most that the agent loses against the best policy.
    difference : Estimate
        Its value less that of the best agent that was compared, path by path.
    stopping_date : Estimate
        The mean date of its stops.
    stopping_counts : list of int
        For each date, the number of paths that stopped, used a right or switched there.
    measures : dict of str to Estimate
        The mean of each measure at the stop.
    rule : str or None
        The policy in words, if the agent can give it.
    fit_seconds : float
        The time that its training took.
    fit_steps : int
        The simulator steps that its training took.
    look_ahead_steps : int
        The simulator steps that a planner took to decide on all the paths.
    decision_seconds : float
        The mean time of one decision. That is a share of a call on a batch, or for an ordinary env
        one call of the controller.
    fixed_date : object or None
        For a log, the fixed date that did best in training. It has its `dates` as rows from 0, its
        `age` in the log's `unit`, its held-out `value`, and the agent's `lead` over it.
    threshold : object or None
        For a log, the threshold that did best in training. It stops when `column` passes `level`,
        upwards if `is_above`. It too has a `value` and a `lead`.
    """

    name: str
    value: Estimate
    plain_value: Estimate
    regret: Estimate | None
    difference: Estimate
    upper: Estimate | None
    stopping_date: Estimate
    stopping_counts: list[int] = field(repr=False)
    fit_seconds: float
    fit_steps: int
    decision_seconds: float
    rule: str | None
    agent: Agent = field(repr=False, compare=False)
    upper_kind: UpperKind = "observed"
    real_value: Estimate | None = None
    look_ahead_steps: int = 0
    fixed_date: FixedDate | None = None
    _upper_only_for: str | None = None  # the policies that `upper` and `regret` cover, if not all
    _episodes: int = 0  # that the value rests on
    _too_few_episodes: bool = False  # to tell this agent from the best, or to call it a tie
    _decision_is_batched: bool = True  # or else `decision_seconds` is a call of the controller
    measures: dict[str, Estimate] = field(default_factory=dict)
    threshold: Threshold | None = None
    _stops: Array | None = field(default=None, repr=False, compare=False)  # the date of each

    def __repr__(self) -> str:
        regret = printable(self.regret, self) if self.regret else "none"
        return f"<Score {self.name:.60}: {printable(self.value, self)}, regret bound {regret}>"

    def to_dict(self) -> dict[str, Any]:
        """Return the score as plain data.

        Returns
        -------
        dict
            The attributes by name, except `agent`. Each estimate is a dict of its `mean` and its
            `stderr`.
        """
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
