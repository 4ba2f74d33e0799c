"""The states that a rule with no horizon is fitted on: those that it may meet, at any date."""

import math
from collections.abc import Callable

import numpy as np

from stopenv.core import bellman
from stopenv.core.graph import CONTINUE
from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.longrun.stretches import Stretch, steady_date
from stopenv.regression.inputs import inputs
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.surface import Surface
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.far_paths import far_states
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.setbacks import ExtremeFailure, OwnFault, on_extreme_draws

_ENTRIES = 4_000_000  # the numbers in the paths from which the usual states are picked
_FEWEST_PATHS, _FAR_PATHS = 128, 96  # the fewest paths for the usual states, and for the others
_HINDSIGHT_STATES = 2_048  # the states of the fit that a search starts from
_LATEST = 2.0  # late states are sampled until the discount factor is about exp(-_LATEST)
_FAR_DATES = 64  # the length of the paths with wider draws, which soon leave the usual states


def usual_states(
    process: Process, fit: Callable[[Array], Array] | None, n: int, rng: np.random.Generator
) -> State:
    """Up to `n` states of the window, in random order.

    Each order of magnitude of the date gets an equal share. Given the `fit` of a rule, half of
    them go to the episodes that it has not stopped.
    """
    t, dates = steady_date(process), process.horizon
    paths = max(min(n // 2, _ENTRIES // (dates * (process.width + 4))), _FEWEST_PATHS)
    stretch = Stretch.walked(process, process.initial(paths, rng), dates, rng)
    running = stretch.by_date(_running(process, stretch.batch))
    chances = running / _ages(process)
    if fit and process.graph.is_one_stop:
        graph, batch = process.graph, stretch.batch
        shown, rewards = graph.known_rewards(t, batch)
        later = np.atleast_2d(fit(inputs(process, t, shown, process.seen(t, batch))))
        actions = bellman.decide(*graph.edges(t), rewards, later, bellman.every_mode(1), 0.0)[0]
        goes_on = stretch.by_date(actions[0] == CONTINUE)
        goes_on[0] |= graph.prices.renews
        kept = np.cumprod(goes_on * stretch.by_date(graph.carry(t, batch).discounts), axis=0)
        met = running * np.vstack([np.ones(paths), kept[:-1]])
        chances = chances / chances.sum() + met / met.sum()
    return states.take(stretch.batch, _picked(chances.ravel(), n, rng))


def hindsight_fit(process: Process, regression: Regression) -> Surface:
    """A fit of the best that going on could earn in hindsight, to start a search from.

    From a rule that stops at once, policy iteration would need a step for each date of a wait.
    """
    graph, t, rng = process.graph, steady_date(process), regression.rng
    stretch = Stretch.walked(process, process.initial(_FEWEST_PATHS, rng), process.horizon, rng)
    shown, rewards = graph.known_rewards(t, stretch.batch)
    rewards, running, discounts = map(stretch.by_date, (rewards, *graph.carry(t, stretch.batch)))
    best = np.tile(process.shown(t, stretch.following), (graph.modes, 1))
    later = np.empty((graph.modes, *running.shape))
    for date in reversed(range(stretch.dates)):
        later[:, date] = running[date] + discounts[date] * np.where(best > -np.inf, best, 0)
        best = bellman.values(*graph.edges(t), rewards[date], np.ascontiguousarray(later[:, date]))
    chances = stretch.by_date(_running(process, stretch.batch)) / _ages(process)
    rows = _picked(chances.ravel(), _HINDSIGHT_STATES, rng)
    x = inputs(process, t, shown[rows], process.seen(t, states.take(stretch.batch, rows)))
    shared = SharedRegression(regression, graph.choosing_modes)
    return shared.fit(x, later.reshape(graph.modes, -1)[:, rows])


def _ages(process: Process) -> Array:
    return np.arange(2, process.horizon + 2)[:, None]


def unusual_states(
    process: Process, sampling: SamplingPlan, n: int, rng: np.random.Generator
) -> list[State]:
    """About `n` states that come only after the window, or only with wider draws.

    They improve the fit, but no bound depends on them, so a failure just leaves them out.
    """
    found, t = [], steady_date(process)
    for source in (_late_states, _wide_states):
        try:
            with on_extreme_draws():
                if (batch := source(process, sampling, n // 2, rng)) is not None:
                    (
                        process.observation(t, batch),
                        process.graph.carry(t, batch),
                    )  # these raise on NaN
                    found.append(batch)
        except OwnFault:
            raise
        except (ExtremeFailure, StopEnvError):
            continue
    return [batch for batch in found if states.count(batch)]


def _late_states(
    process: Process, sampling: SamplingPlan, n: int, rng: np.random.Generator
) -> State | None:
    if not process.fading:
        return None
    latest = min(max(4 * process.horizon, math.ceil(_LATEST / process.fading)), limits.HORIZON)
    dates = np.geomspace(process.horizon, latest, max(n // _FAR_PATHS, 2))
    dates = np.unique((dates * rng.uniform(0.9, 1.0, len(dates))).astype(int))  # avoids any period
    t, state, kept = steady_date(process), process.initial(_FAR_PATHS, rng), []
    for steps in np.diff(dates, prepend=0):
        for _ in range(steps):
            state = process.consume(t, state, rng)
        kept.append(states.copy(state))
    batch = states.concatenate(kept)
    return states.take(batch, _running(process, batch))


def _wide_states(
    process: Process, sampling: SamplingPlan, n: int, rng: np.random.Generator
) -> State | None:
    if not sampling.is_random:
        return None
    path = far_states(sampling, process, max(2 * n // _FAR_DATES, _FAR_PATHS), rng, last=_FAR_DATES)
    batch = states.concatenate(path)
    return states.take(batch, _picked(_running(process, batch) * 1.0, n, rng))


def _running(process: Process, batch: State) -> Array:
    ended = process.has_ended(steady_date(process), batch)
    return np.ones(states.count(batch), bool) if ended is None or ended.all() else ~ended


def _picked(chances: Array, n: int, rng: np.random.Generator) -> Array:
    """The indices of a weighted sample without replacement, in random order."""
    possible = np.flatnonzero(chances > 1e-300)
    keys = rng.exponential(size=len(possible)) / chances[possible]
    return rng.permutation(possible[np.argsort(keys, kind="stable")[:n]])
