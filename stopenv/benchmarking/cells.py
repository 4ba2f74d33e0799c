"""The units of work. Each is a function of its own description, and depends on no other."""

import hashlib
import json
import sys
import threading
from contextlib import redirect_stdout
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

import stopenv
from stopenv import failures, parameters, progress
from stopenv.benchmarking import insights
from stopenv.benchmarking.sources import Source
from stopenv.effort import Effort
from stopenv.errors import StopEnvError
from stopenv.harness.arena import Arena
from stopenv.harness.lineup import agent_for
from stopenv.harness.scoring import Chunk, chunk_spans
from stopenv.resolve import as_problem
from stopenv.workers import Workers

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
    step_seconds: float | None = None
    agent: Source | None = None
    repeat: int = 0
    steps: int | None = None

    @property
    def key(self) -> str:
        described = asdict(replace(self, problem=None, agent=None))  # type: ignore[arg-type]
        described |= {
            "problem": self.problem.identity(),
            "agent": self.agent and self.agent.identity(),
        }
        text = json.dumps(parameters.jsonable(described), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def attempt(cell: Cell) -> dict[str, Any]:
    """The cell's result, or {"error": why}."""
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr), progress.silenced(), Workers(1) as workers:
        try:
            if stopenv.__version__ != cell.context["stopenv"]:
                raise StopEnvError(f"A worker has stopenv {stopenv.__version__}. Install the same.")
            problem = as_problem(cell.problem.here(), cell.problem.arguments)
            arena = Arena(problem, cell.seed, cell.effort, cell.paths, workers, cell.step_seconds)
            return _yardstick(arena) if cell.agent is None else _agent(arena, cell, cell.agent)
        except (Exception, SystemExit) as error:
            return {"error": failures.describe(error) or f"{type(error).__name__}: {error}"}


def _chunks(arena: Arena) -> Any:
    spans, _ = chunk_spans(arena.simulator, arena.sizes.evaluation_paths)
    return (Chunk.drawn(arena.simulator, arena.seed, rows) for rows in spans)


def _yardstick(arena: Arena) -> dict[str, Any]:
    martingale, inner = arena.martingale(), arena.sizes.evaluation_inner
    measured = [chunk.measure(martingale, inner) for chunk in _chunks(arena)]
    return {
        "net": np.hstack([part.net for part in measured]),
        "maxima": np.hstack([part.maxima for part in measured]),
        "inner": inner,
        "convergence": insights.convergence(arena.simulator, arena.seed.root),
    }


def _agent(arena: Arena, cell: Cell, source: Source) -> dict[str, Any]:
    agent = agent_for(arena.simulator.problem, source.here(), source.arguments)
    arena.prepare(agent, cell.steps, cell.repeat)
    agent._approve(arena.sizes.evaluation_paths)
    dates, seconds, rewards = [], 0.0, []
    for chunk in _chunks(arena):
        stopped, spent = chunk.play(agent, arena.workers)
        dates.append(stopped.astype(np.int16))
        rewards.append(chunk.rewards()[stopped, np.arange(len(stopped))])
        seconds += spent
    return {
        "dates": np.concatenate(dates),
        "rewards": np.concatenate(rewards),
        "playing_seconds": seconds,
        **insights.of_agent(agent, arena.simulator, with_regions=not cell.repeat),
    }
