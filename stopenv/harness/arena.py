"""One problem, one seed and one effort: what `solve`, `compare` and a benchmark's cells share."""

import time
import warnings
from dataclasses import replace

from stopenv import limits, parameters, registry
from stopenv.agent import Agent, agent_name, require_same_shape
from stopenv.checks.api import INFORMED, require_conformance
from stopenv.effort import Effort, allowance, checked_effort, plan
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.fitted.fit import fit_expansion
from stopenv.fitted.martingale import Martingale
from stopenv.harness.results import Run
from stopenv.harness.scoreboard import Scoreboard
from stopenv.known import known_value
from stopenv.ordinary.problem import OrdinaryProblem
from stopenv.resolve import EnvLike, as_problem
from stopenv.seeds import Seed
from stopenv.sight.learning import seen_through_view
from stopenv.simulator import Simulator
from stopenv.training import Training, workers_for
from stopenv.workers import Workers

_REAL_SHARE = 0.05  # of the effort's time, for each agent


class Arena:
    def __init__(
        self,
        env: EnvLike,
        seed: int,
        effort: Effort,
        paths: int | None,
        workers: Workers,
        costs: tuple[float, float] | None = None,
    ) -> None:
        self._start = time.perf_counter()
        self.seed, self.effort = Seed.of(seed), checked_effort(effort)
        self.view_effort = self.effort
        paths = None if paths is None else limits.whole("paths", paths, 2, limits.PATHS)
        self.plain = Simulator(as_problem(env))
        self.workers, self.plain.costs = workers_for(self.plain, workers), costs
        self.name = registry.name_in(registry.problems, self.plain.problem) or self.plain.name
        self.doubts = require_conformance(self.plain)
        self.sizes = plan(self.plain, self.effort)
        self._viewed: dict[int, Simulator] = {}
        if paths is not None:
            self.sizes = replace(self.sizes, evaluation_paths=paths)

    @property
    def simulator(self) -> Simulator:
        """What agents are shown."""
        return self.training().simulator

    def training(self, steps: int | None = None, repeat: int = 0) -> Training:
        """Each `repeat` trains on other paths. The first is what `Agent.fit` uses."""
        stream = self.seed.child("training", *([repeat] if repeat else []))
        if repeat not in self._viewed:
            self._viewed[repeat] = seen_through_view(self.plain, self.view_effort, stream)
        return Training(self._viewed[repeat].again(), stream, self.effort, steps, self.workers)

    def admit(self, agent: Agent) -> None:
        """Refuse, before any training, an agent that cannot play this problem."""
        name = agent_name(agent)
        if agent._needs_history:
            self.plain.require_look_ahead(name)
        if agent._fitting is None or not agent._needs_fitting:
            return
        require_same_shape(name, agent._simulator.shape, self.plain)
        own = agent._fitting.view and agent._fitting.view.dialect
        given = self.plain.episodic.dialect() if self.plain.episodic else {"stops": [1]}
        if own and own["stops"] != given["stops"]:
            raise StopEnvError(
                f"{name} was fitted to an env that stops by {own['stops']}, but {self.name} stops "
                f"by {given['stops']}. Fit it again."
            )

    def prepare(self, agent: Agent, steps: int | None = None, repeat: int = 0) -> None:
        """Train the agent, unless it comes fitted."""
        if agent._fitting is None or not agent._needs_fitting:
            agent._train(self.training(steps, repeat))

    def martingale(self) -> Martingale | None:
        """The yardstick. It depends on the seed and the effort, never on the agents."""
        if not self.plain.continues:
            return None
        return fit_expansion(self.training(), self.sizes).martingale

    def board(
        self, agents: dict[str, Agent], martingale: Martingale | None, inner: int, *names: object
    ) -> Scoreboard:
        seed = self.seed.child(*names)
        return Scoreboard(agents, self.simulator, martingale, inner, seed, self.workers)

    @property
    def real_seconds(self) -> float:
        """For the real episodes that end a run on an ordinary env."""
        return _REAL_SHARE * allowance(self.view_effort)

    def notes(self) -> list[str]:
        """What the upper bound means, and what was chosen for the user."""
        if self.plain.episodic:
            return self.plain.episodic.notes
        return [] if self.plain.problem.reward_is_seen else [INFORMED]

    def late_doubts(self) -> list[str]:
        problem = self.plain.problem
        return self.doubts + (problem.late_doubts() if isinstance(problem, OrdinaryProblem) else [])

    def record(self, board: Scoreboard, *doubts: str) -> Run:
        """Ends the run. Take the board's scores after this, for their real values."""
        problem = self.plain.problem
        messages = board.confront(self.real_seconds)
        messages += [*self.late_doubts(), *board.warnings(), *doubts]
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
            notes=self.notes(),
        )
