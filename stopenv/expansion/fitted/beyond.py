"""The dates after the window of a discounted problem with no horizon, so that none is cut off.

Paths go on by Russian roulette: each with a chance in proportion to its discount since date 0, and
then with the inverse of that chance as its weight. That is the random horizon of Brown and Haugh
(2017), and it leaves both bounds valid.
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

_EAGERNESS = 1e3  # the most that a path's chance of going on may be, over its discount
# The steps after the window, over those within it: with inner samples, and with none.
_DUAL_SHARE, _PLAY_SHARE = 0.25, 2.0
_BATCH, _DATES = 8_192, (4, 512)  # the states that are valued at once, and the dates among them
_LEAST_FADING = 0.05  # of the mean; even paths that meet no more discount must end some time


class _Roulette:
    """The chances of some paths to have come so far."""

    def __init__(self, process: Process, reach: Array, steps: float) -> None:
        """`reach` is their discount since date 0. They may take about so many `steps` in all."""
        self._fading, self._chances = process.fading, np.ones(len(reach))
        self._wanted = reach * min(_EAGERNESS, steps * process.fading / (reach.sum() or 1))

    def spin(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The places of the paths that go on, and the factor on what each earns from now on."""
        chances = np.minimum(self._wanted, self._chances)
        kept = np.flatnonzero(rng.random(len(chances)) * self._chances < chances)
        factors = self._chances[kept] / chances[kept]
        self._chances, self._wanted = chances[kept], self._wanted[kept]
        return kept, factors

    def passed(self, discounts: Array, dates: int = 1) -> None:
        """So many `dates` have passed, with these `discounts` over them all."""
        most = (1 - _LEAST_FADING * self._fading) ** dates
        self._wanted = self._wanted * np.minimum(discounts, most)


class Beyond(NamedTuple):
    """The values at the window's last date, each of shape (modes, offsets, n)."""

    fitted: Array
    followed: Array  # the dual, for the paths that went on
    weights: Array  # (n,): the inverse of the chance of that, or 0 for the others


class _Block(NamedTuple):
    """Some dates of the paths that are `kept` from the block before. See `dual.steady_maxima`."""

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
    """The dual from these states on, in the money of their date.

    A path that does not go on takes the fitted value, and the others make up for that. The noise of
    this can only raise a maximum that it enters, so the first and largest weights are left outside.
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
    """That of the first block's paths, shape (modes, paths)."""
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
    """What a `Policy.step` earns on these `paths` from the horizon on, and their cycles' lengths.

    Both are in the money of that date. The paths are those of a chunk of this `size`, in which
    their `reach` and their likelihood ratios give them these `weights`.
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
    """`samples` less the noise that roulette gives their level. `units` are samples of 1.

    Each half of the paths takes that level from the other half, which leaves no bias.
    """
    halves = np.arange(len(samples)) % 2
    sums, masses = (np.bincount(halves, weights * each, 2) for each in (samples, units))
    # A half with only far paths, which count for little, must not set the level of the usual ones.
    levels = sums / np.maximum(masses, weights.max(initial=0) or 1)
    return np.asarray(samples + levels[1 - halves] * (1 - units))
