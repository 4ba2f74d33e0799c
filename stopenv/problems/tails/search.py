"""A short trial that finds which draws have tails that matter, with no help from the problem."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stopenv.errors import ClusterError
from stopenv.problems.effort import Sizes
from stopenv.problems.simulator import Simulator
from stopenv.problems.spreading import chunks
from stopenv.problems.tails.bending import BentGenerator, Stretch, normal_scores
from stopenv.problems.tails.plan import Drifts, Tails, bent_walk
from stopenv.problems.tails.quadrature import suits_frames
from stopenv.runtime import states
from stopenv.runtime.kept import Kept
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import Workers

_SHARE = 0.01  # of a solve's simulator steps, for each of the two trials
_ENTRIES = 4_000_000
_PARENTS = 23
_MOST_DRAWS = 512
_MOST_STRETCHES = 24
_TAIL, _DEEPEST = 4e-3, 1e-12  # chances in one step
_DATES, _LAG = 5, 2  # a push is tried at so many dates, and may take so many steps to show
_RARE = 40.0  # the mean square of an excess over its squared mean
_DISTANCES = (1.5, 2.5, 3.5, 4.5, 5.5, 6.5)  # that a drift covers, in standard deviations
_MOST_LAWS = 12
_FOUND = 0.8  # of the mean excess


@contextmanager
def tentatively() -> Iterator[None]:
    """Extreme draws may take a problem where its code fails. We then do without them."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ClusterError:
        raise
    except Exception:
        return


@dataclass(frozen=True)
class _Bench:
    """Where the trials run. They are too short for threads, but a slow simulator has a crew."""

    simulator: Simulator
    seed: Seed
    workers: Workers

    def each(self, trial: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        workers = self.workers if self.workers.crew else Workers()
        results = workers.spread(partial(_tried, trial), items, self.simulator)
        if any(result is None for result in results):
            raise ArithmeticError("the problem fails on extreme draws")
        return results


def _tried(trial: Callable[[Any], Any], item: Any) -> Any:
    """None if it fails, which is no fault of the worker."""
    with tentatively(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trial(item)


def find_tails(simulator: Simulator, sizes: Sizes, seed: Seed, workers: Workers) -> Tails:
    if not simulator.continues or not simulator.horizon:
        return Tails()
    simulator, dates = simulator.plain.again(), simulator.horizon + 1
    work = sizes.paths * sizes.inner + sizes.evaluation_paths * sizes.evaluation_inner
    n = int(np.clip(min(_SHARE * work, _ENTRIES / (dates * (simulator.width + 1))), 48, 4_096))
    bench, tails = _Bench(simulator, seed, workers), Tails()
    with tentatively(), warnings.catch_warnings(), Kept(partial(_usual, simulator, seed)) as usual:
        warnings.simplefilter("ignore")
        path, draws = usual[0]
        if draws:
            tails = Tails(draws)
            tails = Tails(draws, _stretches(bench, usual, n), robust=True)
            tails = _with_drifts(bench, tails, n)
            if not tails.matter:
                tails = replace(
                    tails, smooth=suits_frames(simulator, path, draws, seed.rng("frames"))
                )
    return tails


def _usual(simulator: Simulator, seed: Seed, index: int) -> tuple[list[State], int]:
    """A few paths to push from, and the most draws that one of their steps takes."""
    draws = 0

    def count(scores: Array, first: int) -> None:
        nonlocal draws
        draws = min(max(draws, first + scores.shape[1]), _MOST_DRAWS)

    return list(bent_walk(simulator, _PARENTS, seed.rng("usual", index), count)), draws


def _stretches(bench: _Bench, usual: Kept[tuple[list[State], int]], n: int) -> dict[int, Stretch]:
    """Push one draw of a step far into one tail, and see whether that outweighs all the rest."""
    simulator, rng, (path, draws) = bench.simulator, bench.seed.rng("pushes"), usual[0]
    dates = np.unique(np.linspace(0, simulator.horizon - 1, _DATES).round().astype(int)).tolist()
    rows = max(n * simulator.horizon // (_LAG * len(dates)), 40 * draws // len(dates))
    repeats = max(min(rows, 4_096, simulator.batch_rows) // _PARENTS, 9)
    ends = rng.integers(2 * draws, size=(len(dates), repeats, _PARENTS))
    ends[:, : repeats // 3] = -1  # for none
    chances = _TAIL * (_DEEPEST / _TAIL) ** (rng.random(ends.shape) ** 2)
    pushes = [
        _Push(t, ends[i, part].ravel(), chances[i, part].ravel(), bench.seed.child(t, part.start))
        for i, t in enumerate(dates)
        for part in chunks(simulator, repeats, _PARENTS - 1, repeats, 1)
    ]
    found = np.hstack(bench.each(partial(_pushed, simulator, usual), pushes))
    rewards = found.reshape(_LAG, *ends.shape)
    changes = rewards - np.median(rewards[:, :, : repeats // 3], axis=2, keepdims=True)
    size = np.abs(simulator.reward(simulator.horizon, path[-1])).mean()
    depths: dict[int, float] = {}
    for change in changes:
        depths = _heavy_ends(ends.ravel(), chances.ravel(), change.ravel(), size) | depths
    return _shared_out(dict(list(depths.items())[-_MOST_STRETCHES:]))


def _heavy_ends(ends: Array, chances: Array, changes: Array, size: float) -> dict[int, float]:
    """The ends whose tail makes much of the variance, each with the depth to which it does."""
    squares = changes**2
    usual = squares[ends < 0]
    bulk = np.minimum(usual, np.quantile(usual, 1 - 2 * _TAIL)).mean() + (1e-9 * size) ** 2
    # The chance that each push stands for: the inverse of its density.
    masses = 2 * chances * np.sqrt(np.log(chances / _TAIL) * math.log(_DEEPEST / _TAIL))
    counts = np.maximum(np.bincount(ends + 1), 1)
    excess = np.bincount(ends + 1, masses * squares) / counts
    # With many draws each end gets few pushes, and one may meet another draw's rare event.
    large = np.bincount(ends + 1, squares > 16 * bulk)
    heavy = (excess > 0.4 * bulk) & (large > 2) & (large / counts > 5 * large[0] / counts[0])
    depths = {}
    for end in np.flatnonzero(heavy[1:]).tolist():
        own = np.flatnonzero(ends == end)
        own = own[np.argsort(chances[own])]
        carried = np.cumsum(masses[own] * np.abs(changes[own]))
        depths[end] = float(chances[own[np.searchsorted(carried, 0.01 * carried[-1])]])
    return depths


class _Push(NamedTuple):
    """A step in which row `i` has draw `ends[i] // 2` in a tail of that chance."""

    date: int
    ends: Array
    chances: Array
    seed: Seed


def _pushed(simulator: Simulator, usual: Kept[tuple[list[State], int]], push: _Push) -> Array:
    """The next rewards, shape (_LAG, rows)."""
    t, ends, rng = push.date, push.ends, push.seed.rng()
    state = states.take(usual[0][0][t], np.arange(len(ends)) % _PARENTS)
    pushes = normal_scores(push.chances) * (1 - 2 * (ends % 2))

    def bend(scores: Array, first: int) -> None:
        rows = np.flatnonzero((ends // 2 >= first) & (ends // 2 < first + scores.shape[1]))
        scores[rows, ends[rows] // 2 - first] = pushes[rows]

    rewards, source = [], BentGenerator(rng, len(ends), simulator.regular_draws, bend)
    for date in range(t, min(t + _LAG, simulator.horizon)):
        state = simulator.consume(date, state, source if date == t else rng)
        rewards.append(simulator.reward(date + 1, state).copy())
    return np.array((rewards * _LAG)[:_LAG])


def _shared_out(depths: dict[int, float]) -> dict[int, Stretch]:
    """Weights multiply across draws, so the more ends there are, the less each gets."""
    share = min(0.5, 0.7 / max(len(depths), 1))
    return {
        place: Stretch(
            (share * (2 * place in depths), share * (2 * place + 1 in depths)),
            (depths.get(2 * place, _TAIL), depths.get(2 * place + 1, _TAIL)),
        )
        for place in sorted({int(end) // 2 for end in depths})
    }


def _with_drifts(bench: _Bench, tails: Tails, n: int) -> Tails:
    """Where rare paths carry the best or the worst rewards, the drifts that lead there."""
    horizon, axes = bench.simulator.horizon, np.eye(tails.draws)
    axes = np.vstack([axes, np.ones(tails.draws) / math.sqrt(tails.draws)][: 1 + (len(axes) > 1)])
    axes = np.vstack([axes, -axes]) / math.sqrt(horizon)
    drifts = _mixture(np.vstack([2.5 * axes, 5 * axes]), np.ones(2 * len(axes)), 0.3)
    drawn = _drawn(bench, Tails(tails.draws, drifts=drifts), n, "first")
    levels = np.median(drawn.extremes[drawn.usual], axis=0)[:, None]
    for final in (False, True):
        weights, excess = drawn.weights, drawn.excess(levels)
        mean, square = (np.mean(weights * excess**power, axis=1) for power in (1, 2))
        rare = (square > _RARE * mean**2) & (square > levels[:, 0] ** 2 / 4)
        if not rare.any():
            return tails
        noise = np.mean((weights * excess) ** 2, axis=1)
        importance = (weights * excess[rare] / mean[rare, None]).sum(axis=0)
        drifts = _fitted_drifts(drawn.scores, importance, axes, horizon)
        if not final:
            drawn = _drawn(bench, Tails(tails.draws, drifts=drifts), 2 * n, "fitted")
    if (square / noise)[rare].max() < 5:
        return tails
    if tails.stretches:  # where one draw decides, they do better alone
        drawn = _drawn(bench, tails, n, "stretched")
        found = drawn.weights * drawn.excess(levels)
        quieter = np.mean(found**2, axis=1) / found.mean(axis=1) ** 2 < noise / mean**2
        # A sample that misses the tail looks quiet too.
        if np.all((quieter & (found.mean(axis=1) > _FOUND * mean))[rare]):
            return tails
    # The same drift makes a step's own tail heavy.
    lead = drifts.shares @ drifts.shifts * math.sqrt(horizon)
    depths = {2 * i + (lead[i] > 0): 1e-5 for i in np.flatnonzero(np.abs(lead) > 0.5)[:2]}
    stretches = _shared_out(depths) | tails.stretches
    side = int(np.argmax(rare))
    unit = 0.1 * mean[side] + 1e-3 * abs(levels[0, 0])
    return replace(tails, stretches=stretches, drifts=drifts, level=levels[0, 0], unit=unit)


class _Extremes(NamedTuple):
    """Of weighted paths, as in `Drawn`."""

    weights: Array
    usual: Array
    scores: Array
    extremes: Array  # (n, 2): the best reward and the worst

    def excess(self, levels: Array) -> Array:
        return np.maximum((self.extremes.T - levels) * [[1], [-1]], 0)


def _drawn(bench: _Bench, tails: Tails, n: int, name: str) -> _Extremes:
    simulator, seed = bench.simulator, bench.seed.child("drifts", name)

    def draw(rows: slice) -> _Extremes:
        drawn = tails.draw(simulator, (rows.stop - rows.start) | 1, seed.rng(rows.start))
        rewards = np.array([simulator.reward(*step) for step in enumerate(drawn.path)])
        extremes = np.column_stack([rewards.max(axis=0), rewards.min(axis=0)])
        return _Extremes(drawn.weights[-1], drawn.usual, drawn.scores, extremes)

    parts = bench.each(draw, chunks(simulator, n, 0, n, 1))
    return _Extremes(*map(np.concatenate, zip(*parts, strict=True)))


def _fitted_drifts(scores: Array, importance: Array, axes: Array, horizon: int) -> Drifts:
    """The mixture under which the important paths are likeliest (the cross-entropy method)."""
    rows = np.argsort(-importance)[:512]
    scores, importance = scores[rows], importance[rows] / importance[rows].sum()
    mean = importance @ scores / horizon
    mean *= np.abs(mean) * math.sqrt(horizon) > 3 * np.linalg.norm(importance)
    axes = axes[np.argsort(-(importance @ np.maximum(scores @ axes.T, 0) ** 2))[:_MOST_LAWS]]
    shifts = np.vstack([mean, *(distance * axes for distance in _DISTANCES)])
    shares = np.ones(len(shifts)) / len(shifts)
    likelihoods = Drifts(shifts, shares).likelihoods(scores, horizon) + 1e-300
    for _ in range(15):
        shares *= (importance / (likelihoods @ shares)) @ likelihoods
    kept = np.argsort(-shares)[:_MOST_LAWS]
    return _mixture(shifts[kept], shares[kept], 0.3)


def _mixture(shifts: Array, shares: Array, own: float) -> Drifts:
    return Drifts(
        np.vstack([np.zeros(shifts.shape[1]), shifts]),
        np.append(own, (1 - own) * shares / shares.sum()),
    )
