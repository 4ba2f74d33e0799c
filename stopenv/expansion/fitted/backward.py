"""The backward pass: it regresses each date's continuation value, which gives policy A'."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stopenv.core import bellman
from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.budget.sizes import Sizes
from stopenv.core.graph import CONTINUE, Carry, Edges
from stopenv.core.process import Process
from stopenv.expansion.fitted.continuation import Fit
from stopenv.expansion.fitted.date_fit import exact_input, fit_regimes
from stopenv.expansion.fitted.martingale import (
    SeriesFeatures,
    ValueFeatures,
    difference,
    features_of,
)
from stopenv.expansion.fitted.net import DatedRegression
from stopenv.expansion.fitted.rule import Rule
from stopenv.expansion.fitted.training_paths import Chunks, training_paths
from stopenv.policies.training import Training
from stopenv.regression.inputs import input_names, inputs
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.threshold import tuned_threshold
from stopenv.runtime import limits, progress, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.plan import SamplingPlan

# Targets are noisy if their residuals have this share of the variance of the policy's rewards.
_NOISY = 0.1
# If the inner samples' mean weights have a smaller standard deviation, the bias from dividing by
# them is negligible.
_UNEVEN = 0.02


@dataclass(frozen=True)
class Sample:
    """The result of a backward pass. `rewards` and `increments` are empty except for one stop."""

    features: ValueFeatures
    rule: Rule
    rewards: Array  # (horizon + 1, n)
    increments: Array  # (horizon + 1, count, n)
    stops: tuple[Array, Array]  # the rule's stopping dates and its rewards, each (n,)
    residual: float  # the variance of the regressions' residuals, summed over the dates

    @property
    def has_noisy_targets(self) -> bool:
        """Whether the residuals were large beside the variance of the rule's rewards."""
        return self.residual > _NOISY * float(np.var(self.stops[1])) > 0


class _Step(NamedTuple):
    """A step of some training paths from date `t` to the next. Each array's last axis is paths."""

    increments: Array  # of the features, (count, n)
    expected: Array  # the mean of the next date's value, (modes, n)
    masses: Array  # the mean weight of the inner samples, by which `expected` was divided
    next_rewards: Array  # as `Process.available` gives them
    today: "_Date | None"  # None before date 0


class _Date(NamedTuple):
    """The data of one date: what a decision there sees, and what it pays."""

    inputs: Array  # of the regression, (k, n); the first is the reward as it is shown
    known: Array  # the rewards as agents expect them, (rows, n)
    paid: Array  # the true rewards, (rows, n)
    carry: Carry
    running: Array  # which episodes have not ended by themselves


def _date(process: Process, t: int, state: State) -> _Date:
    graph, n = process.graph, states.count(state)
    (shown, known), running = graph.known_rewards(t, state), np.ones(n, bool)
    paid = graph.rewards(t, state) if process.information.estimates_reward else known
    if t == process.horizon:
        return _Date(shown[None], known, paid, Carry.none(n), running)
    seen = process.finite("state (or observe)", t, process.seen(t, state))
    x = process.finite("features", t, inputs(process, t, shown, seen))
    ended = process.has_ended(t, state)
    return _Date(x, known, paid, graph.carry(t, state), running if ended is None else ~ended)


def _step(
    features: ValueFeatures, paths: Chunks, seed: Seed, inner: int, t: int, index: int
) -> tuple[_Step, _Date | None]:
    """One chunk's step from date `t`, and the data of the horizon if the step ends there."""
    process, rng = features.process, seed.rng("inner", t, paths.rows[index].start)
    is_first = t + 1 == process.horizon
    *past, following = paths.at(index, t + 1, process, is_first)
    n, state = states.count(following), past[t] if past else None
    masses = np.ones(n)
    mean = features.expected(t + 1, state, n, inner, rng, masses=masses)
    step = _Step(
        difference(features.at(t + 1, following), mean),
        mean[: process.graph.modes],
        masses,
        process.available(t + 1, following),
        None if state is None else _date(process, t, state),
    )
    return step, _date(process, t + 1, following) if is_first else None


def _joined(*parts: Array | None) -> Array | None:
    return None if parts[0] is None else np.concatenate(parts, axis=-1)  # type: ignore[arg-type]


def _rows_to_fit(
    running: Array, paths: Chunks, values: Array, sampling: SamplingPlan
) -> tuple[Array | slice, int]:
    """The paths for a date's regression, and how many of them, from the first, get full weight.

    Full weight goes to the paths that follow a pilot rule if there are any, or else to the usual
    ones. If those are under half of the running paths, the others get it too, unless a rare event
    shows in their reward or target, which are the rows of `values`.
    """
    usual, leads = paths.usual, np.zeros(len(running), bool)
    if (running.all() and not paths.met) or not running.any():
        return slice(None), usual
    leads[slice(usual, usual + paths.met) if paths.met else slice(usual)] = True
    if 2 * running[leads].sum() < running.sum():
        leads |= ~sampling.is_shock(values - np.median(values[:, :usual])).any(axis=0)
    first = np.flatnonzero(running & leads)
    return np.append(first, np.flatnonzero(running & ~leads)), len(first)


def _fit(
    masses: Array,
    usual: int,
    sampling: SamplingPlan,
    regression: SharedRegression,
    x: Array,
    targets: Array,
) -> Fit:
    """Fit one date, and remove the bias of importance-sampled targets.

    The targets were divided by their inner samples' mean weight, `masses`, which biases them. A
    second fit undoes the division with the first as a control variate, which adds little noise.
    """
    fit = fit_regimes(regression, x, targets, usual, sampling)
    if not sampling.tail_proposals or masses.std() < _UNEVEN:
        return fit
    return fit_regimes(regression, x, targets + (1 - masses) * (fit(x) - targets), usual, sampling)


def _threshold(
    edges: Edges, date: _Date, later: Array, earned: Array, modes: Array, tuned: Array
) -> float:
    """The bonus for stopping under which the `tuned` paths earn most, each in one of `modes`.

    `later` holds the fitted continuation values, and `earned` what each mode went on to earn.
    """
    best = bellman.decide(*edges, date.known, later, modes, np.inf)[0]
    default = np.zeros_like(best)

    def worth(rewards: Array, values: Array, actions: Array) -> Array:
        return bellman.follow(*edges[:2], rewards, values, modes, actions)[0]

    def lead(rewards: Array, values: Array) -> Array:
        return worth(rewards, values, best)[free] - worth(rewards, values, default)[free]

    free = tuned & date.running & (best[0] != CONTINUE)
    free &= worth(date.known, later, default) > -np.inf
    return tuned_threshold(-lead(date.known, later), lead(date.paid, earned)) if free.any() else 0.0


def backward_pass(
    training: Training, sizes: Sizes, sampling: SamplingPlan, deadline: Deadline = NEVER
) -> Sample:
    """Fit policy A', restarted at each date, from the horizon back.

    A' compares `Z_t` with `E[max_{s>t} (Z_s - (M_s - M_t)) | F_t]`. If `M` is the martingale of the
    value function, that equals the mean of the next date's value. The regression takes this mean as
    its target, since it has far less noise. A threshold is then tuned on `Z - M`, which corrects
    any bias that builds up. Each mode has its own value, and all modes share the paths and inner
    samples.
    """
    process, workers, horizon = training.simulator, training.workers, training.horizon
    n, graph, features = sizes.paths, process.graph, features_of(process, {}, sampling)
    entries = n * (horizon + 1) * (process.width + SeriesFeatures.count + 2)
    limits.refuse_to_hold(
        entries, f"Training on {n:,} paths", "Use a lower effort, or fewer training paths."
    )
    if horizon:  # this raises if there are too many inputs, before any time is spent on simulation
        input_names(process)
    paths = training_paths(training, n, sizes.inner, sampling)
    rng, on_log_scale = training.rng("hinges"), bool(sampling.unit)
    regression = Regression(sizes.hinges, sizes.iterations, rng, workers, on_log_scale)
    dated = DatedRegression(process, regression)
    kept = (horizon + 1) * graph.is_one_stop  # the dates that the series needs
    rewards, increments = np.empty((kept, n)), np.empty((kept, features.count, n))
    carries: list[Carry] = []  # from the horizon back
    usual, every_mode = paths.usual, bellman.every_mode(graph.modes)
    # Unweighted paths say nothing of what a rare event is worth.
    tuned = (np.arange(n) < usual) & (not sampling.has_rare_events)

    def look_ahead(t: int) -> tuple[_Step, _Date]:
        task = partial(_step, features.of_date(t + 1), paths, training.seed, sizes.inner, t)
        step, last = states.apply(
            _joined, *workers.parallel_map(task, range(len(paths.rows)), process)
        )
        if kept:
            rewards[t + 1], increments[t + 1] = step.next_rewards, step.increments
        return step, last

    def decided(
        edges: Edges, date: _Date, later: Array, earned: Array, bonus: float
    ) -> tuple[Array, Array]:
        """The first mode's actions, and what each mode earns from this date on."""
        actions = bellman.decide(*edges, date.known, later, every_mode, bonus)[0]
        return actions[0], bellman.follow(*edges[:2], date.paid, earned, every_mode, actions)

    with paths.made:
        step, last = look_ahead(horizon - 1)
        floor, nothing = graph.floor_for(last.inputs[0]), np.zeros((graph.modes, n))
        # `earned` is each mode's `Z - M` under the rule, from the current date on.
        _, earned = decided(graph.edges(horizon), last, nothing, nothing, 0.0)
        residual, thresholds = 0.0, np.zeros(horizon)
        stops = np.full(n, horizon), earned[0].copy()
        for t in progress.track(range(horizon - 1, -1, -1), "Fitting the expansion"):
            deadline.require()
            date = step.today
            assert date is not None
            x, running, edges = date.inputs, date.running, graph.edges(t).above(floor)
            targets = date.carry.of(step.expected)
            earned = date.carry.of(earned - step.increments[: graph.modes])
            carries += [date.carry] * (graph.carries and graph.is_one_stop)
            rows, leading = _rows_to_fit(running, paths, np.array([x[0], targets[0]]), sampling)
            known = np.ascontiguousarray(x[:, rows]), targets[:, rows]
            exact = exact_input(*known) if process.shows_continuation else None
            method = partial(_fit, step.masses[rows], leading, sampling)
            fit: Any = exact or dated._fit_with(method, t, *known)
            features.continuation[t] = fit
            later = fit(x).reshape(graph.modes, n)
            residual += float(np.mean((running * (targets[0] - later[0]))[:usual] ** 2))
            own_modes = np.resize(graph.usual_modes(t), (1, n))
            thresholds[t] = _threshold(edges, date, later, earned, own_modes, tuned)
            actions, earned = decided(edges, date, later, earned, thresholds[t])
            stopped = actions != CONTINUE
            stops[0][stopped], stops[1][stopped] = t, earned[0, stopped]
            if t or kept:
                step = look_ahead(t - 1)[0]
    past = Carry.none(n)
    for t, carry in enumerate(reversed(carries), 1):  # the series is discounted to date 0
        past = past.then(carry)
        rewards[t], increments[t] = past.of(rewards[t]), past.discounts * increments[t]
        np.copyto(stops[1], past.of(stops[1]), where=stops[0] == t)
    rule = Rule(features.continuation, thresholds, floor)
    stops = stops[0][:usual], stops[1][:usual]
    return Sample(features, rule, rewards[:, :usual], increments[..., :usual], stops, residual)
