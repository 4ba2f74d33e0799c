"""A second, larger fit, for problems on which the first leaves a wide gap."""

from dataclasses import replace
from functools import partial

import numpy as np

from stopenv.core.budget.deadline import Deadline
from stopenv.core.budget.growth import ITERATIONS, Growth
from stopenv.core.budget.sizes import Sizes
from stopenv.expansion.fitted.continuation import ScaledFit
from stopenv.expansion.fitted.date_fit import fit_continuation
from stopenv.expansion.fitted.martingale import VALUE, ValueFeatures
from stopenv.expansion.fitted.net import NetFit
from stopenv.expansion.fitted.training_paths import Chunks, training_paths
from stopenv.policies.training import Training
from stopenv.regression.inputs import POOLS, inputs, pooled, pooling_knots
from stopenv.regression.least_squares import Regression
from stopenv.runtime import progress, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

_POOLING_GAIN = 0.2  # pooled inputs are kept if they explain this share of the residual variance
_POOLING_ROWS = 4_096  # the number of rows that this is tested on


def grown_features(
    training: Training, sizes: Sizes, growth: Growth, first: ValueFeatures, deadline: Deadline
) -> ValueFeatures | None:
    """The features of a larger fit than the `first`, or None if time runs out."""
    process, workers = training.simulator, training.workers
    chunks = training_paths(training, growth.rows, sizes.inner, first.sampling, "growth")
    features, rng = replace(first, continuation={}), training.rng("growth")
    regression = Regression(sizes.hinges, ITERATIONS, rng, workers, most_units=growth.units)

    def fit(x: Array, targets: Array, usual: int) -> ScaledFit:
        found = fit_continuation(regression, x, targets, usual, first.sampling)
        return found if isinstance(found, ScaledFit) else ScaledFit(found)

    pools, seed = False, training.seed.child("growth")
    with chunks.made:
        for t in progress.track(range(training.horizon - 1, -1, -1), "Growing the fit"):
            if deadline.has_passed():
                return None
            step = partial(_targets, features.of_date(t + 1), chunks, seed, sizes.inner, t)
            parts = workers.parallel_map(step, range(len(chunks.rows)), process)
            reward, seen, targets, is_usual = states.concatenate(parts)
            usual = int(is_usual.sum())
            own, x = seen[:, : process.coordinates], inputs(process, t, reward, seen)
            knots, net = pooling_knots(own), first.continuation[t]
            if isinstance(net, NetFit):
                x, targets = net.net_inputs(x), targets - x[net.earnings]
            if not pools:
                fitted = fit(x, targets, usual)
                pools = len(knots) > 0 and _explains(pooled(own, knots), x, targets - fitted(x))
            if pools:  # then at all earlier dates too, since each fit starts from the previous one
                x = np.vstack([x, pooled(own, knots)])
                fitted = replace(fit(x, targets, usual), knots=knots)
            features.continuation[t] = (
                replace(net, fit=fitted) if isinstance(net, NetFit) else fitted
            )
    return features


def _targets(
    features: ValueFeatures, chunks: Chunks, seed: Seed, inner: int, t: int, index: int
) -> tuple[Array, ...]:
    """The rewards, observed columns and targets of a chunk's running paths, and which are usual."""
    process = features.process
    state = chunks.at(index, t, process, t + 1 == process.horizon)[t]
    targets = features.expected(t + 1, state, states.count(state), inner, seed.rng(t, index))[VALUE]
    seen, targets = process.seen(t, state), process.graph.carry(t, state).of(targets)
    ended, is_usual = process.has_ended(t, state), np.r_[chunks.rows[index]] < chunks.usual
    rows = slice(None) if ended is None or ended.all() else ~ended
    return process.shown(t, state)[rows], seen[rows], targets[rows], is_usual[rows]


def _explains(new: Array, old: Array, residual: Array) -> bool:
    """Whether the `new` inputs take much of the residual that the `old` ones leave."""
    both = np.vstack([old, new])[:, :_POOLING_ROWS]
    both = both - both.mean(axis=1, keepdims=True)
    both /= np.linalg.norm(both, axis=1, keepdims=True) + 1e-300
    y = residual[:_POOLING_ROWS] - residual[:_POOLING_ROWS].mean()
    left = [
        np.sum((y - np.linalg.lstsq(x.T, y, rcond=1e-8)[0] @ x) ** 2) for x in (both[:-POOLS], both)
    ]
    return bool(left[1] < (1 - _POOLING_GAIN) * left[0])
