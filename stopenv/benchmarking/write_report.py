"""`write_report`, for any result that holds scores."""

from pathlib import Path
from typing import Any

from stopenv.benchmarking import insights
from stopenv.benchmarking.results_file import Benchmark
from stopenv.benchmarking.summary import Record
from stopenv.display.episode_charts import episodes_chart
from stopenv.display.policy_charts import policy_chart
from stopenv.display.report import OnePolicy, write_page
from stopenv.errors import StopEnvError
from stopenv.harness.results.comparison import Comparison, as_record
from stopenv.harness.results.scores import Run
from stopenv.harness.results.solution import Solution, solution_card
from stopenv.policies.runner import AgentRunner, simulator_of
from stopenv.problems.simulator import Simulator
from stopenv.runtime.software import versions


def write_report(result: Benchmark | Comparison | Solution, path: str | Path) -> None:
    """Write a result as one HTML page, with its tables, charts and notes.

    The page needs no other file and no network.

    Parameters
    ----------
    result : Solution, Comparison or Benchmark
        The result of `solve`, `compare`, `benchmark` or `load_results`.
    path : str or Path
        The file to write. It replaces any file of that name.

    Raises
    ------
    StopEnvError
        If `result` is of another kind, or the file cannot be written.

    Examples
    --------
    >>> solution = stopenv.solve(stopenv.make("Offers-v0", draws=5), effort="low")
    >>> stopenv.write_report(solution, "offers.html")
    """
    if isinstance(result, Benchmark):
        write_page(result.to_dict(), Path(path))
    elif isinstance(result, Comparison):
        problem = _with_insights(result, regions=True)
        problem["convergence"] = insights.convergence(Simulator(result._problem), result.run.seed)
        write_page(_as_results(problem, result.run), Path(path))
    elif isinstance(result, Solution):
        stated = simulator_of(result.agent).stated
        alone = Comparison([result.score], result.upper, result.run, stated)
        charts = [policy_chart(AgentRunner(result.agent))]
        has_episodes = result.score._stops is not None
        if has_episodes:  # Their chart shows the stopping dates too, in the log's own units.
            log: Any = simulator_of(result.agent).problem
            charts.append(episodes_chart(result.episodes(), log.unit, log.origin))
        results = _as_results(_with_insights(alone, regions=False), result.run)
        write_page(results, Path(path), OnePolicy(solution_card(result), charts, not has_episodes))
    else:
        raise StopEnvError(
            f"A report needs the result of solve, compare or benchmark; got {result!r:.40}."
        )


def _with_insights(comparison: Comparison, regions: bool) -> Record:
    problem, process = as_record(comparison), Simulator(comparison._problem)
    problem |= {"actions": list(process.graph.actions), "is_one_stop": process.graph.is_one_stop}
    for agent, score in zip(problem["agents"], comparison.agents, strict=True):
        seen = insights.of_agent(AgentRunner(score.agent), process, regions)
        agent |= seen | {"seeds": [seen]}
    return problem


def _as_results(problem: Record, run: Run) -> Record:
    suite = {"name": run.env, "seed": run.seed, "seeds": 1, "effort": run.effort, "steps": None}
    return {"ok": True, "suite": suite, "versions": versions(), "problems": [problem]}
