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
from stopenv.environments.making import as_problem
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.errors import StopEnvError
from stopenv.harness.arena import Arena
from stopenv.harness.chunks import Chunk, chunk_spans
from stopenv.harness.reality import real_value
from stopenv.plugins import blame, parameters
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.lineup import agent_for
from stopenv.problems.effort import Effort
from stopenv.problems.episodic import UpperKind
from stopenv.problems.pace import Pace
from stopenv.problems.problem import Problem
from stopenv.problems.several import underlying
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.setbacks import with_fallbacks
from stopenv.runtime import progress, software
from stopenv.runtime.workers import Workers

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
    # As the suite was planned with them, so that all cells agree.
    costs: tuple[float, float] | None = None
    timings: list[float] | None = None
    horizon: int | None = None
    upper_kind: UpperKind = "observed"
    agent: Source | None = None
    repeat: int = 0
    steps: int | None = None

    @property
    def key(self) -> str:
        # Timings vary from run to run, and seldom matter. Where they do, `costs` show it.
        described = asdict(replace(self, problem=None, agent=None, timings=None))  # type: ignore[arg-type]
        described |= {
            "problem": self.problem.identity(),
            "agent": self.agent and self.agent.identity(),
        }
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
    arena = Arena(problem, cell.seed, cell.effort, cell.paths, workers, cell.costs)
    result = _yardstick(arena) if cell.agent is None else _agent(arena, cell, cell.agent)
    return result | {"timings_set_sizes": arena.plain.pace.set_sizes}


def _chunks(arena: Arena, simulator: Simulator) -> Iterator[Chunk]:
    spans = chunk_spans(arena.plain, arena.sizes.evaluation_paths, arena.sizes.evaluation_inner)
    return (Chunk.drawn(simulator, arena.seed, rows, arena.trainings.tails()) for rows in spans)


def _yardstick(arena: Arena) -> dict[str, Any]:
    martingale, inner = arena.martingale(), arena.sizes.evaluation_inner
    measured, fingerprints, fixed = [], [], []
    replayed = arena.plain.replayed
    dates = replayed.fixed_dates(arena.plain.rights) if replayed else None
    with arena.trainings.tails().guard():
        for chunk in _chunks(arena, arena.simulator):
            measured.append(chunk.measure(martingale, inner))
            fingerprints.append(chunk.fingerprint())
            if dates is not None:
                fixed.append(chunk.trial.rewards[dates].sum(axis=0))
    maxima = [part.maxima for part in measured if part.maxima is not None]
    return {
        "martingale": np.dstack([part.martingale for part in measured]),
        "maxima": np.hstack(maxima) if maxima else None,
        "typical": measured[0].typical,
        "spread": measured[0].spread,
        "paths": fingerprints,
        "inner": inner,
        "fixed": {"dates": dates, "rewards": np.concatenate(fixed)} if fixed else None,
        "tails": arena.trainings.tails().matter,
        "draws": arena.trainings.tails().is_random,
        "notes": list(arena.trainings.tails().notes),
        "convergence": insights.convergence(arena.plain, arena.seed.root),
        "warnings": arena.late_doubts(),
    }


def _agent(arena: Arena, cell: Cell, source: Source) -> dict[str, Any]:
    handler = Handler(agent_for(arena.plain.stated, source.here(), source.arguments))
    arena.admit(handler)
    arena.prepare(handler, cell.steps, cell.repeat)
    handler.approve(arena.sizes.evaluation_paths)
    simulator, played, fingerprints = arena.trainings.new(repeat=cell.repeat).simulator, [], []
    usual, plain, variances, seconds = [], [], [], 0.0
    with arena.trainings.tails().guard():
        for chunk in _chunks(arena, simulator):
            part, spent = chunk.play(handler, arena.workers)
            usual.append(chunk.trial.usual)
            plain.append(part.plain(chunk.trial.weights))
            variances.append(part.variance(chunk.trial.weights))
            played.append(part)
            seconds += spent
            fingerprints.append(chunk.fingerprint() if played[-1].on_the_paths else None)
    looked = handler.look_ahead_steps()
    real = real_value(simulator, handler, arena.real_seconds, arena.seed.rng("real"))
    return {
        "dates": np.hstack([part.dates for part in played]).astype(np.int16),
        "usual": np.concatenate(usual),
        "rewards": np.concatenate([part.rewards for part in played]),
        "deviation": float(np.sqrt(np.mean(variances))),
        "plain": np.concatenate(plain),
        "paths": fingerprints,
        "playing_seconds": seconds,
        "look_ahead_steps": looked,
        "real": real and {**real[0].to_dict(), "episodes": real[1]},
        "warnings": handler.doubts(),
        **insights.of_agent(handler, simulator, with_regions=not cell.repeat),
    }
