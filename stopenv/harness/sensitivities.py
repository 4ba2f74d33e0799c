"""Derivatives of the value, by differences between solves on common random numbers.

Each moved problem gets a fit of its own. The first fit would be the cheaper control, but it knows
only the states that its own paths visit, and none at all beside a fixed start.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stopenv.environments.varying import Blueprint, Parameter
from stopenv.errors import StopEnvError
from stopenv.harness.arena import Arena
from stopenv.harness.results.solution import SECOND
from stopenv.harness.scoreboard import Scoreboard
from stopenv.harness.solving import fitted_board
from stopenv.harness.steps import Ruler, Step, require_movable
from stopenv.problems.effort import Sizes
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.runtime import progress
from stopenv.runtime.estimates import Estimate, Tally, few_paths_warning, total
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

_SPOTS = ("spot", "s0", "s_0", "spot_price")  # whose second derivative comes unasked
_MOST_ENTRIES = 12  # of a list, that are moved one by one
_FEWEST_PATHS, _MOST_PATHS, _RULER_PATHS = 200, 2**20, 1_000
_SHIFTS = (0.01, 0.25)  # the least and the most deviations by which a step shifts the law
_WIDER = 1.6  # for a second difference, whose weights are larger
_BENT = 0.2  # of the mean slope, by which the slopes on two sides may differ from it


class Request(NamedTuple):
    parameter: Parameter
    second: bool
    sum_of: str | None  # the list of which it is an entry, if that was asked for


def requests(plain: Simulator, names: Iterable[str] | str | None) -> list[Request]:
    """Checked before any work is done."""
    given = [*names] if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    texts = [name for name in given if isinstance(name, str)]
    if names is not None and len(texts) < len(given):
        raise StopEnvError(f"sensitivities must be a list of parameters' names; got {names!r:.60}.")
    found: dict[str, Request] = {}
    for name in texts:
        whole = Blueprint(plain.stated).parameter(name.removesuffix(SECOND))
        require_movable(plain, whole)
        second = name.endswith(SECOND) or whole.base.lower() in _SPOTS
        entries = list(whole.entries()) if whole.values.size <= 2 * _MOST_ENTRIES else []
        for entry in entries if 0 < len(entries) <= _MOST_ENTRIES else [whole]:
            before = found.get(entry.name, Request(entry, False, None))
            listed = whole.name if len(whole.index) < len(entry.index) else before.sum_of
            found[entry.name] = Request(entry, second or before.second, listed)
    return list(found.values())


class _Scored(NamedTuple):
    values: Array  # the policy's `Z - M` on each path
    gap: float


class _Difference(NamedTuple):
    samples: Array
    doubt: float  # the variance from the step, and from where in its bracket each optimum lies

    def estimate(self) -> Estimate:
        return total([self.tally().estimate(), Estimate(0.0, math.sqrt(self.doubt))])

    def tally(self) -> Tally:
        (tally := Tally()).add(self.samples)
        return tally


@dataclass
class Sensitivities:
    """`board` is that of the solve, and `sizes` those of its fit."""

    arena: Arena
    board: Scoreboard
    sizes: Sizes
    workers: Workers
    estimates: dict[str, Estimate] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def find(self, wanted: list[Request]) -> None:
        arena, centre, steps = self.arena, self._scored(self.arena, self.board), []
        paths = min(max(self.board.paths // 8, 24), _RULER_PATHS)
        ruler = Ruler(arena.plain, self.board.tails, paths, arena.seed.child("steps"))
        sums: dict[str, _Difference] = {}
        for parameter, second, sum_of in progress.track(wanted, "Sensitivities"):
            step = ruler.step(parameter, *self._shifts(second))
            name, offsets = parameter.name, step.offsets
            points = [centre, *(self._solved(parameter.moved(offset)) for offset in offsets)]
            # The weights of a parabola through the three points.
            weights = np.linalg.inv(np.vander([0, *offsets], increasing=True))
            slope, bend = (_combined(w, points) for w in (weights[1], 2 * weights[2]))
            slope = slope._replace(doubt=slope.doubt + _step_error(slope, bend, step) ** 2)
            self.estimates[name] = slope.estimate()
            if second:
                self.estimates[name + SECOND] = bend.estimate()
            if sum_of:
                before = sums.get(sum_of, _Difference(0 * slope.samples, 0.0))
                sums[sum_of] = _Difference(before[0] + slope.samples, before.doubt + slope.doubt)
            steps.append(f"{name} by {offsets[0]:+.2g} and {offsets[1]:+.2g}")
            self._examine(parameter, slope, bend.estimate(), step)
        self.estimates |= {name: whole.estimate() for name, whole in sums.items()}
        is_tight = arena.plain.upper_kind == "observed"
        what = "optimum" if is_tight else "fitted policy's value"
        self.notes.append(
            f"The bracket does not cover the sensitivities. They are differences of the {what}, "
            f"on moving {'; '.join(steps)}."
            + " Their ± leaves out the noise of training, so try another seed."
            * (not is_tight)
        )

    def _shifts(self, second: bool) -> list[float]:
        """Where the error of the step is about the noise divided by it; and where paths jump."""
        board = self.board
        gap = max(board.gap(), 0) if board.simulator.upper_kind == "observed" else 0
        precision = (board.scores()[0].value.stderr + gap) / (board.unseen() or 1)
        precisions = np.array(
            [precision, max(precision, (board.paths * (board.inner + 1)) ** -0.5)]
        )
        shifts = _WIDER * precisions**0.25 if second else precisions ** (1 / 3)
        return np.clip(shifts, *_SHIFTS).tolist()

    def _solved(self, problem: Problem) -> _Scored:
        with Workers(self.workers.jobs, self.workers.scheduler) as workers:
            arena = self.arena.for_another(problem, workers)
            return self._scored(arena, fitted_board(arena, self.sizes)[0])

    def _scored(self, arena: Arena, fitted: Scoreboard) -> _Scored:
        """On the same fresh draws for every problem. Half the paths keep within twice the time."""
        martingale, own = fitted.martingale, self.board.martingale
        if martingale and own:
            martingale = martingale.with_last(own.features.last)
        board = arena.board(fitted.agents, martingale, self.board.inner, "sensitivities")
        paths = max(self.board.paths // 2, min(self.board.paths, _FEWEST_PATHS))
        values: list[Array] = []
        board.run(min(paths, _MOST_PATHS), values=values)
        is_tight = arena.plain.upper_kind == "observed"
        return _Scored(np.concatenate(values), board.gap() if is_tight else 0.0)

    def _examine(
        self, parameter: Parameter, slope: _Difference, bend: Estimate, moved: Step
    ) -> None:
        name, mean, step = parameter.name, slope.estimate().mean, abs(moved.offsets[0])
        if not parameter.is_argument:
            self.notes.append(
                f"{parameter.base} is an attribute and not an argument, so only what reads the "
                "attribute moves with it."
            )
        if not moved.shift and not slope.samples.any():
            self.doubts.append(f"Moving {name} changed no path. The problem may not read it.")
        elif (abs(bend.mean) - 4 * bend.stderr) * step / 2 > _BENT * abs(mean) > 0:
            below, above = (mean + side * bend.mean * step / 2 for side in (-1, 1))
            self.doubts.append(
                f"The value bends sharply, or jumps, near this {name}: its slope goes from "
                f"{below:.3g} to {above:.3g} within the step."
            )
        else:
            self.doubts += [f"For {name}: {few}" for few in few_paths_warning(slope.tally(), [], 0)]


def _step_error(slope: _Difference, bend: _Difference, step: Step) -> float:
    """Three points give no third derivative. Take an exponential's, or a smoothed jump's."""
    first, second, square = slope.estimate(), bend.estimate(), abs(math.prod(step.offsets))
    curvature = max(abs(second.mean) - 2 * second.stderr, 0)
    third = curvature**2 / (max(abs(first.mean), curvature * math.sqrt(square)) or 1)
    return max(square / 6 * third, step.jumps * step.shift**2 / 4 * abs(first.mean))


def _combined(weights: Array, points: list[_Scored]) -> _Difference:
    """Each optimum is taken to lie anywhere in its bracket, with equal chance."""
    pairs = list(zip(weights.tolist(), points, strict=True))
    return _Difference(
        np.sum([weight * (point.values - points[0].values) for weight, point in pairs], axis=0),
        sum((weight * point.gap) ** 2 / 12 for weight, point in pairs),
    )
