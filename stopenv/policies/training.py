"""What an agent is given to learn from, and the record of what it used."""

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
    from stopenv.information.summary import Summary
    from stopenv.longrun.rough_rule import RoughRule
    from stopenv.sampling.importance.plan import SamplingPlan

Choice = TypeVar("Choice")

_SAMPLE_ENTRIES = 60_000_000  # the numbers that an affordable sample may hold
_CHUNK = 8_192  # the most paths that are drawn in one piece of work
_SAMPLE_SHARE = 0.4  # the share of the effort's time that an affordable sample may take
_FEWEST_PATHS = 20  # time and memory never cut a sample below this


@dataclass
class Training:
    """A problem, streams that evaluation never uses, and how much work to spend.

    `steps` is the budget of simulator steps, or None. `curve` collects (steps, mean reward)
    from agents that learn gradually. `simulator`, `seed` and `workers` are for the parts of the
    toolkit.
    """

    simulator: Simulator
    seed: Seed
    effort: Effort
    steps: int | None
    workers: Workers
    curve: list[tuple[int, float]] = field(default_factory=list)
    _sampling: Callable[[], Any] = lambda: None  # how to sample the problem's rare events
    _expansions: dict[Any, Any] = field(default_factory=dict)  # those fitted on this seed so far
    _rough: "RoughRule | None" = None  # that the search for its prices has left

    @property
    def problem(self) -> Problem:
        return self.simulator.stated

    @property
    def horizon(self) -> int:
        return self.simulator.horizon

    def rng(self, *names: object) -> np.random.Generator:
        """A generator; different names give independent ones."""
        return self.seed.rng(*names)

    def by_effort(self, low: Choice, medium: Choice, high: Choice) -> Choice:
        return {"low": low, "medium": medium, "high": high}[self.effort]

    def affordable(self, paths: int) -> int:
        """`paths`, or as many as memory, the simulator's speed and the budget of steps allow."""
        dates, process = self.horizon + 1, self.simulator
        seconds = _SAMPLE_SHARE * efforts.allowance(self.effort)
        by_time = int(seconds / (dates * efforts.costs(process)[0]))
        by_memory = _SAMPLE_ENTRIES // self._entries
        return self.within_budget(
            min(paths, max(min(by_time, by_memory), _FEWEST_PATHS)), self.horizon
        )

    def within_budget(self, paths: int, steps_per_path: int) -> int:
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
        """The observations of whole paths, shape (horizon + 1, paths, observation size).

        Another `name` gives independent paths. With several stops, no right is used on them.
        Recorded episodes come in turn, and again once all have come.
        """
        return self.sample_with_mask(paths, name)[0]

    def sample_with_mask(self, paths: int, name: str = "paths") -> tuple[Array, Array]:
        """What `sample` gives, and where a stop is allowed: booleans, shape (horizon + 1, paths).

        A recorded episode that has ended keeps its last reward, and may stop only at the horizon.
        """
        rollouts = self.rollouts(paths, name)
        return rollouts.observations, rollouts.allowed

    def rollouts(self, paths: int, name: str = "paths") -> Rollouts:
        """What `sample_with_mask` gives, with the running rewards and the discounts."""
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
        # Only a slow simulator's paths cost more to make than to send.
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
        """The numbers that one of the `rollouts` holds."""
        process, graph = self.simulator, self.simulator.graph
        own = graph.columns + 2 * graph.carries + 2 * (graph.rows - 1)
        return (self.horizon + 1) * (process.observation_size + own)


def sizes_for(training: Training) -> Sizes:
    """The sample sizes that the effort gives the fitted expansion on this problem."""
    return efforts.plan(training.simulator, training.effort)


def checked_steps(steps: int | None) -> int | None:
    return None if steps is None else limits.whole("steps", steps, 1, limits.STEPS)


class Trainings:
    """The trainings of one problem. Those of one `repeat` share their streams and their summary."""

    def __init__(self, plain: Simulator, seed: Seed, effort: Effort, workers: Workers) -> None:
        self._plain, self._seed, self.effort = plain, seed, efforts.checked_effort(effort)
        self.information_effort = self.effort
        self.workers = workers_for(plain, workers, self.effort)
        self.found_sampling: SamplingPlan | None = None
        self._rough: RoughRule | None = None
        self._shared: dict[int, tuple[Simulator, dict[Any, Any]]] = {}

    def sampling(self) -> "SamplingPlan":
        """One plan for every training, and for the paths that score them."""
        from stopenv.sampling.importance.search import find_sampling_plan

        if self.found_sampling is None:
            sizes = efforts.plan(self._plain, self.information_effort)
            self.found_sampling = find_sampling_plan(
                self._plain, sizes, self._seed.child("tails"), self.workers
            )
        return self.found_sampling

    def settle(self, limit: Limit | None = None, like: Simulator | None = None) -> Simulator:
        """The plain process that all train on, with its window and its prices if it needs them.

        The window of a process that is much `like` it is taken as it is, and its prices too.
        """
        plain = self._plain
        if limit:
            plain.require_one_stop("A limit")
            plain.discount_until(0)  # or it is too late to say that it cannot be priced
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
        if process.horizon != plain.horizon:  # a plan is for so many dates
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
            None if repeat and process.view else self._rough,  # it is of one summary's inputs
        )


@dataclass(frozen=True)
class Fitting:
    """The problem that an agent was fitted to, and what the training used."""

    process: Simulator
    summary: "Summary | None"  # where the problem's reward is not seen
    seed: int
    seconds: float = 0.0
    steps: int = 0
    curve: list[tuple[int, float]] = field(default_factory=list)
    # For recorded episodes, these say how the table was read and which episodes were trained on.
    layout: dict[str, Any] | None = None
    sketch: list[str] = field(default_factory=list)

    def require_same_shape(self, name: str, other: Simulator) -> None:
        require_same_shape(name, self.process.shape, str(self.process.graph), other)


def require_same_shape(
    name: str, fitted: tuple[int | None, int], terms: str, process: Simulator
) -> None:
    """Refuse a process unlike the one that an agent was made for.

    `fitted` is that one's horizon and observation size, and `terms` describes its graph.
    """
    if terms != str(process.graph):
        raise StopEnvError(
            f"{name} was fitted to a problem with {terms}, but {process.name} has "
            f"{process.graph}. Use the same terms, or fit it again."
        )
    if fitted not in (
        process.shape,
        (process.last_date, process.shape[1] - process.plain.optional_columns),
    ):
        raise StopEnvError(
            f"{name} was fitted to a problem with horizon {fitted[0]} and observations of size "
            f"{fitted[1]}, but {process.name} has horizon {process.last_date} and size "
            f"{process.shape[1]}. Use the same parameters, or fit it again."
        )
