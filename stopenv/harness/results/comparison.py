"""What `compare` returns."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from stopenv.core.process import UpperKind
from stopenv.display import frames, leaderboard
from stopenv.display.card import Card
from stopenv.display.tables import duration
from stopenv.harness.results.scores import (
    Run,
    Score,
    baseline_records,
    bound_facts,
    bound_record,
    card_of,
    is_from_a_log,
    real_fact,
)
from stopenv.problems.problem import Problem
from stopenv.runtime.estimates import Estimate, with_interval


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`: the scores of several agents on the same paths.

    `comparison["lsm"]` is the `Score` of the agent with that name. Print the comparison, or show it
    in a notebook, for a table.

    Attributes
    ----------
    agents : list of Score
        The scores, in the order in which the agents were given.
    upper : Estimate or None
        The upper bound on the optimal value, which all the agents share.
    upper_kind : {"observed", "informed", "hindsight", None}
        What that bound means, as for a `Solution`.
    run : object
        A record of the run, with its warnings and notes, as for a `Solution`.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> comparison = stopenv.compare(env, ["lsm", "last"], effort="low")
    >>> comparison.to_frame()["verdict"].tolist()
    ['best', 'behind']
    """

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
        """Return the scores as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each agent. It has the `value`, the `regret`, the `difference` from the best
            agent and the `upper` bound, each with a column for its standard error. It also has
            the `verdict`, the mean `stopping_date`, the costs and any measures.
        """
        return frames.agents_frame([as_record(self)])

    def plot(self) -> Any:
        """Draw the agents' values beside the upper bound.

        Returns
        -------
        matplotlib.figure.Figure
            Each value, with its 95% interval.
        """
        from stopenv.display.report_charts import leaderboards

        return leaderboards([as_record(self)])

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as plain data, as `--json` prints it.

        Returns
        -------
        dict
            The upper bound, a list of the scores as `agents`, and the fields of `run`.
        """
        scores = [score.to_dict() for score in self.agents]
        return {**bound_record(self.agents[0]), "agents": scores, **asdict(self.run)}


def as_record(comparison: Comparison) -> dict[str, Any]:
    """The comparison as a benchmark's record of one problem, with one training seed."""
    best, agents = _best(comparison), []
    for score in comparison.agents:
        record: dict[str, Any] = score.to_dict() | {"status": "ok", "seeds": []}
        record |= {k: with_interval(getattr(score, k)) for k in ("value", "regret", "difference")}
        record["measures"] = {key: with_interval(own) for key, own in score.measures.items()}
        record["stopping_date"] = score.stopping_date.mean
        agents.append(
            record | {"verdict": leaderboard.verdict(record["difference"], score is best)}
        )
    problem = asdict(comparison.run) | {
        "name": comparison.run.env,
        "error": None,
        "is_log": is_from_a_log(best),
        **bound_record(best),
        "upper": with_interval(comparison.upper),
        "agents": agents,
    }
    return problem | baseline_records(best)


def _best(comparison: Comparison) -> Score:
    return max(comparison.agents, key=lambda score: score.value.mean)


def _comparison_card(comparison: Comparison) -> Card:
    best, record = _best(comparison), as_record(comparison)
    rows = [
        (
            *leaderboard.figures(agent, record),
            f"{score.stopping_date.mean:.2f}",
            duration(score.fit_seconds),
            duration(score.decision_seconds),
        )
        for score, agent in zip(comparison.agents, record["agents"], strict=True)
    ]
    decision = leaderboard.decision_title(record)
    header = (*leaderboard.FIGURES, *best.measures, "stop date", "training", decision)
    facts = bound_facts(best)
    facts += [real_fact(score, score.name) for score in comparison.agents if score.real_value]
    rules = [f"{s.name}'s rule:\n{s.rule}" for s in comparison.agents if s.rule]
    card = card_of(comparison.run, best, facts)
    learns = any(score.fit_steps for score in comparison.agents)
    card = replace(card, header=header, rows=rows, blocks=rules)
    key = leaderboard.about_the_columns([record])
    if learns and card.has_errors:
        key += " Each agent was trained once, so ± leaves out the noise of training."
    return replace(card, notes=[key, *card.notes])
