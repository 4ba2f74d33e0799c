"""`write_report`, for a benchmark or a comparison."""

from dataclasses import asdict
from pathlib import Path

from stopenv.benchmarking import insights
from stopenv.benchmarking.results_file import Benchmark
from stopenv.benchmarking.summary import Record, verdict
from stopenv.display.report import write_page
from stopenv.errors import StopEnvError
from stopenv.harness.results import Comparison
from stopenv.policies.bookkeeping import Handler
from stopenv.problems.simulator import Simulator
from stopenv.runtime.estimates import Estimate
from stopenv.runtime.software import versions


def write_report(result: Benchmark | Comparison, path: str | Path) -> None:
    """Write one self-contained HTML page, from the result of `benchmark` or of `compare`."""
    if not isinstance(result, Benchmark | Comparison):
        raise StopEnvError(
            f"A report needs the result of compare or benchmark; got {result!r:.40}."
        )
    write_page(
        result.to_dict() if isinstance(result, Benchmark) else _as_results(result), Path(path)
    )


def _as_results(comparison: Comparison) -> Record:
    """The form of a benchmark's results, with one problem and one training seed."""
    run, simulator = comparison.run, Simulator(comparison._problem)
    best = max(comparison.agents, key=lambda score: score.value.mean)
    agents = []
    for score in comparison.agents:
        seen = insights.of_agent(Handler(score.agent), simulator, with_regions=True)
        record: Record = score.to_dict() | seen | {"status": "ok", "seeds": [seen]}
        record |= {key: _interval(getattr(score, key)) for key in ("value", "regret", "difference")}
        record |= {"stopping_date": score.stopping_date.mean}
        agents.append(record | {"verdict": verdict(record["difference"], score is best)})
    problem = asdict(run) | {
        "name": run.env,
        "error": None,
        "upper": _interval(comparison.upper),
        "upper_kind": comparison.upper_kind,
        "convergence": insights.convergence(simulator, run.seed),
        "agents": agents,
    }
    if fixed := best.fixed_date:
        problem["fixed_date"] = {"dates": fixed.dates, "value": _interval(fixed.value)}
    suite = {"name": run.env, "seed": run.seed, "seeds": 1, "effort": run.effort, "steps": None}
    return {"ok": True, "suite": suite, "versions": versions(), "problems": [problem]}


def _interval(estimate: Estimate | None) -> Record | None:
    if estimate is None:
        return None
    return estimate.to_dict() | dict(zip(("low", "high"), estimate.interval, strict=True))
