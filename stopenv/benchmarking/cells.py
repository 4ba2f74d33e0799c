"""The units of work. Each is a function of its own description, and depends on no other."""

import hashlib
import json
import sys
import threading
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stopenv.benchmarking import insights
from stopenv.benchmarking.shipping import Source
from stopenv.core.budget.chunks import chunk_spans
from stopenv.core.budget.effort import Effort
from stopenv.core.budget.pace import Pace
from stopenv.core.process import UpperKind
from stopenv.environments.making import as_problem
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.errors import StopEnvError
from stopenv.harness.chunks import Chunk
from stopenv.harness.experiment import Experiment
from stopenv.harness.ledger import joined
from stopenv.harness.reality import Timing, real_value
from stopenv.plugins import blame, parameters
from stopenv.policies.lineup import agent_for
from stopenv.policies.runner import AgentRunner
from stopenv.problems.problem import Problem
from stopenv.problems.several import underlying
from stopenv.problems.simulator import Simulator
from stopenv.runtime import progress, software, states
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.setbacks import with_fallbacks

# Stable-Baselines3 uses global generators, so cells must not share a process at one time.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Cell:
    """One training of one agent; or, with no agent, a problem's martingale and upper bound."""

    problem: Source
    seed: int
    effort: Effort
    paths: int | None
    context: dict[str, str]  # versions and fingerprints that the numbers depend on
    # These are fixed when the suite is planned, so that all cells agree.
    costs: tuple[float, float] | None = None
    timings: list[float] | None = None
    horizon: int | None = None
    upper_kind: UpperKind = "observed"
    agent: Source | None = None
    repeat: int = 0
    steps: int | None = None
    measures: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        # Timings vary from run to run, and seldom matter. Where they do, `costs` show it.
        described = asdict(replace(self, problem=None, agent=None, timings=None))  # type: ignore[arg-type]
        described |= {
            "problem": self.problem.identity(),
            "agent": self.agent and self.agent.identity(),
        }
        if not self.measures:  # so that the keys of stored cells stay as they were
            del described["measures"]
        text = json.dumps(parameters.jsonable(described), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def attempt(cell: Cell) -> dict[str, Any]:
    """The cell's result, or {"error": why}."""
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr), progress.silenced():
        try:
            software.require_same(cell.context)
            problem = as_problem(
                cell.problem.here(), cell.problem.arguments, Pace.given(cell.timings)
            )
            if isinstance(env := underlying(problem), OrdinaryProblem) and cell.horizon is not None:
                env.source.horizon = cell.horizon
                if env.upper_kind != cell.upper_kind:
                    raise StopEnvError(
                        f"The env allowed the bound {cell.upper_kind!r} in planning, "
                        f"and {env.upper_kind!r} here. Let the seed fix every draw."
                    )
            return with_fallbacks(partial(_result, cell, problem), 1)
        except (Exception, SystemExit) as error:
            return {"error": blame.describe(error) or f"{type(error).__name__}: {error}"}


def _result(cell: Cell, problem: Problem, workers: Workers) -> dict[str, Any]:
    settings = cell.seed, cell.effort, cell.paths, workers, cell.costs
    experiment = Experiment(problem, *settings, measures=cell.measures)
    result = _reference(experiment) if cell.agent is None else _agent(experiment, cell, cell.agent)
    return result | {"timings_set_sizes": experiment.plain.pace.set_sizes}


def _chunks(experiment: Experiment, process: Simulator) -> Iterator[Chunk]:
    spans = chunk_spans(
        experiment.plain, experiment.sizes.evaluation_paths, experiment.sizes.evaluation_inner
    )
    return (
        Chunk.drawn(process, experiment.seed, rows, experiment.trainings.sampling())
        for rows in spans
    )


def _reference(experiment: Experiment) -> dict[str, Any]:
    martingale, inner = experiment.martingale(), experiment.sizes.evaluation_inner
    measured, fingerprints, followed, rules = [], [], [], experiment.plain.baselines()
    with experiment.trainings.sampling().guard():
        for chunk in _chunks(experiment, experiment.process):
            measured.append(chunk.measure(martingale, inner))
            fingerprints.append(chunk.fingerprint())
            followed.append({name: chunk.trial.followed(own) for name, own in rules.items()})
    maxima = [part.maxima for part in measured if part.maxima is not None]
    prices, whole = experiment.plain.prices, states.apply(joined, *followed)
    simple = {
        name: own.words | {"rewards": prices.values(whole[name])[0]} for name, own in rules.items()
    }
    return {
        "martingale": np.dstack([part.increments for part in measured]).cumsum(axis=0),
        "maxima": prices.bounds(np.hstack(maxima)) if maxima else None,
        "renewal": {"rate": prices.rate, "head": prices.head} if prices.renews else None,
        "typical": measured[0].typical,
        "spread": measured[0].deviation,
        "paths": fingerprints,
        "inner": inner,
        "fixed": simple.get("fixed_date"),
        "threshold": simple.get("threshold"),
        "tails": experiment.trainings.sampling().has_rare_events,
        "draws": experiment.trainings.sampling().is_random,
        "notes": list(experiment.trainings.sampling().notes),
        "convergence": insights.convergence(experiment.plain, experiment.seed.root),
        "warnings": experiment.late_warnings(),
    }


def _agent(experiment: Experiment, cell: Cell, source: Source) -> dict[str, Any]:
    runner = AgentRunner(agent_for(experiment.plain.stated, source.here(), source.arguments))
    experiment.admit(runner)
    experiment.prepare(runner, cell.steps, cell.repeat)
    runner.approve(experiment.sizes.evaluation_paths)
    process, played, fingerprints = experiment.trainings.new(repeat=cell.repeat).simulator, [], []
    usual, plain, variances, timing = [], [], [], Timing()
    measures: dict[str, list[Array]] = {name: [] for name in experiment.measures}
    with experiment.trainings.sampling().guard():
        for chunk in _chunks(experiment, process):
            part, spent = chunk.play(runner, experiment.workers)
            usual.append(chunk.trial.usual)
            plain.append(part.plain(chunk.trial.weights))
            variances.append(part.variance(chunk.trial.weights))
            played.append(part)
            for name, measure in experiment.measures.items():
                measures[name].append(chunk.trial.measured(part, measure))
            timing = timing.plus(spent)
            fingerprints.append(chunk.fingerprint() if part.modes is not None else None)
    modes = [part.modes for part in played if part.modes is not None]
    lengths = [part.lengths for part in played if part.lengths is not None]
    looked = runner.look_ahead_steps()
    real = real_value(process, runner, experiment.real_seconds, experiment.seed.rng("real"))
    return {
        "dates": np.hstack([part.dates for part in played]).astype(np.int16),
        # Where every use is a stop, the dates give the modes.
        "modes": np.hstack(modes).astype(np.int16) if process.graph.actions else None,
        "usual": np.concatenate(usual),
        "rewards": np.concatenate([part.rewards for part in played]),
        "deviation": max(float(np.sqrt(np.mean(variances))), real.least_deviation if real else 0.0),
        "plain": np.concatenate(plain),
        "lengths": np.concatenate(lengths) if lengths else None,
        "measures": {name: np.concatenate(parts) for name, parts in measures.items()},
        "paths": fingerprints,
        "timing": list(real.timing if real else timing),
        "look_ahead_steps": looked,
        "real": real and {**real.value.to_dict(), "episodes": real.episodes},
        "warnings": runner.warnings(),
        **insights.of_agent(runner, process, with_regions=not cell.repeat),
    }
