"""From an effort to sample sizes, cut down where a problem is long, wide or slow."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from stopenv.errors import unknown
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.runtime import states
from stopenv.runtime.clock import own_seconds
from stopenv.runtime.seeds import Seed

Effort: TypeAlias = Literal["low", "medium", "high"]

# Work relative to the default, and the most processor seconds that a solve may plan for.
_LEVELS = {"low": (1 / 8, 6.0), "medium": (1.0, 32.0), "high": (24.0, 100.0)}
_EPISODIC_SHARE = 0.6  # of the time; the rest learns a view, and plays real episodes
_SEVERAL_SHARE = 0.5  # the rest is for the further regressions, and a pilot
_GROWTH_SECONDS = 24.0  # at the default effort
_RECORDED_ROWS = 4_000_000  # to train on, at the default effort
_LATTICE_DRAWS = 6
_TRAINING_ENTRIES = 160_000_000
_SLOW = 5  # times the formula; far enough that a busy machine does not cross it
_SECONDS_PER_REGRESSION_STEP = 4e-8  # for each path and hinge
_SECONDS_PER_LEADER, _SECONDS_PER_MODE = 1.2e-8, 2e-9
_SECONDS_PER_VIEW = 2e-7  # to remember one state, and estimate its reward


def checked_effort(effort: str) -> Effort:
    if not isinstance(effort, str) or effort not in _LEVELS:
        raise unknown("effort", effort, _LEVELS)
    return effort  # type: ignore[return-value]


@dataclass(frozen=True)
class Sizes:
    """The sample sizes of a fitted expansion and of its evaluation."""

    paths: int
    inner: int
    hinges: int
    iterations: int
    evaluation_paths: int
    evaluation_inner: int
    growth: float = 0.0  # the seconds that a larger fit may take, if the first is found too small
    is_fixed: bool = False  # whether the user chose the hinges

    @classmethod
    def at(cls, scale: float) -> "Sizes":
        """The sizes that take about `scale` times the default work."""

        def power_of_two(value: float) -> int:
            return 2 ** min(max(round(math.log2(value)), 1), 12)

        return cls(
            paths=max(40, round(16_384 * scale**0.55)),
            inner=power_of_two(32 * scale**0.3),
            hinges=min(max(round(16 * scale**0.16), 8), 32),
            iterations=min(max(round(5 * scale**0.16), 3), 10),
            evaluation_paths=max(40, round(16_384 * scale**0.45)),
            evaluation_inner=power_of_two(128 * scale**0.5),
        )

    def with_hinges(self, hinges: int | None) -> "Sizes":
        """A size that the user chose does not grow."""
        return self if hinges is None else replace(self, hinges=hinges, growth=0.0, is_fixed=True)

    def lean(self, draws: int, smooth: bool) -> "Sizes":
        """More hinges on fewer paths, where a step's few `draws` leave the targets little noise."""
        if not (0 < draws <= _LATTICE_DRAWS or smooth) or self.paths < 1_600:
            return self
        inner = min(self.inner, 16) if draws == 1 else self.inner * 2
        inner = max(inner, 4 * draws + 2) * (
            2 if draws > 2 and (self.paths > 10_000 or not smooth) else 1
        )
        return replace(
            self,
            paths=self.paths // (4 if 1 < draws <= _LATTICE_DRAWS else 3),
            inner=inner,
            hinges=min(self.hinges * 7 // 4, 32),
            iterations=self.iterations - 1,
            evaluation_inner=inner * (2 if draws > 2 and self.paths > 5_000 else 1),
        )

    def thinned(self) -> "Sizes":
        """The same work on more paths: continuations cannot average a hidden cause away."""
        inner, later = max(self.inner // 4, 2), max(self.evaluation_inner // 4, 2)
        return replace(
            self,
            paths=self.paths * (self.inner + 2) // (inner + 2),
            inner=inner,
            evaluation_paths=self.evaluation_paths * (self.evaluation_inner + 2) // (later + 2),
            evaluation_inner=later,
        )

    def seconds(self, dates: int, step_seconds: float, reward_seconds: float = 0.0) -> float:
        steps = self.paths * (self.inner + 2) + self.evaluation_paths * (self.evaluation_inner + 2)
        rewards = self.paths * bool(self.inner) + self.evaluation_paths
        regression = self.paths * self.hinges * self.iterations * _SECONDS_PER_REGRESSION_STEP
        return dates * (steps * step_seconds + rewards * reward_seconds + regression)


def scale(effort: Effort) -> float:
    """The work relative to the default."""
    return _LEVELS[effort][0]


def allowance(effort: Effort) -> float:
    """The processor seconds that one piece of work may plan for."""
    return _LEVELS[effort][1]


def plan(simulator: Simulator, effort: Effort, most: float = math.inf) -> Sizes:
    """The sizes of an effort, at a scale up to `most`, cut down to fit in time and memory."""
    scale, dates = min(most, _LEVELS[effort][0]), simulator.horizon + 1
    seconds = allowance(effort) * (_EPISODIC_SHARE if simulator.episodic else 1)
    seconds *= _SEVERAL_SHARE if simulator.rights.modes > 1 else 1
    most_paths = most_training_paths(simulator)
    if replayed := simulator.replayed:
        n = min(len(replayed.trained), int(_RECORDED_ROWS * scale**0.7 / dates), most_paths // 2)
        return Sizes(max(n, 2), 0, Sizes.at(scale).hinges, 5, len(replayed.scored), 0)
    if not simulator.continues:  # all the work goes into paths, and only scoring needs rewards
        sizes, (step, reward) = Sizes.at(scale), costs(simulator)
        paths = min(4 * sizes.paths, 0.4 * seconds / (dates * step), most_paths)
        scored = min(4 * sizes.evaluation_paths, 0.6 * seconds / (dates * (step + reward)))
        hinges = Sizes.at(min(scale, (paths / 16_384) ** 2)).hinges
        return Sizes(max(int(paths), 40), 0, hinges, sizes.iterations, max(int(scored), 40), 0)
    growth = _GROWTH_SECONDS * scale * (scale >= 1 and simulator.upper_kind == "observed")
    while True:
        sizes = Sizes.at(scale)
        if simulator.upper_kind == "informed":
            sizes = sizes.thinned()
        left = seconds - sizes.seconds(dates, *valued_costs(simulator))
        if (left >= 0 and sizes.paths <= most_paths) or sizes.paths <= 40:
            # At high effort growth has an allowance of its own.
            return replace(sizes, growth=min(growth, seconds if effort == "high" else max(left, 0)))
        scale *= 0.9


def most_training_paths(simulator: Simulator) -> int:
    return _TRAINING_ENTRIES // ((simulator.horizon + 1) * (simulator.width + 5))


def step_seconds(simulator: Simulator) -> float:
    """The processor time to advance one state and value it."""
    return sum(valued_costs(simulator))


def valued_costs(simulator: Simulator) -> tuple[float, float]:
    """`costs`, with a value for each mode of the rights, on up to three times the hinges."""
    (step, reward), rights = costs(simulator), simulator.rights
    if rights.modes > 1:
        step += min(rights.levels, 3) * _SECONDS_PER_LEADER + rights.modes * _SECONDS_PER_MODE
    return step, reward


def costs(simulator: Simulator) -> tuple[float, float]:
    """The processor time to advance one state, and what finding its true reward adds.

    This is a formula in a state's width and draws, so that a seed fixes the numbers on any machine.
    Only a simulator that is measured to be far slower gets its measured cost, rounded coarsely.
    """
    plain = simulator.plain
    if plain.replayed:
        plain.costs = 5e-8 + 1e-8 * plain.width, 0.0
    if plain.costs is None and plain.episodic:
        plain.costs = plain.episodic.costs()
    if plain.costs is None:
        # Generic inputs cost more than the step itself: they sort and weigh every coordinate.
        generic = type(plain.problem).features is Problem.features
        measured, draws = _measured(plain)
        by_width = 30e-9 + (12e-9 if generic else 6e-9) * max(plain.width, draws)
        nominal = plain.traits.step_seconds or by_width
        slowdown = measured / nominal
        step = nominal * (2 ** round(math.log2(slowdown)) if slowdown > _SLOW else 1)
        plain.costs = step + (0 if plain.problem.reward_is_seen else _SECONDS_PER_VIEW), 0.0
    return plain.costs


def _measured(simulator: Simulator) -> tuple[float, int]:
    """Seconds and draws per state, from batches that grow until their size shows in their time."""
    if not simulator.horizon:
        return 0.0, 0
    from stopenv.problems.sampling.siblings import SiblingGenerator

    rng, n, before = Seed(0).rng("timing"), 4, math.inf
    probe = Simulator(simulator.problem)  # timing must not count as training
    while True:
        parents, times = probe.initial(n // 4, rng), []
        for _ in range(3):  # the least leaves out a first call's imports and compilation
            state = states.tile(parents, 4, probe.column_major)
            spread = SiblingGenerator(rng, n // 4, 4, probe.column_major)
            start = own_seconds()
            probe.reward(1, probe.consume(0, state, spread))
            times.append(own_seconds() - start)
        least = min(times)
        full = n * max(simulator.width, 2) >= 32_768  # never more rows than a solve's batches
        if full or least > 0.1 or least > max(5e-3, 4 * before):
            return least / n, spread.dimensions_used
        n, before = 8 * n, least
