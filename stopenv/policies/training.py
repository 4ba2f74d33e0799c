"""What an agent is given to learn from, and the record of what it used."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.problems import effort as efforts
from stopenv.problems.effort import Effort, Sizes
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.problems.spreading import chunks, is_slow, workers_for
from stopenv.runtime import limits
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers, spans

if TYPE_CHECKING:
    from stopenv.problems.tails.plan import Tails
    from stopenv.sight.view import View

Choice = TypeVar("Choice")

_SAMPLE_ENTRIES = 60_000_000
_CHUNK = 8_192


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
    _tails: Callable[[], Any] = lambda: None  # how to sample the problem's rare events
    _expansions: dict[Any, Any] = field(default_factory=dict)  # those fitted on this seed so far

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
        dates, simulator = self.horizon + 1, self.simulator
        seconds = 0.4 * efforts.allowance(self.effort)
        by_time = int(seconds / (dates * efforts.costs(simulator)[0]))
        by_memory = _SAMPLE_ENTRIES // (dates * simulator.observation_size)
        return self.within_budget(min(paths, max(min(by_time, by_memory), 20)), self.horizon)

    def within_budget(self, paths: int, steps_per_path: int) -> int:
        if replayed := self.simulator.replayed:
            paths = min(paths, len(replayed.trained))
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
        """The same, and where a stop is allowed: booleans, shape (horizon + 1, paths).

        A recorded episode that has ended keeps its last reward, and may stop only at the horizon.
        """
        paths = limits.whole("paths", paths, 1, limits.PATHS)
        simulator, size = self.simulator, self.simulator.observation_size
        shape = (self.horizon + 1, paths, size + simulator.rights.columns)
        limits.refuse_to_hold(shape[0] * paths * shape[2], f"{paths:,} paths", "Train on fewer.")
        result, allowed = np.empty(shape), np.ones(shape[:2], bool)
        result[..., size:] = simulator.rights.shown(np.empty((1, 0)), simulator.rights.fresh(1))

        replayed = simulator.replayed
        episodes = replayed.sample(paths, self.rng("sample", name)) if replayed else None

        draw = partial(_sampled, simulator, self.seed.child("sample", name), episodes)
        parts = (
            chunks(simulator, paths, 0, _CHUNK, 2) if is_slow(simulator) else spans(paths, _CHUNK)
        )
        # Only a slow simulator's paths cost more to make than to send.
        workers = self.workers
        done = (
            workers.spread_lazily(draw, parts, simulator)
            if is_slow(simulator)
            else workers.stream(draw, parts)
        )
        for rows, part in zip(parts, done, strict=True):
            result[:, rows, :size], allowed[:, rows] = part
        allowed[-1] = True
        return result, allowed


def _sampled(
    simulator: Simulator, seed: Seed, episodes: Array | None, rows: slice
) -> tuple[Array, Array]:
    n, rng = rows.stop - rows.start, seed.rng(rows.start)
    mask = np.ones((simulator.horizon + 1, n), bool)
    if episodes is None:
        return simulator.observations(n, rng, allowed=mask if simulator.restricts else None), mask
    start = simulator.replaying(episodes[rows])
    return simulator.observations(n, rng, ended=mask, start=start), ~mask


def sizes_for(training: Training) -> Sizes:
    """The sample sizes that the effort gives the fitted expansion on this problem."""
    return efforts.plan(training.simulator, training.effort)


def checked_steps(steps: int | None) -> int | None:
    return None if steps is None else limits.whole("steps", steps, 1, limits.STEPS)


class Trainings:
    """The trainings of one problem. Those of one `repeat` share their streams and their view."""

    def __init__(self, plain: Simulator, seed: Seed, effort: Effort, workers: Workers) -> None:
        self._plain, self._seed, self.effort = plain, seed, efforts.checked_effort(effort)
        self.view_effort = self.effort
        self.workers = workers_for(plain, workers, self.effort)
        self.found_tails: Tails | None = None
        self._shared: dict[int, tuple[Simulator, dict[Any, Any]]] = {}

    def tails(self) -> "Tails":
        """One plan for every training, and for the paths that score them."""
        from stopenv.problems.tails.search import find_tails

        if self.found_tails is None:
            sizes = efforts.plan(self._plain, self.view_effort)
            self.found_tails = find_tails(
                self._plain, sizes, self._seed.child("tails"), self.workers
            )
        return self.found_tails

    def new(self, steps: int | None = None, repeat: int = 0) -> Training:
        from stopenv.sight.learning import seen_through_view

        stream = self._seed.child("training", *([repeat] if repeat else []))
        if repeat not in self._shared:
            self._shared[repeat] = (
                seen_through_view(self._plain, self.view_effort, stream, self.workers, self.tails),
                {},
            )
        simulator, expansions = self._shared[repeat]
        return Training(
            simulator.again(), stream, self.effort, steps, self.workers, [], self.tails, expansions
        )


@dataclass(frozen=True)
class Fitting:
    """The problem that an agent was fitted to, and what the training used."""

    simulator: Simulator
    view: "View | None"  # where the problem's reward is not seen
    seed: int
    seconds: float = 0.0
    steps: int = 0
    curve: list[tuple[int, float]] = field(default_factory=list)
    # Of recorded episodes: how their table was read, and marks of those that it learned from.
    layout: dict[str, Any] | None = None
    sketch: list[str] = field(default_factory=list)

    def require_same_shape(self, name: str, other: Simulator) -> None:
        require_same_shape(name, self.simulator.shape, str(self.simulator.rights), other)


def require_same_shape(
    name: str, fitted: tuple[int, int], terms: str, simulator: Simulator
) -> None:
    """`fitted` is the horizon and the observation size that an agent was made for."""
    if terms != str(simulator.rights):
        raise StopEnvError(
            f"{name} was fitted to a problem with {terms}, but {simulator.name} has "
            f"{simulator.rights}. Use the same terms, or fit it again."
        )
    if fitted != simulator.shape:
        raise StopEnvError(
            f"{name} was fitted to a problem with horizon {fitted[0]} and observations of size "
            f"{fitted[1]}, but {simulator.name} has horizon {simulator.horizon} and size "
            f"{simulator.shape[1]}. Use the same parameters, or fit it again."
        )
