"""`Training`, which an agent learns from, and the factory of a run's trainings."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from stopenv.core.budget import effort as efforts
from stopenv.core.budget.chunks import chunks, is_slow, workers_for
from stopenv.core.budget.effort import Effort
from stopenv.core.budget.sizes import Sizes
from stopenv.core.prices import Limit
from stopenv.errors import StopEnvError
from stopenv.policies.rollouts import Rollouts, sampled
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers, spans

if TYPE_CHECKING:
    from stopenv.longrun.rough_rule import RoughRule
    from stopenv.sampling.importance.plan import SamplingPlan

Choice = TypeVar("Choice")

_SAMPLE_ENTRIES = 60_000_000  # the numbers that an affordable sample may hold
_CHUNK = 8_192  # the most paths that are drawn in one piece of work
_SAMPLE_SHARE = 0.4  # the share of the effort's time that an affordable sample may take
_FEWEST_PATHS = 20  # time and memory never cut a sample below this


@dataclass
class Training:
    """What `Agent.learn` is given: training paths, random numbers, and the limits on its work.

    Its random streams are independent of those that score the agent. Only the simulator steps that
    are taken through it are counted as the agent's.

    Attributes
    ----------
    problem : Problem
        The problem to learn.
    horizon : int
        The last date. For a problem with no horizon, it is the last date of the window that agents
        train on.
    effort : {"low", "medium", "high"}
        How much work the user asked for.
    steps : int or None
        The budget of simulator steps, if there is one. Size samples with `affordable` or
        `within_budget` to keep within it.
    curve : list of (int, float)
        The learning curve for the report. An agent that learns gradually may append pairs of its
        steps so far and its mean reward.
    simulator : Simulator
        The problem's simulator, to pass to the parts of the toolkit.
    seed : Seed
        The root of the random streams, for the parts of the toolkit. Use `rng` to get a generator.
    workers : Workers
        The run's threads and processes, to pass to the parts of the toolkit.

    Examples
    --------
    >>> class Peek(stopenv.Agent):
    ...     def learn(self, training):
    ...         paths = training.affordable(training.by_effort(100, 1_000, 10_000))
    ...         print(training.horizon, training.sample(paths).shape)
    ...
    ...     def stops(self, t, observations):
    ...         return observations[:, 1] > 0.5
    >>> agent = Peek().fit(stopenv.make("Offers-v0", draws=5), effort="low")
    4 (5, 100, 3)
    """

    simulator: Simulator
    seed: Seed
    effort: Effort
    steps: int | None
    workers: Workers
    curve: list[tuple[int, float]] = field(default_factory=list)
    _sampling: Callable[[], Any] = lambda: None  # returns the plan for sampling rare events
    _expansions: dict[Any, Any] = field(default_factory=dict)  # a cache of the fits on this seed
    _rough: "RoughRule | None" = None  # the rule that the search for prices ended with

    @property
    def problem(self) -> Problem:
        return self.simulator.stated

    @property
    def horizon(self) -> int:
        return self.simulator.horizon

    def rng(self, *names: object) -> np.random.Generator:
        """Return a random generator that the scoring never uses.

        Parameters
        ----------
        *names : object
            Labels for the stream, such as strings and integers. The same labels give the same draws
            again, and different labels give independent ones.

        Returns
        -------
        numpy.random.Generator
            A new generator at the start of that stream.
        """
        return self.seed.rng(*names)

    def by_effort(self, low: Choice, medium: Choice, high: Choice) -> Choice:
        """Choose one of three values by the effort.

        Parameters
        ----------
        low : object
            The value for `effort="low"`.
        medium : object
            The value for `effort="medium"`.
        high : object
            The value for `effort="high"`.

        Returns
        -------
        object
            The value for this training's effort.
        """
        return {"low": low, "medium": medium, "high": high}[self.effort]

    def affordable(self, paths: int) -> int:
        """Reduce a number of paths to what memory, the effort's time and the budget allow.

        Parameters
        ----------
        paths : int
            The number of whole paths that the agent would like.

        Returns
        -------
        int
            The number to sample, which is at most `paths`.

        Raises
        ------
        StopEnvError
            If what is left of the budget of steps is too little for two paths.
        """
        dates, process = self.horizon + 1, self.simulator
        seconds = _SAMPLE_SHARE * efforts.allowance(self.effort)
        by_time = int(seconds / (dates * efforts.costs(process)[0]))
        by_memory = _SAMPLE_ENTRIES // self._entries
        return self.within_budget(
            min(paths, max(min(by_time, by_memory), _FEWEST_PATHS)), self.horizon
        )

    def within_budget(self, paths: int, steps_per_path: int) -> int:
        """Reduce a number of paths to what is left of the budget of steps.

        Unlike `affordable`, this ignores time and memory, so it suits a number that the user chose.

        Parameters
        ----------
        paths : int
            The number of paths that the agent would like.
        steps_per_path : int
            The simulator steps that each will take. A plain path takes `horizon` steps.

        Returns
        -------
        int
            The number to sample, which is at most `paths`. For a log, it is also at most the number
            of training episodes.

        Raises
        ------
        StopEnvError
            If what is left of the budget is too little for two paths.
        """
        if episodes := self.simulator.workload.episodes:
            paths = min(paths, episodes[0])
        if self.steps is None or not steps_per_path:
            return paths
        left = self.steps - self.simulator.steps
        if left < 2 * steps_per_path:
            raise StopEnvError(
                f"A budget of {self.steps:,} steps is too small: two paths need "
                f"{2 * steps_per_path:,}. Raise the budget."
            )
        return min(paths, left // steps_per_path)

    def sample(self, paths: int, name: str = "paths") -> Array:
        """Simulate whole paths, and return their observations.

        No path stops, and with several stops no right is used. For a log, the training episodes
        come in turn, and repeat once all have come. With running rewards, use `rollouts`.

        Parameters
        ----------
        paths : int
            The number of paths, at least 1. It is not reduced to fit the budget: see `affordable`.
        name : str, default "paths"
            The name of the random stream. Another name gives independent paths.

        Returns
        -------
        ndarray, shape (horizon + 1, paths, size)
            The observations, as `Agent.stops` will get them. Except in a `Switching`, column 1 is
            the reward of stopping.

        Raises
        ------
        StopEnvError
            If `paths` is out of range, or the sample would take more than 2 GB.
        """
        return self.sample_with_mask(paths, name)[0]

    def sample_with_mask(self, paths: int, name: str = "paths") -> tuple[Array, Array]:
        """Simulate whole paths, and return their observations and where they may stop.

        Parameters
        ----------
        paths : int
            The number of paths, as for `sample`.
        name : str, default "paths"
            The name of the random stream, as for `sample`.

        Returns
        -------
        observations : ndarray, shape (horizon + 1, paths, size)
            What `sample` returns.
        allowed : ndarray of bool, shape (horizon + 1, paths)
            Where a stop is allowed, which it always is at the horizon. A recorded episode that has
            ended keeps its last reward, and may stop only at the horizon.

        Raises
        ------
        StopEnvError
            If `paths` is out of range, or the sample would take more than 2 GB.
        """
        rollouts = self.rollouts(paths, name)
        return rollouts.observations, rollouts.allowed

    def rollouts(self, paths: int, name: str = "paths") -> Rollouts:
        """Simulate whole paths, and return them with their running rewards and discounts.

        Parameters
        ----------
        paths : int
            The number of paths, as for `sample`.
        name : str, default "paths"
            The name of the random stream, as for `sample`.

        Returns
        -------
        Rollouts
            The paths of `sample_with_mask`, with all that decisions on them would earn.

        Raises
        ------
        StopEnvError
            If `paths` is out of range, or the sample would take more than 2 GB.
        """
        paths = limits.whole("paths", paths, 1, limits.PATHS)
        process, graph, shape = self.simulator, self.simulator.graph, (self.horizon + 1, paths)
        limits.refuse_to_hold(paths * self._entries, f"{paths:,} paths", "Train on fewer.")
        observations = np.empty((*shape, process.observation_size + graph.columns))
        (allowed, ended), tables = np.empty((2, *shape), bool), []
        nothing = np.broadcast_to(np.array([0.0, 1.0])[:, None, None], (2, *shape))
        carry = nothing.copy() if graph.carries else nothing

        starts = process.plain.training_starts(paths, self.rng("sample", name))
        draw = partial(sampled, process, self.seed.child("sample", name), starts)
        parts = chunks(process, paths, 0, _CHUNK, 2) if is_slow(process) else spans(paths, _CHUNK)
        # Processes pay only for a slow simulator, whose paths cost more to make than to send.
        workers = self.workers
        done = (
            workers.parallel_stream(draw, parts, process)
            if is_slow(process)
            else workers.stream(draw, parts)
        )
        for rows, part in zip(parts, done, strict=True):
            observations[:, rows], allowed[:, rows], ended[:, rows] = part[:3]
            tables.append(part.rewards)
            if part.carry is not None:
                carry[..., rows] = part.carry
        allowed[-1] = True
        rewards = [np.hstack(each) for each in zip(*tables, strict=True)]
        return Rollouts(graph, observations, allowed, ended, carry[0], carry[1], rewards)

    @property
    def _entries(self) -> int:
        """How many numbers one path of `rollouts` holds."""
        process, graph = self.simulator, self.simulator.graph
        own = graph.columns + 2 * graph.carries + 2 * (graph.rows - 1)
        return (self.horizon + 1) * (process.observation_size + own)


def sizes_for(training: Training) -> Sizes:
    """Return the sample sizes that the effort gives the fitted expansion on a problem.

    Parameters
    ----------
    training : Training
        The training, whose problem and effort set the sizes. Its budget of steps is not applied.

    Returns
    -------
    Sizes
        A frozen dataclass for `fit_expansion`, which `dataclasses.replace` can change. It has these
        fields, among others that are internal:

        - `paths`: the number of training paths;
        - `inner`: the number of inner samples of each state;
        - `hinges`: the number of hinge functions in each date's regression;
        - `iterations`: the number of optimisation steps of each regression;
        - `growth`: the seconds that a second, larger fit may take, or 0 for no such fit.
    """
    return efforts.plan(training.simulator, training.effort)


def checked_steps(steps: int | None) -> int | None:
    return None if steps is None else limits.whole("steps", steps, 1, limits.STEPS)


class Trainings:
    """Creates the trainings of one problem.

    Those with the same `repeat` share their random streams and their learned summary.
    """

    def __init__(self, plain: Simulator, seed: Seed, effort: Effort, workers: Workers) -> None:
        self._plain, self._seed, self.effort = plain, seed, efforts.checked_effort(effort)
        self.information_effort = self.effort
        self.workers = workers_for(plain, workers, self.effort)
        self.found_sampling: SamplingPlan | None = None
        self._rough: RoughRule | None = None
        self._shared: dict[int, tuple[Simulator, dict[Any, Any]]] = {}

    def sampling(self) -> "SamplingPlan":
        """Return the one sampling plan that serves every training and the scoring."""
        from stopenv.sampling.importance.search import find_sampling_plan

        if self.found_sampling is None:
            sizes = efforts.plan(self._plain, self.information_effort)
            self.found_sampling = find_sampling_plan(
                self._plain, sizes, self._seed.child("tails"), self.workers
            )
        return self.found_sampling

    def settle(self, limit: Limit | None = None, like: Simulator | None = None) -> Simulator:
        """Fix the problem's window and prices, if it needs them, and return its simulator.

        If a similar simulator `like` is given, its window and prices are reused with no search.
        """
        plain = self._plain
        if limit:
            plain.require_one_stop("A limit")
            plain.discount_until(0)  # raises now if the discount does not suit a limit
        if not (plain.is_endless or plain.prices or limit):
            return plain
        from stopenv.longrun.settling import settled

        training = self.new()
        process = training.simulator.priced(replace(plain.prices, limit=limit))
        if like:
            process = process.priced(like.prices)
            process = process.windowed(like.horizon, like.fading) if like.is_endless else process
        else:
            seed = self._seed.child("settling")
            process, self._rough = settled(
                process, self.sampling(), self.effort, seed, self.workers
            )
        if process.horizon != plain.horizon:  # a sampling plan is tied to its horizon
            self.found_sampling = None
        self._plain, self._shared = process.plain, {0: (process, {})}
        return self._plain

    def new(self, steps: int | None = None, repeat: int = 0) -> Training:
        from stopenv.information.learning import as_agents_see_it

        stream = self._seed.child("training", *([repeat] if repeat else []))
        if repeat not in self._shared:
            self._shared[repeat] = (
                as_agents_see_it(
                    self._plain, self.information_effort, stream, self.workers, self.sampling
                ),
                {},
            )
        process, expansions = self._shared[repeat]
        return Training(
            process.again(),
            stream,
            self.effort,
            steps,
            self.workers,
            [],
            self.sampling,
            expansions,
            None if repeat and process.view else self._rough,  # it fits only the first summary
        )
