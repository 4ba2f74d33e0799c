"""One problem, one seed and one effort: what `solve`, `compare` and a benchmark's cells share."""

import math
import time
import warnings
from dataclasses import replace

from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.expansion.fitted.fitting import fit_expansion, fitted_once
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.harness.checks.conformance import INFORMED, require_conformance
from stopenv.harness.results.scores import Run
from stopenv.harness.scoreboard import Scoreboard
from stopenv.plugins import parameters
from stopenv.plugins.known_values import known_value
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.lineup import make_agent
from stopenv.policies.training import Training, Trainings
from stopenv.problems.effort import (
    Costs,
    Effort,
    Sizes,
    allowance,
    checked_effort,
    plan,
    settle_costs,
)
from stopenv.problems.episodic import upper_only_for
from stopenv.problems.pace import PATIENCE
from stopenv.problems.several import identity
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers

_REAL_SHARE = 0.05  # of the effort's time, for each agent
_STAYS = "These episodes cannot be shared out, so they ran on this machine and not on the cluster."
_RARE_IN_A_STOP = (
    "This env has a rare event, and it may ignore a stop. The steps after an ignored stop are "
    "sampled plainly, so both bounds may miss a rare event there. State the problem with may_stop."
)
_EACH_USE = (
    "Each use earns all that one episode would pay if stopped then, running rewards included; "
    "after an episode has ended by itself, that is its total."
)


class Arena:
    def __init__(
        self,
        env: EnvLike,
        seed: int,
        effort: Effort,
        paths: int | None,
        workers: Workers,
        costs: Costs | None = None,
        is_timed: bool = False,
    ) -> None:
        """`costs` are those of an earlier arena. `is_timed` says that the user set a time limit."""
        self._start = time.perf_counter()
        self.seed = Seed.of(seed)
        paths = None if paths is None else limits.whole("paths", paths, 2, limits.PATHS)
        self.plain = Simulator(as_problem(env))
        self.effort, self._is_timed = checked_effort(effort), is_timed
        self.plain.costs = costs or settle_costs(self.plain, effort, 0 if is_timed else PATIENCE)
        self._id, self._params = identity(self.plain.stated)
        self.name = self._id or self.plain.name
        self.doubts = require_conformance(self.plain)
        self.trainings = Trainings(self.plain, self.seed, effort, workers)
        self.workers = self.trainings.workers
        self._stays = workers.scheduler is not None and not self.workers.crew
        # A fit is made for the planned evaluation, so asking for more paths does not change it.
        self.planned = self.sizes = plan(self.plain, self.effort)
        if paths is not None:
            paths = min(paths, self.sizes.evaluation_paths) if self.plain.replayed else paths
            self.sizes = replace(self.sizes, evaluation_paths=paths)

    def for_another(self, problem: EnvLike, workers: Workers) -> "Arena":
        """For a problem that differs a little, and is to take the same draws."""
        other = Arena(problem, self.seed.root, self.effort, None, workers, self.plain.costs)
        other.trainings.found_tails = self.trainings.tails()
        other.trainings.view_effort = self.trainings.view_effort
        return other

    @property
    def simulator(self) -> Simulator:
        """What agents are shown."""
        return self.trainings.new().simulator

    def admit(self, handler: Handler) -> None:
        """Refuse, before any training, an agent that cannot play this problem."""
        name = handler.name
        handler.admit_to(self.plain)
        if not handler.is_ready:
            return
        handler.fitting.require_same_shape(name, self.plain)
        replayed, sketch = self.plain.replayed, handler.fitting.sketch
        if replayed and sketch and replayed.marks(replayed.scored) & {*sketch}:
            raise StopEnvError(
                f"{name} has learned from episodes that {self.name} holds out for scoring. Hold "
                "out only later ones, or fit it again."
            )
        own = handler.fitting.view.dialect if handler.fitting.view else None
        given = self.plain.episodic.dialect() if self.plain.episodic else {"stops": [1]}
        if own and own["stops"] != given["stops"]:
            raise StopEnvError(
                f"{name} was fitted to an env that stops by {own['stops']}, but {self.name} stops "
                f"by {given['stops']}. Fit it again."
            )

    def prepare(self, handler: Handler, steps: int | None = None, repeat: int = 0) -> None:
        """Train the agent, unless it comes fitted."""
        if not handler.is_ready:
            handler.train(self.trainings.new(steps, repeat))

    def martingale(self) -> Martingale | None:
        """The yardstick. It depends on the seed and the effort, never on the agents."""
        if not self.plain.continues:
            return None
        return fitted_once(self.trainings.new(), self.planned).martingale

    def board(
        self, agents: dict[str, Handler], martingale: Martingale | None, inner: int, *names: object
    ) -> Scoreboard:
        seed = self.seed.child(*names)
        return Scoreboard(
            agents, self.simulator, self.trainings.tails(), martingale, inner, seed, self.workers
        )

    def fitted_board(
        self, sizes: Sizes, *names: object, deadline: float = math.inf
    ) -> tuple[Scoreboard, int]:
        """The fitted policy, ready to be scored against its own martingale, and the paths to take.

        The fit may trade paths for continuations, unless the user chose either.
        """
        handler, fitted = Handler(make_agent("expansion")), []

        def learn(training: Training) -> None:
            """The agent takes the policy as it would from a file."""
            fitted.append(fit_expansion(training, sizes, deadline=deadline))
            handler.agent.restore(fitted[0].rule.export())

        handler.train(self.trainings.new(), learn)
        paths, inner = fitted[0].evaluation(sizes)
        if self.sizes is not self.planned:
            paths, inner = self.sizes.evaluation_paths, self.sizes.evaluation_inner
        return self.board({"expansion": handler}, fitted[0].martingale, inner, *names), paths

    @property
    def real_seconds(self) -> float:
        """For the real episodes that end a run on an ordinary env."""
        return _REAL_SHARE * allowance(self.trainings.view_effort)

    def notes(self) -> list[str]:
        """What the upper bound means, and what was chosen for the user."""
        plain = self.plain
        notes = [f"Terms: {plain.rights}."] * plain.rights.several
        if plain.replayed:
            return [*plain.replayed.notes, *notes]
        if not plain.episodic:
            return notes if plain.problem.reward_is_seen else [*notes, INFORMED]
        return [*plain.episodic.notes, *(f"{note} {_EACH_USE}" for note in notes)]

    def clock_notes(self) -> list[str]:
        """Ask once the work is done. A run with a time limit has a note of its own."""
        return [] if self._is_timed else self.plain.pace.notes(self.name)

    def late_doubts(self) -> list[str]:
        if self.plain.replayed:
            return self.plain.replayed.doubts
        own = self.plain.episodic.late_doubts() if self.plain.episodic else self.doubts
        tails = self.trainings.tails()
        ignores_stops = tails.matter and upper_only_for(self.plain.problem)
        return [*own, *tails.warnings, *[_RARE_IN_A_STOP] * bool(ignores_stops)]

    def record(self, board: Scoreboard, *doubts: str) -> Run:
        """Ends the run. Take the board's scores after this, for their real values."""
        messages = board.confront(self.real_seconds)
        messages += [*self.late_doubts(), *board.warnings(), *doubts]
        for message in messages:
            warnings.warn(message, StopEnvWarning, stacklevel=5)
        return Run(
            env=self.name,
            params=parameters.jsonable(self._params),
            seed=self.seed.root,
            effort=self.effort,
            paths=board.paths,
            inner=board.inner,
            seconds=time.perf_counter() - self._start,
            known=known_value(self._id, self._params),
            warnings=messages,
            notes=[
                *board.notes(),
                *self.notes(),
                *board.tails.notes,
                *self.clock_notes(),
                *[_STAYS] * self._stays,
            ],
        )
