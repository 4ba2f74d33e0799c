"""The search for rare paths that carry the best or worst rewards, and for drifts towards them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stopenv.core.budget.chunks import chunks
from stopenv.runtime.states import Array
from stopenv.sampling.importance.bench import Bench
from stopenv.sampling.importance.plan import SamplingPlan, drawn_from, drift_axes
from stopenv.sampling.importance.proposal import Drifts, Proposal

_SHARE = 0.01  # the share of a solve's simulator steps that the first trial takes
_PATHS = (48, 4_096)  # the fewest and the most in the first trial
_OWN = 0.3  # the share of a trial's paths that have the problem's own law
_RARE = 40.0  # an excess is rare if its mean square is this many times its squared mean
_GAIN = 5.0  # the factor by which drifts must cut that mean square to be worth their cost
_DISTANCES = (1.5, 2.5, 3.5, 4.5, 5.5, 6.5)  # the whole drifts on offer, in standard deviations
_MOST_LAWS = 12  # in a fitted mixture
# The share of the mean excess that drifts must reach without the tails of single steps.
_WORTH = 0.3
_BULK = 2.5  # the normal score up to which a draw is not in a tail
_FIRST_DISTANCES = (2.5, 5)  # the first trial's whole drifts, in standard deviations
_USUAL_QUANTILES = (0.15, 0.5, 0.85)  # these give the level and range of usual paths' extremes
_UNIT_SHARE = 0.1  # the share of the mean excess that goes into the plan's `unit`
# The paths that a mixture is fitted to, and the EM steps for its shares.
_ELITE, _EM_STEPS = 512, 15
_EVIDENCE = 3  # standard errors, under which a mean shift is taken as 0


class _Extremes(NamedTuple):
    """The best and worst rewards of weighted paths. The other fields are as in `Drawn`."""

    weights: Array
    usual: Array
    scores: Array
    extremes: Array  # (n, 2): the best reward and the worst

    def excess(self, levels: Array) -> Array:
        """How far each path's best reward is over a level, and its worst under one: (2, n)."""
        return np.maximum((self.extremes.T - levels) * [[1], [-1]], 0)


def with_drifts(
    bench: Bench, sampling: SamplingPlan, moving: tuple[int, ...], walking: set[int]
) -> SamplingPlan:
    """`sampling`, with any drifts of the `moving` places that lead to rare extreme rewards.

    Rewards count by their distance from a usual path's, so adding a constant changes nothing.
    """
    horizon, n = bench.process.horizon, bench.rows(_SHARE, *_PATHS)
    axes = drift_axes(moving, sampling.places, horizon)
    first = np.vstack([distance * axes for distance in _FIRST_DISTANCES])
    drifts = Drifts(first, np.full(2 * len(axes), 0.5 / len(axes)))
    limits = _limits(sampling, walking, horizon)
    drawn = _drawn(bench, sampling, (drifts, limits), n, "first")
    low, levels, high = np.quantile(drawn.extremes[drawn.usual], _USUAL_QUANTILES, axis=0)
    deviation, levels = float(np.max(high - low)), levels[:, None]
    for final in (False, True):
        weights, excess = drawn.weights, drawn.excess(levels)
        mean, square = (np.mean(weights * excess**power, axis=1) for power in (1, 2))
        rare = (square > _RARE * mean**2) & (
            square > deviation**2 / 4 + (1e-12 * levels[:, 0]) ** 2
        )
        if not rare.any():
            return sampling
        noise = np.mean((weights * excess) ** 2, axis=1)
        importance = (weights * excess[rare] / mean[rare, None]).sum(axis=0)
        drifts = _fitted(drawn.scores * axes.any(axis=0), importance, axes, horizon)
        if not final:
            drawn = _drawn(bench, sampling, (drifts, limits), 2 * n, "fitted")
    if (square / noise)[rare].max() < _GAIN:
        return sampling
    if sampling.tail_proposals:
        whole = _drawn(bench, sampling, None, n, "stretched")
        if (mean < _WORTH * np.mean(whole.weights * whole.excess(levels), axis=1))[rare].all():
            return sampling
    unit = _UNIT_SHARE * mean[np.argmax(rare)] + deviation  # so usual values stay linear
    return replace(sampling, drifts=drifts, level=levels[0, 0], unit=unit)


def _limits(sampling: SamplingPlan, walking: set[int], horizon: int) -> Array:
    """The limits on scores, shape (2, places), that keep draws out of tails that have a proposal.

    An event that a single step causes needs no drift. A `walking` draw, which also moves the reward
    by usual steps, keeps enough room to drift the whole distance by the horizon.
    """
    limits = np.full((2, sampling.places), [[-np.inf], [np.inf]])
    for place, tail in sampling.tail_proposals.items():
        bulk = max(_BULK, (place in walking) * (_DISTANCES[-1] + 1) / math.sqrt(horizon))
        limits[:, place] = np.where(tail.shares, [-bulk, bulk], limits[:, place])
    return limits


def _drawn(
    bench: Bench, sampling: SamplingPlan, drifting: tuple[Drifts, Array] | None, n: int, name: str
) -> _Extremes:
    """The extremes of paths with these drifts and limits, or else of the paths of `sampling`."""
    process, seed = bench.process, bench.seed.child("drifts", name)
    proposal, limits = sampling.proposal, None
    if drifting:
        drifts, limits = drifting
        shifts = np.vstack([np.zeros(sampling.places), drifts.shifts])
        shares = np.append(_OWN, (1 - _OWN) * drifts.shares)
        proposal = Proposal(shifts, shares, np.zeros(shifts.shape, bool), sampling.jumps)
    assert proposal is not None

    def draw(rows: slice) -> _Extremes:
        size, rng = (rows.stop - rows.start) | 1, seed.rng(rows.start)
        drawn = drawn_from(proposal, sampling.sampler, process, size, rng, limits)
        rewards = np.array(list(process.stakes_along(enumerate(drawn.path))))
        extremes = np.column_stack([rewards.max(axis=0), rewards.min(axis=0)])
        return _Extremes(drawn.weights[-1], drawn.usual, drawn.scores, extremes)

    parts = bench.each(draw, chunks(process, n, 0, n, 1))
    return _Extremes(*map(np.concatenate, zip(*parts, strict=True)))


def _fitted(scores: Array, importance: Array, axes: Array, horizon: int) -> Drifts:
    """The mixture under which the important paths are likeliest (the cross-entropy method)."""
    rows = np.argsort(-importance)[:_ELITE]
    scores, importance = scores[rows], importance[rows] / importance[rows].sum()
    mean = importance @ scores / horizon
    mean *= np.abs(mean) * math.sqrt(horizon) > _EVIDENCE * np.linalg.norm(importance)
    axes = axes[np.argsort(-(importance @ np.maximum(scores @ axes.T, 0) ** 2))[:_MOST_LAWS]]
    shifts = np.vstack([mean, *(distance * axes for distance in _DISTANCES)])
    shares = np.ones(len(shifts)) / len(shifts)
    likelihoods = Drifts(shifts, shares).likelihoods(scores, horizon) + 1e-300
    for _ in range(_EM_STEPS):
        shares *= (importance / (likelihoods @ shares)) @ likelihoods
    kept = np.argsort(-shares)[:_MOST_LAWS]
    return Drifts(shifts[kept], shares[kept] / shares[kept].sum())
