"""What `solve` returns."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from stopenv.core.process import UpperKind
from stopenv.display import frames
from stopenv.display.card import Fact
from stopenv.harness.results.fates import fates
from stopenv.harness.results.scores import Run, Score, Term, bound_facts, bound_record, card_of
from stopenv.policies.agent import Agent
from stopenv.policies.runner import AgentRunner, simulator_of
from stopenv.runtime.estimates import Estimate, span_text, with_interval

SECOND = "^2"  # after a parameter's name, for the second derivative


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
        return f"<Solution {self.run.env:.60}: lower {self.lower}, upper {self.upper or 'none'}>"

    def __str__(self) -> str:
        return card_of(self.run, solution_facts(self)).text()

    def _repr_html_(self) -> str:
        return card_of(self.run, solution_facts(self)).html()

    def to_frame(self) -> Any:
        """A pandas data frame: the bounds, sensitivities and measures, with 95% intervals."""
        figures = [("lower", self.lower), ("upper", self.upper), ("regret", self.score.regret)]
        figures += [(_derivative(name), slope) for name, slope in self.sensitivities.items()]
        figures += self.score.measures.items()
        rows = [(name, with_interval(estimate)) for name, estimate in figures]
        return frames.frame({"figure": name, **row} for name, row in rows if row)

    def plot(self) -> Any:
        """A matplotlib figure of when the policy stops or switches, drawn from fresh paths."""
        from stopenv.display.policy_charts import when_to_stop

        return when_to_stop(AgentRunner(self.agent), self.run.env)

    def episodes(self) -> Any:
        """A pandas data frame of what happened to each scored episode of a log.

        A row has the `episode`, its `outcome`, the `age` and the `reward` at which it ended under
        the policy, whether it `failed` by reaching its last row, that row's `last_age`, and the
        `life_left`. Ages are in the log's own dates. What censoring hides is NaN.
        """
        return fates(simulator_of(self.agent).problem, self.score._stops)

    def plot_episodes(self) -> Any:
        """A matplotlib figure of the `episodes`."""
        from stopenv.display.fate_charts import fates_chart

        frame = self.episodes()
        log: Any = simulator_of(self.agent).problem
        return fates_chart(frame, self.run.env, log.unit, log.origin)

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


def solution_facts(solution: Solution) -> list[Fact]:
    score, (low, high) = solution.score, solution.interval
    if score.fixed_date:
        own = Fact("policy", solution.lower, f"95%: {span_text(*solution.lower.interval)}")
        return [own, *bound_facts(score), *_measure_facts(solution)]
    terms = enumerate(solution.terms if solution.terms[1:] else [], 1)
    share = "" if solution.gap is None else f"{solution.gap:.3%} of the lower bound"
    span = span_text(low, high) if solution.upper else f"{low:.6g} or more"
    real = Fact("real episodes", score.real_value, "the policy on the env itself")
    return [
        Fact("lower bound", solution.lower, "what the fitted policy earns"),
        *bound_facts(score, bool(solution.limit)),
        *(Fact(f"  term {k}", term.value, f"{term.paths:,} paths") for k, term in terms),
        Fact("gap", score.regret or "none", share),
        Fact("95% interval", span, "for the best of those policies" * bool(score._upper_only_for)),
        *([real] if score.real_value else []),
        *(Fact(_derivative(name), slope) for name, slope in solution.sensitivities.items()),
        *_measure_facts(solution),
    ]


def _measure_facts(solution: Solution) -> list[Fact]:
    remarks, price = {}, []
    if limit := solution.limit:
        remarks[limit.measure] = f"at most {limit.at_most:g}"
        meaning = "what the value gains for each unit by which the limit is raised"
        slack = "it did not bind on the episodes of the search"
        price = [
            Fact(
                "price",
                f"{float(f'{limit.price:.2g}'):g}",
                f"about {meaning}" if limit.price else slack,
            )
        ]
    measures = solution.score.measures.items()
    return [*(Fact(name, found, remarks.get(name, "")) for name, found in measures), *price]


def _derivative(name: str) -> str:
    base = name.removesuffix(SECOND)
    return f"d/d {base}" if base == name else f"d2/d {base}^2"
