"""What `solve` returns."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from stopenv.core.process import UpperKind
from stopenv.display import frames
from stopenv.display.card import Card, Fact
from stopenv.harness.results.episodes import episodes_frame
from stopenv.harness.results.scores import (
    Run,
    Score,
    Term,
    bound_facts,
    bound_record,
    card_of,
    printable,
    real_fact,
)
from stopenv.policies.agent import Agent
from stopenv.policies.runner import AgentRunner, simulator_of
from stopenv.runtime.estimates import Estimate, span_text, with_interval

SECOND = "^2"  # after a parameter's name, for the second derivative
_LEAST_PERCENT = 0.001  # a smaller gap is printed as "under" this


@dataclass(frozen=True)
class KeptLimit:
    """The mean of `measure` is `at_most` this. A unit more of it would add about `price`."""

    measure: str
    at_most: float
    price: float


@dataclass(frozen=True)
class Solution:
    """A fitted policy, and a bracket on the optimal value: `lower` is what the policy earns."""

    score: Score
    run: Run
    terms: list[Term] = field(default_factory=list)  # their sum is `upper`
    sensitivities: dict[str, Estimate] = field(default_factory=dict)  # of the value, by name
    limit: KeptLimit | None = None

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
        """An interval that holds the optimal value with a confidence of at least 95%."""
        return self.lower.interval[0], self.upper.interval[1] if self.upper else math.inf

    def __repr__(self) -> str:
        lower = printable(self.lower, self.score)
        upper = printable(self.upper, self.score) if self.upper else "none"
        return f"<Solution {self.run.env:.60}: lower {lower}, upper {upper}>"

    def __str__(self) -> str:
        return solution_card(self).text()

    def _repr_html_(self) -> str:
        return solution_card(self).html()

    def to_frame(self) -> Any:
        """A pandas data frame: the bounds, sensitivities and measures, with 95% intervals."""
        figures = [("lower", self.lower), ("upper", self.upper), ("regret", self.score.regret)]
        figures += [(_derivative(name), slope) for name, slope in self.sensitivities.items()]
        figures += self.score.measures.items()
        rows = [(name, with_interval(estimate)) for name, estimate in figures]
        return frames.frame({"figure": name, **row} for name, row in rows if row)

    def plot(self) -> Any:
        """A matplotlib figure of when the policy stops or switches, drawn from fresh paths."""
        from stopenv.display.policy_charts import policy_chart

        return policy_chart(AgentRunner(self.agent)).titled(self.run.env)

    def episodes(self) -> Any:
        """A pandas data frame of what happened to each scored episode of a log.

        A row has the `episode`, its `outcome`, the `age` and the `reward` at which it ended under
        the policy, whether it `failed` by reaching its last row, that row's `last_age`, and the
        `life_left`. Ages are in the log's own dates. What censoring hides is NaN.
        """
        return episodes_frame(
            simulator_of(self.agent).problem, self.score._stops, self.score.measures
        )

    def plot_episodes(self) -> Any:
        """A matplotlib figure of the `episodes`."""
        from stopenv.display.episode_charts import episodes_chart

        frame = self.episodes()
        log: Any = simulator_of(self.agent).problem
        return episodes_chart(frame, log.unit, log.origin).titled(self.run.env)

    def boundary(self) -> Any:
        """A pandas data frame of the levels at which the policy's decision changes.

        A row has a `date` and a `mode`, the `coordinate` and its `level`, and the actions `below`
        and `above` it. With rights, the mode is the number left. Levels are found among the states
        that sampled paths visit. It raises if no one coordinate settles the decision.
        """
        from stopenv.display.boundaries import boundary
        from stopenv.display.decisions import Decisions
        from stopenv.expansion.fitted.rule import Rule

        runner = AgentRunner(self.agent)
        decisions = Decisions.sampled(runner, runner.fitting.process)
        return boundary(decisions, Rule.restored(self.agent.export()))

    def to_dict(self) -> dict[str, Any]:
        return {
            "lower": self.lower.to_dict(),
            **bound_record(self.score),
            "gap": self.gap,
            "interval": [end if math.isfinite(end) else None for end in self.interval],
            "terms": [vars(term) | {"value": term.value.to_dict()} for term in self.terms],
            "sensitivities": {name: slope.to_dict() for name, slope in self.sensitivities.items()},
            "limit": self.limit and asdict(self.limit),
            "policy": self.score.to_dict(),
            **asdict(self.run),
        }


def solution_card(solution: Solution) -> Card:
    """What a solution prints."""
    score = solution.score
    facts = _log_facts(score) if score.fixed_date else _bracket_facts(solution)
    if score.real_value:
        facts.append(real_fact(score, "the policy"))
    for name, slope in solution.sensitivities.items():
        base = name.removesuffix(SECOND)
        meaning = f"the {'second ' * (base != name)}derivative of the value with respect to {base}"
        facts.append(Fact(_derivative(name), slope, meaning))
    return card_of(solution.run, score, [*facts, *_measure_facts(solution)])


def _log_facts(score: Score) -> list[Fact]:
    span = span_text(*score.value.interval)
    meaning = f"what the fitted policy earns; 95% interval {span}"
    return [Fact("policy", printable(score.value, score), meaning), *bound_facts(score)]


def _bracket_facts(solution: Solution) -> list[Fact]:
    score, (low, high) = solution.score, solution.interval
    part = "a part of the upper bound"
    terms = [
        Fact(f"  term {k}", printable(term.value, score), f"{part}, on {term.paths:,} paths")
        for k, term in enumerate(solution.terms, 1)
    ]
    span = span_text(low, high) if solution.upper else f"{low:.6g} or more"
    holds = "for the best of those policies" if score._upper_only_for else "for the optimal value"
    return [
        Fact("lower bound", printable(score.value, score), "what the fitted policy earns"),
        *bound_facts(score, bool(solution.limit)),
        *(terms if len(terms) > 1 else []),
        *([_gap_fact(solution, printable(score.regret, score))] if score.regret else []),
        Fact("95% interval", span, holds),
    ]


def _gap_fact(solution: Solution, gap: Estimate) -> Fact:
    """The gap, and its share of the value unless the value is too near 0 for that to mean much."""
    if gap.mean <= 0:
        return Fact("gap", gap, "the bounds agree" + " within their noise" * bool(gap.stderr))
    meaning, (low, high) = "the most that a better policy could add", solution.interval
    if low <= 0 <= high or solution.gap is None or solution.gap >= 1:
        return Fact("gap", gap, meaning)
    percent = 100 * solution.gap
    share = (
        f"{float(f'{percent:.2g}'):g}%" if percent >= _LEAST_PERCENT else f"under {_LEAST_PERCENT}%"
    )
    return Fact("gap", gap, f"{meaning}: {share} of the value")


def _measure_facts(solution: Solution) -> list[Fact]:
    limit, facts = solution.limit, []
    for name, mean in solution.score.measures.items():
        meaning = "the mean of this measure under the policy"
        if limit and limit.measure == name:
            meaning += f", which must be at most {limit.at_most:g}"
        facts.append(Fact(name, mean, meaning))
    if limit:
        meaning = "roughly what the value gains per unit by which the limit is raised"
        if not limit.price:
            meaning = "the limit did not bind on the training episodes"
        facts.append(Fact("shadow price", f"{float(f'{limit.price:.2g}'):g}", meaning))
    return facts


def _derivative(name: str) -> str:
    base = name.removesuffix(SECOND)
    return f"d/d {base}" if base == name else f"d2/d {base}^2"
