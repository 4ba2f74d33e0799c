"""One problem, one seed and one effort: what `solve`, `compare` and a benchmark's cells share."""

import time
import warnings
from dataclasses import replace

from stopenv import limits, parameters, registry
from stopenv.agent import Agent, agent_name, require_same_shape
from stopenv.checks.api import require_conformance
from stopenv.effort import Effort, checked_effort, plan
from stopenv.errors import StopEnvWarning
from stopenv.fitted.fit import fit_expansion
from stopenv.fitted.martingale import Martingale
from stopenv.harness.results import Run
from stopenv.harness.scoreboard import Scoreboard
from stopenv.known import known_value
from stopenv.resolve import EnvLike, as_problem
from stopenv.seeds import Seed
from stopenv.simulator import Simulator
from stopenv.training import Training
from stopenv.workers import Workers


class Arena:
    def __init__(
        self,
        env: EnvLike,
        seed: int,
        effort: Effort,
        paths: int | None,
        workers: Workers,
        step_seconds: float | None = None,
    ) -> None:
        self._start = time.perf_counter()
        self.seed, self.effort, self.workers = Seed.of(seed), checked_effort(effort), workers
        paths = None if paths is None else limits.whole("paths", paths, 2, limits.PATHS)
        self.simulator = Simulator(as_problem(env))
        self.name = (
            registry.name_in(registry.problems, self.simulator.problem) or self.simulator.name
        )
        self.simulator.step_seconds = step_seconds
        require_conformance(self.simulator)
        self.sizes = plan(self.simulator, self.effort)
        if paths is not None:
            self.sizes = replace(self.sizes, evaluation_paths=paths)

    def training(self, steps: int | None = None, repeat: int = 0) -> Training:
        """Each `repeat` trains on other paths. The first is what `Agent.fit` uses."""
        simulator = Simulator(self.simulator.problem)  # one of its own, to count its steps
        simulator.step_seconds = self.simulator.step_seconds
        stream = self.seed.child("training", *([repeat] if repeat else []))
        return Training(simulator, stream, self.effort, steps, self.workers)

    def prepare(self, agent: Agent, steps: int | None = None, repeat: int = 0) -> None:
        """Train the agent, unless it comes fitted."""
        if agent._fitting is not None and agent._needs_fitting:
            require_same_shape(agent_name(agent), agent._simulator.shape, self.simulator)
        else:
            agent._train(self.training(steps, repeat))

    def martingale(self) -> Martingale:
        """The yardstick. It depends on the seed and the effort, never on the agents."""
        return fit_expansion(self.training(), self.sizes).martingale

    def record(self, board: Scoreboard, *notes: str) -> Run:
        problem = self.simulator.problem
        messages = [*board.warnings(), *notes]
        for message in messages:
            warnings.warn(message, StopEnvWarning, stacklevel=3)
        return Run(
            env=self.name,
            params=parameters.jsonable(parameters.values(problem)),
            seed=self.seed.root,
            effort=self.effort,
            paths=board.paths,
            inner=board.inner,
            seconds=time.perf_counter() - self._start,
            known=known_value(problem),
            warnings=messages,
        )
