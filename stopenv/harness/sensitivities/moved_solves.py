"""Derivatives of the value, by differences between solves on common random numbers.

Each moved problem gets a fit of its own. Reusing the first fit would be cheaper, but it is accurate
only at the states that its own paths visit. If the start is fixed, those include no other start.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from stopenv.core.budget.deadline import Deadline
from stopenv.environments.varying import Parameter
from stopenv.harness.bracket import FittedBracket
from stopenv.harness.experiment import Experiment
from stopenv.harness.results.solution import SECOND
from stopenv.harness.sensitivities.differences import Difference, Point, Stencil
from stopenv.harness.sensitivities.requests import Request
from stopenv.harness.sensitivities.steps import Step, StepChooser
from stopenv.runtime import progress
from stopenv.runtime.estimates import Estimate, few_paths_warning
from stopenv.runtime.workers import Workers

# The fewest paths of a moved solve, and the most on which a step is measured.
_FEWEST_PATHS, _TRIAL_PATHS = 200, 1_000
_SHIFTS = (0.01, 0.25)  # the least and the most standard deviations by which a step shifts the law
_EXACT_SHIFT = 1e-4  # the shift where nothing is sampled, and the value may have many kinks
_WIDER = 1.6  # widens the step of a second difference, whose weights are larger
# The share of the solve's paths that score a moved problem, and the share of that work that a check
# of the step gets.
_SCORED, _CHECKED = 0.35, 0.25
# The most halvings of a step, and the fewest paths that it must flip if it acts by flipping them.
_HALVINGS, _FEWEST_FLIPS = 6, 10
_VAGUE = 0.05  # a standard error, as a share of the slope, that a longer step may cure
_BENT = 0.2  # a warning is given if the slope on one side differs from the mean by this share
_FEWEST_TRIAL_PATHS, _PATHS_PER_TRIAL_PATH = 24, 8  # a step is measured on a part of the paths
_BEND_ERRORS = 4  # the standard errors that are taken off a second derivative before a warning


@dataclass
class Sensitivities:
    """The derivatives of the value, with their notes and warnings. `bracket` is the solve's own."""

    experiment: Experiment
    bracket: FittedBracket
    workers: Workers
    deadline: Deadline  # no step is refined after this
    estimates: dict[str, Estimate] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def find(self, wanted: list[Request]) -> None:
        steps, sums = [], dict[str, Difference]()
        for request in progress.track(wanted, "Sensitivities"):
            step, stencil = self._best(request)
            name, slope = request.parameter.name, stencil.slope
            self.estimates[name] = slope.estimate()
            if request.second:
                self.estimates[name + SECOND] = stencil.curvature.estimate()
            if whole := request.sum_of:
                before = sums.get(whole, Difference(0 * slope.samples, 0.0))
                sums[whole] = Difference(
                    before.samples + slope.samples, before.extra_variance + slope.extra_variance
                )
            steps.append("{} by {:+.2g} and {:+.2g}".format(name, *stencil.offsets))
            self._add_warnings(request, step, stencil)
        self.estimates |= {name: whole.estimate() for name, whole in sums.items()}
        what = "optimum" if self._is_tight else "fitted policy's value"
        note = (
            "The bracket does not cover the sensitivities. They are finite differences of the "
            f"{what}, found by moving {'; '.join(steps)}."
        )
        if not self._is_tight:
            note += " Their ± leaves out the noise of training; another seed will show its size."
        self.notes.append(note)

    @property
    def _is_tight(self) -> bool:
        """Whether the upper bound can meet the lower one, so that the differences are of optima."""
        return self.experiment.plain.hides_nothing

    @cached_property
    def _centre(self) -> Point:
        return self._point(self.bracket, self._chunks(1.0))

    @cached_property
    def _precision(self) -> float:
        """The solve's standard error plus its gap, in standard deviations."""
        gap = max(self.bracket.gap(), 0) if self._is_tight else 0
        return (self.bracket.scores()[0].value.stderr + gap) / (self.bracket.unseen() or 1)

    @cached_property
    def _chooser(self) -> StepChooser:
        paths = min(
            max(self.bracket.paths // _PATHS_PER_TRIAL_PATH, _FEWEST_TRIAL_PATHS), _TRIAL_PATHS
        )
        return StepChooser(
            self.experiment.plain,
            self.bracket.sampling,
            paths,
            self.experiment.seed.child("steps"),
        )

    def _best(self, request: Request) -> tuple[Step, Stencil]:
        """The step whose slope has the least standard error, and its stencil.

        Noise may drown the tiny step of a tiny parameter, so a longer step may be tried too.
        """
        shifts = self._shifts(request.second)
        step = self._chooser.step(request.parameter, *shifts)
        is_exact = self.experiment.plain.lists_transitions and self._precision < _EXACT_SHIFT**3
        if is_exact and step.is_central:  # from an edge it would make states too rare to be fitted
            step = step.shortened(_EXACT_SHIFT)
        tried = [(step, self._refined(request, step))]
        slope = tried[0][1].slope.estimate()
        is_vague = slope.stderr > _VAGUE * abs(slope.mean) and not self.deadline.has_passed()
        if is_vague and (longer := self._chooser.outwards(request.parameter, step, *shifts)):
            tried.append((longer, self._refined(request, longer)))
        return min(tried, key=lambda pair: pair[1].slope.estimate().stderr)

    def _refined(self, request: Request, step: Step) -> Stencil:
        """The stencil after halving the step while its error shows. Old points become checks."""
        parameter, halvings = request.parameter, _HALVINGS * self._is_tight
        stencil = Stencil(
            {0: self._centre, **{at: self._solved(parameter, at) for at in step.offsets}},
            {at: self._solved(parameter, at, _CHECKED) for at in step.checks[: 1 + request.second]},
            # The least error is that of a smoothed jump or, if one-sided, of an unseen kink.
            max(step.jumps * step.shift**2 / 4, (not step.is_central) * step.shift / 8),
        )
        if step.jumps or not step.is_central:
            flips = step.shift * len(self._centre.values)
            halvings = min(halvings, int(np.log2(max(flips / _FEWEST_FLIPS, 1))))
        while halvings and _is_too_wide(request, stencil) and not self.deadline.has_passed():
            old, halves = stencil.points, [at / 2 for at in (0, *stencil.offsets)]
            new = {at: old.get(at) or self._solved(parameter, at) for at in halves}
            left = {at: point for at, point in old.items() if at not in new}
            stencil, halvings = Stencil(new, left, stencil.least_error / 4), halvings - 1
        return stencil

    def _shifts(self, second: bool) -> tuple[float, float]:
        """The shifts to aim for if paths move smoothly, and if they jump.

        Each makes the error of the step about equal to the noise divided by the step.
        """
        bracket, precision = self.bracket, self._precision
        precisions = np.array(
            [precision, max(precision, (bracket.paths * (bracket.inner + 1)) ** -0.5)]
        )
        shifts = _WIDER * precisions**0.25 if second else precisions ** (1 / 3)
        smooth, jumping = np.clip(shifts, *_SHIFTS).tolist()
        return smooth, jumping

    def _solved(self, parameter: Parameter, offset: float, share: float = 1.0) -> Point:
        """The problem solved with `parameter` moved by `offset`, with a `share` of the work."""
        paths = max(
            round(share * self.bracket.sizes.paths), min(self.bracket.sizes.paths, _FEWEST_PATHS)
        )
        sizes = replace(self.bracket.sizes, paths=paths, growth=share * self.bracket.sizes.growth)
        with Workers(self.workers.jobs, self.workers.scheduler) as workers:
            experiment = self.experiment.for_another(parameter.moved(offset), workers)
            own = self.bracket
            last = own.martingale.features.last if own.martingale else 1
            bracket = experiment.bracket(sizes).rescored(own.inner, last, own.seed.names)
            bracket.run_chunks(chunks := self._chunks(share))
            return self._point(bracket, chunks)

    def _chunks(self, share: float) -> list[range]:
        """The first of the solve's own chunks, so that every problem takes the same draws."""
        paths = share * max(_SCORED * self.bracket.paths, _FEWEST_PATHS)
        return [rows for rows in self.bracket.first_values if rows.start < paths]

    def _point(self, bracket: FittedBracket, chunks: list[range]) -> Point:
        values = np.concatenate([bracket.first_values[rows] for rows in chunks])
        return Point(values, bracket.first_gap().mean if self._is_tight else 0.0)

    def _add_warnings(self, request: Request, moved: Step, stencil: Stencil) -> None:
        """Add the notes and warnings that one derivative calls for."""
        parameter, slope, curvature = request.parameter, stencil.slope, stencil.curvature.estimate()
        name, mean, step = parameter.name, slope.estimate().mean, abs(stencil.offsets[0])
        if not parameter.is_argument:
            self.notes.append(
                f"{parameter.base} is an attribute and not an argument of the constructor, so "
                "its sensitivity leaves out any value that was computed from it beforehand."
            )
        if not moved.shift and not slope.samples.any():
            self.warnings.append(f"Moving {name} changed no path. The problem may not read it.")
        elif (
            (abs(curvature.mean) - _BEND_ERRORS * curvature.stderr) * step / 2
            > _BENT * abs(mean)
            > 0
        ):
            below, above = (mean + side * curvature.mean * step / 2 for side in (-1, 1))
            self.warnings.append(
                f"The value bends sharply, or jumps, near the given {name}: its slope goes from "
                f"{below:.3g} to {above:.3g} within the step of the finite difference."
            )
        elif self._is_tight and _is_too_wide(request, stencil):
            self.warnings.append(
                f"The derivative in {name} still changes as the step is shortened, so its error "
                f"may exceed its ±. The value bends sharply, or jumps, near the given {name}."
            )
        else:
            self.warnings += [
                f"For the sensitivity to {name}: {few}"
                for few in few_paths_warning(slope.tally(), [], 0)
            ]


def _is_too_wide(request: Request, stencil: Stencil) -> bool:
    return stencil.is_too_wide(1) or (request.second and stencil.is_too_wide(2))
