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
    """The result of `solve`: a fitted policy, and a lower and an upper bound on the optimal value.

    Print it, or show it in a notebook, for a summary with its notes.

    Attributes
    ----------
    agent : Agent
        The fitted policy. Use its `predict`, `controller` or `save`.
    lower : Estimate
        What the policy earns on fresh paths, which is a lower bound on the optimal value.
    upper : Estimate or None
        The upper bound. It is None for an env that can be neither copied nor replayed.
    upper_kind : {"observed", "informed", "hindsight", None}
        Whose optimum `upper` is near: someone who sees what the policy sees, someone who also knows
        the hidden state, or someone who knows the whole future. Each kind is a valid bound.
    gap : float or None
        `(upper - lower) / |lower|`, or None if `lower` is 0 or there is no `upper`. The gap in the
        units of the reward is `score.regret`.
    interval : tuple of float
        An interval that holds the optimal value with a confidence of at least 95%. With no upper
        bound, it ends at infinity.
    score : Score
        The policy's full score, with its stopping dates and measures.
    terms : list
        The terms of Chen and Goldberg's series, whose sum is `upper`. Each has a `value`, which is
        an `Estimate`, and the numbers of `paths` and simulator `calls` that it took.
    sensitivities : dict of str to Estimate
        The derivatives of the value that were asked for, by the name of the parameter.
    limit : object or None
        With `at_most`, it has the name of the `measure`, its limit `at_most`, and a `price`. The
        price is roughly what the value would gain for each unit by which the limit was raised.
    run : object
        A record of the run. It has the problem's name as `env`, and its `params` and any `known`
        value. It has the `seed`, the `effort`, the `seconds`, and the numbers of `paths`, scored
        `episodes` and `inner` samples. It also has the lists of `warnings` and `notes`.

    Examples
    --------
    >>> solution = stopenv.solve(stopenv.make("Offers-v0", draws=5), effort="low")
    >>> low, high = solution.interval
    >>> print(f"{low:.3f} to {high:.3f}")
    0.775 to 0.775
    >>> solution.boundary()["level"].round(1).tolist()
    [0.7, 0.7, 0.6, 0.5]
    """

    score: Score
    run: Run
    terms: list[Term] = field(default_factory=list)
    sensitivities: dict[str, Estimate] = field(default_factory=dict)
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
        """Return the bounds, sensitivities and measures as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each `figure`, with its `mean`, its `stderr`, and the ends `low` and `high`
            of its 95% interval.
        """
        figures = [("lower", self.lower), ("upper", self.upper), ("regret", self.score.regret)]
        figures += [(_derivative(name), slope) for name, slope in self.sensitivities.items()]
        figures += self.score.measures.items()
        rows = [(name, with_interval(estimate)) for name, estimate in figures]
        return frames.frame({"figure": name, **row} for name, row in rows if row)

    def plot(self) -> Any:
        """Draw where the policy stops or switches, on fresh paths.

        Returns
        -------
        matplotlib.figure.Figure
            A boundary, regions or a strategy table, as suits the state. Call its `savefig` to
            write it to a file.
        """
        from stopenv.display.policy_charts import policy_chart

        return policy_chart(AgentRunner(self.agent)).titled(self.run.env)

    def episodes(self) -> Any:
        """List what happened to each scored episode of a log.

        Returns
        -------
        pandas.DataFrame
            A row has the `episode`, its `outcome`, and the `age` and the `reward` at which it
            ended under the policy. It also has the `last_age` in the log, the `life_left`, and
            for a log of failures whether it `failed`. Ages are in the log's own dates, and what
            censoring hides is NaN.

        Raises
        ------
        StopEnvError
            If the problem is not a log with one stop.
        """
        return episodes_frame(
            simulator_of(self.agent).problem, self.score._stops, self.score.measures
        )

    def plot_episodes(self) -> Any:
        """Draw what happened to each scored episode of a log.

        Returns
        -------
        matplotlib.figure.Figure
            A bar for each of up to 150 episodes, marked where the policy stopped it.

        Raises
        ------
        StopEnvError
            If the problem is not a log with one stop.
        """
        from stopenv.display.episode_charts import episodes_chart

        frame = self.episodes()
        log: Any = simulator_of(self.agent).problem
        return episodes_chart(frame, log.unit, log.origin).titled(self.run.env)

    def boundary(self) -> Any:
        """List the levels at which the policy's decision changes.

        The levels are those of the fitted policy, among the states that sampled paths visit. They
        have no error estimate.

        Returns
        -------
        pandas.DataFrame
            A row has a `date` and a `mode`, the `coordinate` and its `level`, and the actions
            `below` and `above` that level. The mode is 0 for one stop, and the number of rights
            left for several.

        Raises
        ------
        StopEnvError
            If no single coordinate settles the decision.

        Warns
        -----
        StopEnvWarning
            If the table is empty, as it is when the policy depends on the date alone.
        """
        from stopenv.display.boundaries import boundary
        from stopenv.display.decisions import Decisions
        from stopenv.expansion.fitted.rule import Rule

        runner = AgentRunner(self.agent)
        decisions = Decisions.sampled(runner, runner.fitting.process)
        return boundary(decisions, Rule.restored(self.agent.export()))

    def to_dict(self) -> dict[str, Any]:
        """Return the solution as plain data, as `--json` prints it.

        Returns
        -------
        dict
            The bounds, `gap`, `interval`, `terms`, `sensitivities` and `limit`, the score as
            `policy`, and the fields of `run`. It does not hold the agent.
        """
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
