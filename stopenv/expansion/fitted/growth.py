"""A second, larger fit, for where the first one's gap says that it was too small."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from stopenv.core.budget import effort
from stopenv.core.budget.deadline import Deadline
from stopenv.core.budget.effort import Sizes
from stopenv.core.process import Process
from stopenv.expansion.fitted.continuation import ScaledFit, fit_continuation
from stopenv.expansion.fitted.martingale import VALUE, ValueFeatures
from stopenv.expansion.fitted.training_paths import Chunks, decisive_states
from stopenv.policies.training import Training
from stopenv.regression.hinges import GROWN_DIRECTIONS
from stopenv.regression.inputs import POOLS, input_names, inputs, pooled, pooling_knots
from stopenv.regression.least_squares import Regression
from stopenv.runtime import progress, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

_UNITS = (128, 96, 64, 48, 32, 24)
_PLANNED_UNITS = 16  # that a step's planned cost allows for
_ROWS_PER_PARAMETER = 20
_SCANNED = 8  # paths for each state that is kept
_ITERATIONS = 3
_POOLING_GAIN = 0.2  # of the residual's variance
_SECONDS_PER_PRODUCT = 2.5e-11  # in a Gram matrix
_SECONDS_PER_WEIGHT = 1e-10  # to value one state
_SECONDS_PER_DATE = 0.03


@dataclass(frozen=True)
class Growth:
    units: int
    rows: int
    inner: int

    @classmethod
    def within(cls, training: Training, sizes: Sizes, noisy: bool) -> "Growth | None":
        """The largest that fits in `sizes.growth` seconds, if any. `noisy` targets come first."""
        process, k = training.simulator, len(input_names(training.simulator))
        inners = [sizes.inner * 4, sizes.inner * 2] * noisy + [sizes.inner]
        for inner, units in product(inners, _UNITS):
            parameters = units * (min(k, GROWN_DIRECTIONS) + 2)
            rows = min(_ROWS_PER_PARAMETER * parameters, effort.most_training_paths(process))
            step = _step_seconds(process, units)
            each = (inner + _SCANNED) * step
            each += _ITERATIONS * parameters**2 * _SECONDS_PER_PRODUCT
            seconds = training.horizon * (rows * each + _SECONDS_PER_DATE)
            if seconds <= sizes.growth and rows >= 8 * parameters:
                return cls(units, rows, inner)
        return None

    def fit(
        self, training: Training, first: ValueFeatures, band: float, hinges: int, deadline: Deadline
    ) -> ValueFeatures | None:
        """From the horizon back, on states that `first` finds decisive. None if time runs out."""
        process, workers = training.simulator, training.workers
        chunks = decisive_states(training, first, band, self.rows, self.inner, _SCANNED)
        features = replace(first, continuation={})
        rng = training.rng("growth")
        regression = Regression(hinges, _ITERATIONS, rng, workers, most_units=self.units)

        def fit(x: Array, targets: Array, usual: int) -> ScaledFit:
            found = fit_continuation(regression, x, targets, usual, first.sampling)
            return found if isinstance(found, ScaledFit) else ScaledFit(found)

        pools, seed = False, training.seed.child("growth")
        with chunks.made:
            for t in progress.track(range(training.horizon - 1, -1, -1), "Growing the fit"):
                if deadline.has_passed():
                    return None
                step = partial(_targets, features.of_date(t + 1), chunks, seed, self.inner, t)
                parts = workers.parallel_map(step, range(len(chunks.rows)), process)
                reward, seen, targets, is_usual = states.concatenate(parts)
                usual = int(is_usual.sum())
                own, x = seen[:, : process.coordinates], inputs(process, t, reward, seen)
                knots = pooling_knots(own)
                if not pools:
                    fitted = fit(x, targets, usual)
                    pools = len(knots) > 0 and _explains(pooled(own, knots), x, targets - fitted(x))
                if pools:  # and so at every earlier date, for each fit starts from the last
                    x = np.vstack([x, pooled(own, knots)])
                    fitted = replace(fit(x, targets, usual), knots=knots)
                features.continuation[t] = fitted
        return features


def _targets(
    features: ValueFeatures, chunks: Chunks, seed: Seed, inner: int, t: int, index: int
) -> tuple[Array, ...]:
    """Of running episodes: rewards, what is seen, mean next values, and which are usual."""
    process = features.process
    state = chunks.at(index, t, process, t + 1 == process.horizon)[t]
    targets = features.expected(t + 1, state, states.count(state), inner, seed.rng(t, index))[VALUE]
    seen = process.seen(t, state)
    ended, is_usual = process.ended(seen), np.r_[chunks.rows[index]] < chunks.usual
    rows = slice(None) if ended is None or ended.all() else ~ended
    return process.shown(t, state)[rows], seen[rows], targets[rows], is_usual[rows]


def slowdown(grown: ValueFeatures) -> float:
    """How many times the plan's seconds a step takes with this fit."""
    models = [fit.model for fit in grown.continuation.values() if isinstance(fit, ScaledFit)]
    units = float(np.mean([len(model.heights) for model in models]))
    return _step_seconds(grown.process, units) / effort.step_seconds(grown.process)


def _step_seconds(process: Process, units: float) -> float:
    weights = max(units - _PLANNED_UNITS, 0) * (len(input_names(process)) + 10)
    return effort.step_seconds(process) + weights * _SECONDS_PER_WEIGHT


def _explains(new: Array, old: Array, residual: Array) -> bool:
    """Whether the `new` inputs take much of the residual that the `old` ones leave."""
    both = np.vstack([old, new])[:, :4_096]
    both = both - both.mean(axis=1, keepdims=True)
    both /= np.linalg.norm(both, axis=1, keepdims=True) + 1e-300
    y = residual[:4_096] - residual[:4_096].mean()
    left = [
        np.sum((y - np.linalg.lstsq(x.T, y, rcond=1e-8)[0] @ x) ** 2) for x in (both[:-POOLS], both)
    ]
    return bool(left[1] < (1 - _POOLING_GAIN) * left[0])
