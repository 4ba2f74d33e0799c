"""A comparison in the form of a benchmark's results: one problem and one training seed."""

from dataclasses import asdict
from pathlib import Path

from stopenv.benchmarking import insights
from stopenv.benchmarking.plan import versions
from stopenv.benchmarking.results import Benchmark
from stopenv.benchmarking.summary import Record, verdict
from stopenv.estimates import Z_95, Estimate
from stopenv.harness.results import Comparison
from stopenv.simulator import Simulator


def write_comparison_report(comparison: Comparison, path: Path) -> None:
    run, simulator = comparison.run, Simulator(comparison._problem)
    best = max(comparison.agents, key=lambda score: score.value.mean)
    agents = []
    for score in comparison.agents:
        seen = insights.of_agent(score.agent, simulator, with_regions=True)
        record: Record = score.to_dict() | seen | {"status": "ok", "seeds": [seen]}
        record |= {key: _interval(getattr(score, key)) for key in ("value", "regret", "difference")}
        record |= {"stopping_date": score.stopping_date.mean}
        agents.append(record | {"verdict": verdict(record["difference"], score is best)})
    problem = asdict(run) | {
        "name": run.env,
        "error": None,
        "upper": _interval(comparison.upper),
        "convergence": insights.convergence(simulator, run.seed),
        "agents": agents,
    }
    suite = {"name": run.env, "seed": run.seed, "seeds": 1, "effort": run.effort, "steps": None}
    content = {"ok": True, "suite": suite, "versions": versions(), "problems": [problem]}
    Benchmark(content).write_report(path)


def _interval(estimate: Estimate) -> dict[str, float]:
    half = Z_95 * estimate.stderr
    return estimate.to_dict() | {"low": estimate.mean - half, "high": estimate.mean + half}
