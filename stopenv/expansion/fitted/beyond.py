"""Scoring past the window of a discounted problem with no horizon, so that no date is cut off.

Paths continue by Russian roulette. Each survives with a probability in proportion to its discount
factor since date 0, and then has the inverse of that probability as its weight. This is the random
horizon of Brown and Haugh (2017), and it leaves both bounds valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stopenv.core import dual
from stopenv.core.graph import FREE, Edges
from stopenv.core.process import Process
from stopenv.expansion.fitted.martingale import ValueFeatures
from stopenv.longrun.stretches import Stretch, steady_date
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import spans

_EAGERNESS = 1e3  # the greatest ratio of a path's survival probability to its discount factor
# The steps after the window as a multiple of those in it, for the dual and for a policy.
_DUAL_SHARE, _PLAY_SHARE = 0.25, 2.0
# The number of states that are valued at once, and the fewest and most dates that they span.
_BATCH, _DATES = 8_192, (4, 512)
# Survival falls at least at this share of the mean discount rate, so that paths which meet no more
# discounting still end.
_LEAST_FADING = 0.05


class _Roulette:
    """Russian roulette on a batch of paths. It keeps each path's probability of survival so far."""

    def __init__(self, process: Process, reach: Array, steps: float) -> None:
        """`reach` is each path's discount factor since date 0, and `steps` their total budget."""
        self._fading, self._chances = process.fading, np.ones(len(reach))
        self._wanted = reach * min(_EAGERNESS, steps * process.fading / (reach.sum() or 1))

    def spin(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the indices of the survivors, and the factor on what each earns from now on."""
        chances = np.minimum(self._wanted, self._chances)
        kept = np.flatnonzero(rng.random(len(chances)) * self._chances < chances)
        factors = self._chances[kept] / chances[kept]
        self._chances, self._wanted = chances[kept], self._wanted[kept]
        return kept, factors

    def passed(self, discounts: Array, dates: int = 1) -> None:
        """Record that `dates` dates have passed, whose discount factors multiply to `discounts`."""
        most = (1 - _LEAST_FADING * self._fading) ** dates
        self._wanted = self._wanted * np.minimum(discounts, most)


class Beyond(NamedTuple):
    """The values at the window's last date, each of shape (modes, offsets, n)."""

    fitted: Array
    followed: Array  # the pathwise dual for paths that survived, and `fitted` for the others
    weights: Array  # (n,): one over the survival probability, or 0 for paths that ended


class _Block(NamedTuple):
    """A run of dates, on the paths `kept` from the previous block. See `dual.steady_maxima`."""

    kept: Array
    factors: Array
    rewards: Array
    running: Array
    lengths: Array
    discounts: Array
    last: Array  # the fitted values at the date after them, (modes, n)


def best_beyond(
    features: ValueFeatures, state: State, reach: Array, inner: int, rng: np.random.Generator
) -> Beyond:
    """The pathwise dual from these states on, discounted to their date.

    A path that ends takes the fitted value, and the survivors' weights make up for that. Their
    noise raises the mean of any maximum that it enters. So the first weights, which are the
    largest, are returned for the caller to apply outside the maximum.
    """
    process, graph, t = features.process, features.process.graph, steady_date(features.process)
    roulette = _Roulette(process, reach, _DUAL_SHARE * len(reach) * process.horizon)
    fitted, blocks = features.at(t, state), list[_Block]()
    while len((spun := roulette.spin(rng))[0]):
        dates = int(np.clip(min(_BATCH // len(spun[0]), 0.5 / process.fading), *_DATES))
        stretch = Stretch.walked(process, states.take(state, spun[0]), dates, rng)
        blocks.append(_block(features, stretch, spun, inner, rng))
        roulette.passed(blocks[-1].discounts.prod(axis=0), dates)
        state = stretch.following
    fitted = np.repeat(fitted[:, None], len(graph.prices.offsets), axis=1)
    followed, weights = fitted.copy(), np.zeros(len(reach))
    if blocks:
        weights[blocks[0].kept] = blocks[0].factors
        for k, offset in enumerate(graph.prices.offsets):
            followed[:, k, blocks[0].kept] = _best(graph.edges(t), blocks, offset)
    return Beyond(fitted, followed, weights)


def _best(edges: Edges, blocks: list[_Block], offset: float) -> Array:
    """The pathwise dual at the start of the first block, shape (modes, paths)."""
    best, following = np.empty(0), None
    for block in reversed(blocks):
        later = block.last.copy()
        if following:
            later[:, following.kept] += following.factors * (best - later[:, following.kept])
        running = block.running - offset * block.lengths[:, None]
        best = dual.steady_maxima(*edges, block.rewards, running, block.discounts, later)
        following = block
    return best


def _block(
    features: ValueFeatures,
    stretch: Stretch,
    spun: tuple[Array, Array],
    inner: int,
    rng: np.random.Generator,
) -> _Block:
    graph, t = features.process.graph, steady_date(features.process)
    batch, n = stretch.batch, states.count(stretch.batch)
    guess, expected = features.continuation_values(t, batch), np.empty((graph.modes, n))
    for rows in spans(n, _BATCH // 4):
        own, size = states.take(batch, rows), rows.stop - rows.start
        expected[:, rows] = features.expected(t + 1, own, size, inner, rng, guess[:, rows])
    last, carry = features.at(t, stretch.following), graph.carry(t, batch)
    following = np.hstack([features.at(t, batch)[:, last.shape[1] :], last])
    lengths = graph.lengths(t, batch).going if graph.prices.renews else np.zeros(n)
    parts = graph.rewards(t, batch), carry.of(expected - following), lengths, carry.discounts
    return _Block(*spun, *map(stretch.by_date, parts), last)  # type: ignore[call-arg]


def earned_beyond(
    process: Process,
    policy: Callable[..., Array],
    paths: Array,
    state: State,
    modes: Array,
    reach: Array,
    weights: Array,
    size: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """What a `Policy.step` earns on these `paths` after the window, and their cycles' lengths.

    Both are discounted to the window's last date. The paths come from a chunk of `size` paths.
    `reach` is their discount factor since date 0, and `weights` is that times their likelihood
    ratio.
    """
    graph, date, t = process.graph, steady_date(process), process.horizon
    edges, roulette = graph.edges(date), _Roulette(process, reach, _PLAY_SHARE * size * t)
    (earned, lengths, units), scales = np.zeros((3, len(paths))), np.ones(len(paths))
    places = np.arange(len(paths))
    while len((spun := roulette.spin(rng))[0]):
        kept, factors = spun
        places, modes, scales = places[kept], modes[kept], scales[kept] * factors
        state = states.take(state, kept)
        state = process.consume(date, state, rng) if t > process.horizon else state
        rewards, at = graph.rewards(date, state), np.arange(len(places))
        actions, ended = np.full(len(at), graph.forced), process.has_ended(date, state)
        if len(asked := at if ended is None else at[~ended]):
            shown = process.raw_observation(date, state)[asked]
            shown[:, 0] = t
            shown = graph.shown(date, shown, modes[asked], rewards, asked)
            actions[asked] = policy(
                t, paths[places[asked]], shown, None, rewards[:, asked] > -np.inf
            )
        rows, modes = edges.rows[actions, modes], edges.targets[actions, modes]
        carry, goes = graph.carry(date, state), modes >= 0
        earned[places] += scales * (
            np.where(rows == FREE, 0, rewards[rows, at]) + goes * carry.running
        )
        if graph.prices.renews:
            lengths[places] += scales * goes * graph.lengths(date, state).going
        units[places] += scales * (1 - goes * carry.discounts)
        scales, t = scales * carry.discounts, t + 1
        roulette.passed(goes * carry.discounts)
    return _levelled(earned, units, weights), _levelled(lengths, units, weights)


def _levelled(samples: Array, units: Array, weights: Array) -> Array:
    """`samples` with a control variate for the roulette. `units` are its estimates of 1.

    Each half of the paths takes the coefficient from the other half, which leaves no bias.
    """
    halves = np.arange(len(samples)) % 2
    sums, masses = (np.bincount(halves, weights * each, 2) for each in (samples, units))
    # A half whose paths all have tiny weights must not set the coefficient for the other half.
    levels = sums / np.maximum(masses, weights.max(initial=0) or 1)
    return np.asarray(samples + levels[1 - halves] * (1 - units))
