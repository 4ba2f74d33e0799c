"""One backward pass that learns the features, their increments and policy A'."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from stopenv import limits, progress
from stopenv.effort import Sizes
from stopenv.fitted import series
from stopenv.fitted.inputs import input_names, inputs
from stopenv.fitted.martingale import (
    FEATURES,
    VALUE,
    Martingale,
    ValueFeatures,
    difference,
    worth_stopping,
)
from stopenv.fitted.regression import Regression
from stopenv.fitted.rule import Rule, margins, tuned_threshold
from stopenv.states import Array, State
from stopenv.training import Training
from stopenv.workers import spans

DEPTH = 30
_CHUNK = 4_096


class OutOfTime(Exception):
    """The training's deadline passed before the fit was done."""


@dataclass(frozen=True)
class Sample:
    """Training paths, reduced to what the series needs."""

    features: ValueFeatures
    rule: Rule
    rewards: Array  # (horizon + 1, n)
    increments: Array  # (horizon + 1, FEATURES, n)
    stopping_dates: Array  # (n,), under the rule


@dataclass(frozen=True)
class Expansion:
    rule: Rule
    martingale: Martingale


def fit_expansion(training: Training, sizes: Sizes, depth: int = DEPTH) -> Expansion:
    sample = backward_pass(training, sizes)
    floor = sample.rule.floor
    rewards = worth_stopping(sample.rewards, floor)
    weights = series.best_weights(rewards, sample.increments, sample.stopping_dates, depth)
    return Expansion(sample.rule, Martingale(sample.features, weights, floor))


def backward_pass(training: Training, sizes: Sizes) -> Sample:
    """Policy A', restarted at each date, from the horizon back.

    A' waits for `E[max_{s>t} (Z_s - (M_s - M_t)) | F_t]`. Under the value's own martingale that
    maximum is the mean of the next date's value, which is the regression's target: it has far less
    noise. The threshold is then tuned on `Z - M`, which corrects any bias that builds up.
    """
    simulator, workers, horizon = training.simulator, training.workers, training.horizon
    n = sizes.paths
    entries = n * (horizon + 1) * (simulator.width + FEATURES + 2)
    limits.refuse_to_hold(entries, f"Training on {n:,} paths", "Train on fewer.")
    if horizon:  # too many inputs should show before any simulation
        input_names(simulator)
    chunks = spans(n, min(_CHUNK, -(-n // 2)))

    def simulate(rows: slice) -> list[State]:
        return simulator.path(rows.stop - rows.start, training.rng("outer", rows.start))

    paths = list(zip(chunks, workers.map(simulate, chunks), strict=True))
    features = ValueFeatures(simulator, {})
    regression = Regression(sizes.hinges, sizes.iterations, training.rng("hinges"), workers)
    rewards, increments = np.empty((horizon + 1, n)), np.empty((horizon + 1, FEATURES, n))
    expected = np.empty(n)

    def look_ahead(t: int, chunk: tuple[slice, list[State]]) -> Array:
        """Fill in date `t + 1`'s increments, and give the inputs at date `t`."""
        rows, path = chunk
        rng, size = training.rng("inner", t, rows.start), rows.stop - rows.start
        mean = features.expected(t + 1, path[t] if t >= 0 else None, size, sizes.inner, rng)
        actual = features.at(t + 1, path.pop())
        increments[t + 1, :, rows], rewards[t + 1, rows] = difference(actual, mean), actual[1]
        expected[rows] = mean[VALUE]
        if t < 0:
            return np.empty(0)
        seen = simulator.finite("state (or observe)", t, simulator.seen(t, path[t]))
        return simulator.finite(
            "features", t, inputs(simulator, t, simulator.reward(t, path[t]), seen)
        )

    earned = np.concatenate([simulator.reward(horizon, path[-1]) for _, path in paths])
    floor = float(earned.min())
    thresholds, stopping_dates = np.zeros(horizon), np.full(n, horizon)
    for t in progress.track(range(horizon - 1, -1, -1), "Fitting the expansion"):
        if time.monotonic() > training._deadline:
            raise OutOfTime
        parts = workers.map(partial(look_ahead, t), paths)
        x = np.hstack(parts)
        surface = features.continuation[t] = regression.fit(x, expected)
        reward, waiting = x[0], np.concatenate(workers.map(surface, parts))
        earned -= increments[t + 1, VALUE]
        if (free := reward > floor).any():
            thresholds[t] = tuned_threshold((waiting - reward)[free], (reward - earned)[free])
        stop = margins(reward, waiting - thresholds[t], floor) > 0
        earned[stop], stopping_dates[stop] = reward[stop], t
    workers.map(partial(look_ahead, -1), paths)
    rule = Rule(features.continuation, thresholds, floor)
    return Sample(features, rule, rewards, increments, stopping_dates)
