"""One backward pass that learns the features, their increments and policy A'."""

import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from stopenv.expansion.fitted.martingale import FEATURES, ValueFeatures, difference
from stopenv.expansion.fitted.rule import Rule, fit_waiting
from stopenv.expansion.fitted.training_paths import training_paths
from stopenv.policies.training import Training
from stopenv.problems.effort import Sizes
from stopenv.problems.tails.plan import Tails
from stopenv.regression.inputs import input_names, inputs
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.threshold import tuned_threshold
from stopenv.runtime import limits, progress
from stopenv.runtime.states import Array, State


class OutOfTime(Exception):
    """The deadline passed before the fit was done."""


@dataclass(frozen=True)
class Sample:
    """Training paths, reduced to what the series needs. With several stops they have no dates."""

    features: ValueFeatures
    rule: Rule
    rewards: Array  # (horizon + 1, n)
    increments: Array  # (horizon + 1, FEATURES, n)
    stops: tuple[Array, Array]  # each (n,): the dates and the rewards under the rule
    residual: float  # the variance of the regressions' residuals, summed over the dates


def backward_pass(
    training: Training, sizes: Sizes, tails: Tails, deadline: float = math.inf
) -> Sample:
    """Policy A', restarted at each date, from the horizon back.

    A' waits for `E[max_{s>t} (Z_s - (M_s - M_t)) | F_t]`. Under the value's own martingale that
    maximum is the mean of the next date's value, which is the regression's target: it has far less
    noise. The threshold is then tuned on `Z - M`, which corrects any bias that builds up.
    Each mode of the rights has such a value, and all of them share the paths and continuations.
    """
    simulator, workers, horizon = training.simulator, training.workers, training.horizon
    n, rights = sizes.paths, simulator.rights
    modes, kept = rights.modes, 0 if rights.several else horizon + 1
    entries = n * (horizon + 1) * (simulator.width + FEATURES + 2)
    limits.refuse_to_hold(entries, f"Training on {n:,} paths", "Train on fewer.")
    if horizon:  # too many inputs should show before any simulation
        input_names(simulator)
    paths, usual = training_paths(training, n, tails)
    features = ValueFeatures(simulator, {}, tails)
    regression = SharedRegression(
        Regression(
            sizes.hinges, sizes.iterations, training.rng("hinges"), workers, bool(tails.unit)
        ),
        rights.levels,
    )
    rewards, increments = np.empty((kept, n)), np.empty((kept, FEATURES, n))
    expected, paid, (running, allowed) = np.empty((modes, n)), np.empty(n), np.ones((2, n), bool)

    def look_ahead(t: int, chunk: tuple[slice, list[State]]) -> Array:
        """Take date `t + 1`'s increments, and give the inputs at date `t`."""
        rows, path = chunk
        rng, size = training.rng("inner", t, rows.start), rows.stop - rows.start
        following = path.pop()
        actual = features.at(t + 1, following)
        mean = features.expected(t + 1, path[t] if t >= 0 else None, size, sizes.inner, rng)
        step, expected[:, rows] = difference(actual, mean), mean[:modes]
        earned[:, rows] -= step[:modes]
        if kept:
            rewards[t + 1, rows] = simulator.available(t + 1, following)
            increments[t + 1, :, rows] = step
        if t < 0:
            return np.empty(0)
        seen = simulator.finite("state (or observe)", t, simulator.seen(t, path[t]))
        if (ended := simulator.ended(seen)) is not None:
            running[rows] = ~ended
        paid[rows], allowed[rows] = simulator.earned(t, path[t]), simulator.allowed(t, path[t])
        return simulator.finite(
            "features", t, inputs(simulator, t, simulator.shown(t, path[t]), seen)
        )

    reward, last = (
        np.concatenate([find(horizon, path[-1]) for _, path in paths])
        for find in (simulator.shown, simulator.earned)
    )
    floor = -np.inf if rights.several else float(reward.min())
    is_usual = np.arange(n) < usual
    tuned = is_usual & (not tails.matter)  # unweighted paths say nothing of the tails
    own = np.arange(n) % rights.levels, np.arange(n)  # each path tunes for one level
    earned = np.zeros((modes, n))  # `Z - M` under the rule, from the next date on
    earned = rights.followed(last, earned, reward > rights.prices(horizon, earned))
    residual, thresholds, stops = 0.0, np.zeros(horizon), (np.full(n, horizon), last)
    for t in progress.track(range(horizon - 1, -1, -1), "Fitting the expansion"):
        if time.monotonic() > deadline:
            raise OutOfTime
        parts = workers.map(partial(look_ahead, t), paths)
        x = np.hstack(parts)
        rows = running if running.any() and not running.all() else slice(None)
        known = np.ascontiguousarray(x[:, rows]), expected[:, rows]
        surface = fit_waiting(regression, *known, int(is_usual[rows].sum()), tails)
        features.continuation[t] = surface
        reward, waiting = x[0], np.hstack(workers.map(surface, parts)).reshape(modes, n)
        residual += float(np.mean((running * (expected[0] - waiting[0]))[:usual] ** 2))
        prices = rights.given_up(waiting)[own]
        free = tuned & running & allowed & (reward > rights.floors(floor)[own[0]])
        if free.any():
            gains = paid - rights.given_up(earned)[own]
            thresholds[t] = tuned_threshold((prices - reward)[free], gains[free])
        uses = running & allowed & (reward > rights.prices(t, waiting, floor, thresholds[t]))
        earned = rights.followed(paid, earned, uses)
        stops[0][uses[0]], stops[1][uses[0]] = t, paid[uses[0]]
    if kept:
        workers.map(partial(look_ahead, -1), paths)
    rule = Rule(features.continuation, thresholds, floor)
    dates, earnings = (part[:usual] for part in stops)
    return Sample(
        features, rule, rewards[:, :usual], increments[..., :usual], (dates, earnings), residual
    )
