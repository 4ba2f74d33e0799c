"""The set-up that `solve`, `compare`, `expand` and a benchmark's cells share."""

import copy
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.budget.effort import (
    Effort,
    allowance,
    checked_effort,
    path_costs,
    plan,
    settle_costs,
)
from stopenv.core.budget.pace import PATIENCE
from stopenv.core.budget.sizes import Sizes
from stopenv.core.budget.time_limit import REAL_EPISODES, SEARCH
from stopenv.core.process import Costs
from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvWarning
from stopenv.expansion.fitted.fitting import Expansion, fit_expansion, fitted_once
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.harness import scope
from stopenv.harness.bracket import FittedBracket
from stopenv.harness.checks.conformance import require_conformance
from stopenv.harness.evaluator import Evaluator
from stopenv.harness.results.scores import Run
from stopenv.plugins import blame, parameters
from stopenv.plugins.known_values import known_value
from stopenv.policies.lineup import make_agent
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Training, Trainings
from stopenv.problems.measures import Measures, limit_of, measures_of
from stopenv.problems.several import identity
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, progress
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.by_group import ByGroup
from stopenv.sampling.importance.plan import SamplingPlan

# Each agent's real episodes get a share of the effort's time, or of a time limit if that is less.
_REAL_SHARE, _REAL_LIMIT_SHARE = 0.05, 0.02
_SEARCH_SHARE = 0.25  # the share of the time left that the shortest search for rare events may take
_UNSEARCHED = (
    "There was no search for rare events, so both bounds leave out any that the paths never met."
)
_RAN_LOCALLY = (
    "This problem cannot be split among processes, so it ran on this machine and not on the "
    "cluster."
)


class Experiment:
    """One checked problem with its seed and its effort, on which agents are trained and scored.

    `plain` is the problem's own simulator, and `process` is that problem as agents see it.
    """

    @blame.hinting()
    def __init__(
        self,
        env: EnvLike,
        seed: int,
        effort: Effort,
        paths: int | None,
        workers: Workers,
        costs: Costs | None = None,
        is_timed: bool = False,
        measures: Measures | None = None,
        at_most: Mapping[str, float] | None = None,
        like: Simulator | None = None,
    ) -> None:
        """Check the problem, and find any window and prices that it needs.

        `costs` are those of an earlier experiment, and `is_timed` says that there is a time limit.
        Given `like`, the simulator of a similar problem, its window and prices are reused.
        """
        self._start = time.perf_counter()
        self.seed = Seed.of(seed)
        paths = None if paths is None else limits.whole("paths", paths, 2, limits.PATHS)
        self.plain = Simulator(as_problem(env))
        self.effort, self._is_timed = checked_effort(effort), is_timed
        self.plain.costs = costs or settle_costs(self.plain, effort, 0 if is_timed else PATIENCE)
        self._id, self._params = identity(self.plain.stated)
        self.name = self._id or self.plain.name
        self.warnings = require_conformance(self.plain)
        self.trainings = Trainings(self.plain, self.seed, effort, workers)
        self.measures = measures_of(self.plain, measures, at_most)
        self._measuring = measures, at_most
        self.plain = self.trainings.settle(limit_of(self.measures, at_most), like)
        self.workers = self.trainings.workers
        self._ran_locally = workers.scheduler is not None and not self.workers.pool
        # A fit is made for the planned evaluation, so asking for more paths does not change it.
        self.planned = self.sizes = plan(self.plain, self.effort)
        self._adds_episodes = paths is None
        if paths is not None:
            paths = (
                min(paths, self.sizes.evaluation_paths) if self.plain.workload.episodes else paths
            )
            self.sizes = replace(self.sizes, evaluation_paths=paths)

    def prepare_within_limit(self) -> None:
        """Do the work that precedes any fit, so that the budget plans with the time then left.

        If the search for rare events is skipped, the env is assumed to be random.
        """
        plain, limit = self.plain, self.plain.pace.limit
        search = SEARCH.seconds(plain.horizon, *path_costs(plain))
        if not (plain.continues and limit.has_room_for(search, _SEARCH_SHARE)):
            notes = (_UNSEARCHED,) * plain.continues
            self.trainings.found_sampling = SamplingPlan(ByGroup(), is_random=True, notes=notes)
            if plain.continues:
                limit.cut_short("the search for rare events")
        self.trainings.new()  # this learns the information state

    def for_another(self, problem: EnvLike, workers: Workers) -> "Experiment":
        """An experiment that takes the same draws, for a problem that differs a little."""
        shared = self.seed.root, self.effort, None, workers, self.plain.costs
        other = Experiment(problem, *shared, like=self.plain)
        other.trainings.found_sampling = self.trainings.sampling()
        other.trainings.information_effort = self.trainings.information_effort
        return other

    @property
    def process(self) -> Simulator:
        """The problem as agents see it."""
        return self.trainings.new().simulator

    def admit(self, runner: AgentRunner) -> None:
        """Refuse, before any training, an agent that cannot play this problem."""
        name = runner.name
        runner.admit_to(self.plain)
        if not runner.is_ready:
            return
        runner.fitting.require_same_shape(name, self.plain)
        spec = runner.fitting.summary and runner.fitting.summary.env_spec
        self.plain.admit(name, runner.fitting.sketch, spec["stops"] if spec else None)

    def prepare(self, runner: AgentRunner, steps: int | None = None, repeat: int = 0) -> None:
        """Train the agent, unless it comes fitted."""
        if runner.is_ready:
            return
        for fold, episodes in self._folds if runner.agent.needs_fitting else ():
            fold.prepare(stand_in := AgentRunner(copy.deepcopy(runner.agent)), steps, repeat)
            runner.stand_ins.append((stand_in, episodes))
        runner.train(self.trainings.new(steps, repeat))

    @cached_property
    def _folds(self) -> list[tuple["Experiment", Array]]:
        """An experiment for each fold of a log, and the episodes that it holds out."""
        shared = self.seed.root, self.effort, None, self.workers, self.plain.costs
        return [
            (Experiment(fold, *shared, False, *self._measuring), episodes)
            for fold, episodes in progress.track(self.plain.folds(), "Folds")
        ]

    def martingale(self) -> Martingale | None:
        """The martingale of the upper bound. It depends on the seed and effort, not on agents."""
        if not self.plain.continues:
            return None
        return fitted_once(self.trainings.new(), self.planned).martingale

    def evaluator(self, agents: dict[str, AgentRunner]) -> Evaluator:
        """An evaluator that scores the `agents` against that martingale."""
        martingale = self.martingale()
        return Evaluator(
            agents,
            self.process,
            self.trainings.sampling(),
            martingale,
            self.sizes.evaluation_inner,
            self.seed,
            self.workers,
            self._adds_episodes,
            self.measures,
        )

    def bracket(
        self, sizes: Sizes, names: Sequence[object] = (), deadline: Deadline = NEVER
    ) -> FittedBracket:
        """The fitted policy, ready to be scored against its own martingale.

        The fit may trade paths for inner samples, unless the user chose either.
        """
        runner, expansion = self._fitted(sizes, deadline)
        for fold, episodes in self._folds:
            own = replace(sizes, paths=fold.planned.paths)
            runner.stand_ins.append((fold._fitted(own, deadline)[0], episodes))
        paths, inner = sizes.scoring(expansion.slowdown, expansion.noisy)
        if self.sizes is not self.planned:
            paths, inner = self.sizes.evaluation_paths, self.sizes.evaluation_inner
        bracket = FittedBracket(
            {"expansion": runner},
            self.process,
            self.trainings.sampling(),
            expansion.martingale,
            inner,
            self.seed.child(*names),
            self.workers,
            self._adds_episodes,
            self.measures,
        )
        bracket.sizes, bracket.planned_paths = sizes, paths
        return bracket

    def _fitted(self, sizes: Sizes, deadline: Deadline) -> tuple[AgentRunner, Expansion]:
        runner, fitted = AgentRunner(make_agent("expansion")), []

        def learn(training: Training) -> None:
            """Fit the policy here, and hand it to the agent as if it came from a file."""
            fitted.append(fit_expansion(training, sizes, deadline=deadline))
            runner.agent.restore(fitted[0].rule.export())

        runner.train(self.trainings.new(), learn)
        return runner, fitted[0]

    def lattice(self) -> tuple[int, bool]:
        """The number of a step's quasi-random draws, and whether a spherical rule suits them."""
        return self.trainings.sampling().even_draws, self.trainings.sampling().smooth

    @property
    def real_seconds(self) -> float:
        """The time for each agent's real episodes, which end a run on an ordinary env."""
        planned, plain = _REAL_SHARE * allowance(self.trainings.information_effort), self.plain
        if not (limit := plain.pace.limit) or not (real := plain.real_episodes(False, False)):
            return planned
        # `real_value` turns seconds into steps at the cost of the run's own paths. Those are far
        # quicker than real episodes if the env was tabulated, so the share is scaled down.
        counted = path_costs(plain)[0] + (plain.horizon + 1) * real.decision_seconds
        share = _REAL_LIMIT_SHARE * counted / max(limit.episode_seconds, counted)
        return min(planned, share * limit.seconds)

    @property
    def closing_seconds(self) -> float:
        """The part of a time limit to keep for those episodes. An env played live needs none."""
        if not (limit := self.plain.pace.limit) or self.plain.upper_kind is None:
            return 0.0
        return max(_REAL_LIMIT_SHARE * limit.seconds, REAL_EPISODES * limit.episode_seconds)

    def notes(self) -> list[str]:
        return [*scope.notes(self.plain), *self.plain.notes()]

    def clock_notes(self) -> list[str]:
        """A note if the clock set a sample size, which is known only once the work is done.

        A run with a time limit has a note of its own.
        """
        return [] if self._is_timed else self.plain.pace.notes(self.name)

    def late_warnings(self) -> list[str]:
        sampling = self.trainings.sampling()
        return [*self.warnings, *self.plain.warnings(sampling.has_rare_events), *sampling.warnings]

    def record(self, evaluator: Evaluator, *others: str) -> Run:
        """End the run: play any real episodes, issue the warnings, and describe what was run.

        The evaluator's scores have their `real_value` only after this.
        """
        messages = evaluator.check_against_real_episodes(self.real_seconds)
        graph, is_cut = self.plain.graph, bool(self.plain.upper_only_for)
        late, forced = scope.about_late_episodes(graph, is_cut, evaluator.late_shares())
        messages += [*self.late_warnings(), *evaluator.warnings(), *forced, *others]
        for message in messages:  # the stack level is that of the user's call of solve or compare
            warnings.warn(message, StopEnvWarning, stacklevel=5)
        return Run(
            env=self.name,
            params=parameters.jsonable(self._params),
            seed=self.seed.root,
            effort=self.effort,
            paths=evaluator.paths,
            episodes=evaluator.episodes,
            inner=evaluator.inner,
            seconds=time.perf_counter() - self._start,
            known=None if self.plain.prices.limit else known_value(self._id, self._params),
            warnings=messages,
            notes=[
                *evaluator.notes(),
                *self.notes(),
                *late,
                *evaluator.sampling.notes,
                *self.clock_notes(),
                *[_RAN_LOCALLY] * self._ran_locally,
            ],
        )
