"""One backward pass that learns the features, their increments and policy A'."""

import math
import time
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stopenv.expansion.fitted.martingale import FEATURES, ValueFeatures, difference
from stopenv.expansion.fitted.rule import Fit, Rule, fit_regimes
from stopenv.expansion.fitted.training_paths import Chunks, training_paths
from stopenv.policies.training import Training
from stopenv.problems.effort import Sizes
from stopenv.problems.tails.plan import Tails
from stopenv.regression.inputs import input_names, inputs
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.threshold import tuned_threshold
from stopenv.runtime import limits, progress, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

_ROUGH = 0.1  # of the variance of the policy's rewards
_UNEVEN = 0.02  # the deviation of mean weights; the bias from dividing by them goes as its square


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

    @property
    def is_rough(self) -> bool:
        """Whether the targets were nearly as noisy as the rewards that episodes go on to earn."""
        return self.residual > _ROUGH * float(np.var(self.stops[1])) > 0


class _Step(NamedTuple):
    """Some training paths from date `t` to the next. The path is the last axis of each."""

    increments: Array
    expected: Array  # the mean of the next date's value, in each mode
    masses: Array  # the mean weight of the inner samples, by which `expected` was divided
    next_rewards: (
        Array  # as `Simulator.available` gives them; at the horizon, as shown and earned too
    )
    inputs: Array
    paid: Array
    running: Array
    allowed: Array


def _step(
    features: ValueFeatures, paths: Chunks, seed: Seed, inner: int, t: int, index: int
) -> _Step:
    simulator, rng = features.simulator, seed.rng("inner", t, paths.rows[index].start)
    is_first = t + 1 == simulator.horizon
    *past, following = paths.at(index, t + 1, simulator, is_first)
    n, state = states.count(following), past[t] if past else None
    masses = np.ones(n)
    mean = features.expected(t + 1, state, n, inner, rng, masses=masses)
    kinds = (simulator.available, simulator.shown, simulator.earned)[: 3 if is_first else 1]
    ahead = (
        difference(features.at(t + 1, following), mean),
        mean[: simulator.rights.modes],
        masses,
        np.array([kind(t + 1, following) for kind in kinds]),
    )
    if state is None:
        return _Step(*ahead, *np.empty((4, 0)))
    seen = simulator.finite("state (or observe)", t, simulator.seen(t, state))
    x = simulator.finite("features", t, inputs(simulator, t, simulator.shown(t, state), seen))
    running = np.ones(n, bool) if (ended := simulator.ended(seen)) is None else ~ended
    return _Step(*ahead, x, simulator.earned(t, state), running, simulator.allowed(t, state))


def _rows_to_fit(
    running: Array, usual: int, values: Array, tails: Tails
) -> tuple[Array | slice, int]:
    """The rows of a date's regression, and how many of the first count in full.

    Those are the `usual` paths. Where most of them have ended, the further ones take their place,
    unless a rare event shows in their `values`, shape (2, n).
    """
    if running.all() or not running.any():
        return slice(None), usual
    leads = np.arange(len(running)) < usual
    if 2 * running[:usual].sum() < running.sum():
        leads |= ~tails.is_shock(values - np.median(values[:, :usual])).any(axis=0)
    first = np.flatnonzero(running & leads)
    return np.append(first, np.flatnonzero(running & ~leads)), len(first)


def _fit(
    regression: SharedRegression, x: Array, targets: Array, masses: Array, usual: int, tails: Tails
) -> Fit:
    """A mean of few inner samples is biased if it is divided by their mean weight, `masses`.

    Measured from a first fit, and not divided, it has no bias and little more noise.
    """
    fit = fit_regimes(regression, x, targets, usual, tails)
    if not tails.stretches or masses.std() < _UNEVEN:
        return fit
    return fit_regimes(regression, x, targets + (1 - masses) * (fit(x) - targets), usual, tails)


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
    paths = training_paths(training, n, sizes.inner, tails)
    features = ValueFeatures(simulator, {}, tails)
    regression = SharedRegression(
        Regression(
            sizes.hinges, sizes.iterations, training.rng("hinges"), workers, bool(tails.unit)
        ),
        rights.levels,
    )
    rewards, increments = np.empty((kept, n)), np.empty((kept, FEATURES, n))
    usual, own = paths.usual, (np.arange(n) % rights.levels, np.arange(n))  # a level for each path
    is_usual = np.arange(n) < usual
    tuned = is_usual & (not tails.matter)  # unweighted paths say nothing of the tails

    def look_ahead(t: int) -> _Step:
        task = partial(_step, features.of_date(t + 1), paths, training.seed, sizes.inner, t)
        parts = workers.spread(task, range(len(paths.rows)), simulator)
        step = _Step(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
        if kept:
            rewards[t + 1], increments[t + 1] = step.next_rewards[0], step.increments
        return step

    with paths.made:
        step = look_ahead(horizon - 1)
        _, reward, last = step.next_rewards
        floor = -np.inf if rights.several else float(reward.min())
        earned = np.zeros((modes, n))  # `Z - M` under the rule, from the next date on
        earned = rights.followed(last, earned, reward > rights.prices(horizon, earned))
        residual, thresholds, stops = 0.0, np.zeros(horizon), (np.full(n, horizon), last)
        for t in progress.track(range(horizon - 1, -1, -1), "Fitting the expansion"):
            if time.monotonic() > deadline:
                raise OutOfTime
            _, expected, masses, _, x, paid, running, allowed = step
            earned -= step.increments[:modes]
            rows, leading = _rows_to_fit(running, usual, np.array([x[0], expected[0]]), tails)
            known = np.ascontiguousarray(x[:, rows]), expected[:, rows]
            surface = _fit(regression, *known, masses[rows], leading, tails)
            features.continuation[t] = surface
            reward, waiting = x[0], surface(x).reshape(modes, n)
            residual += float(np.mean((running * (expected[0] - waiting[0]))[:usual] ** 2))
            if (free := tuned & running & allowed & (reward > rights.floors(floor)[own[0]])).any():
                shortfalls = rights.given_up(waiting)[own] - reward
                gains = paid - rights.given_up(earned)[own]
                thresholds[t] = tuned_threshold(shortfalls[free], gains[free])
            uses = running & allowed & (reward > rights.prices(t, waiting, floor, thresholds[t]))
            earned = rights.followed(paid, earned, uses)
            stops[0][uses[0]], stops[1][uses[0]] = t, paid[uses[0]]
            if t or kept:
                step = look_ahead(t - 1)
    rule = Rule(features.continuation, thresholds, floor)
    dates, earnings = (part[:usual] for part in stops)
    return Sample(
        features, rule, rewards[:, :usual], increments[..., :usual], (dates, earnings), residual
    )
