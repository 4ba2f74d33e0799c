"""The search for rare events in one step: at every date, push each draw far into each tail.

A *probe* is a few steps from one parent state, which differ in only one draw. That draw is a little
way into its tail in the first two steps (the *shallow* pushes), and far into it in the rest.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.worker_cache import WorkerCache
from stopenv.sampling.importance.bench import Bench
from stopenv.sampling.importance.far_paths import far_states
from stopenv.sampling.importance.generators import TailProposal, normal_scores
from stopenv.sampling.importance.plan import SamplingPlan, drift_axes
from stopenv.sampling.importance.sampler import TAIL

_SHARE = 0.05  # the share of a solve's simulator steps that this search takes
_SHALLOW_PUSHES, _PUSHES = 2, 6  # the shallow pushes of a probe, and all its pushes
_PROBES = (16, 1_024)  # the fewest and the most probes at a date
_FOR_AN_END = 192  # the most probes for one tail; a far state may be one parent in a hundred
_PARENTS = (32, 512)  # the fewest and the most paths whose states the probes start from
_FAR_CHANCE = 0.01  # the chance given to all far states together, since theirs is not known
_SHALLOW = 1 / 32  # the chance of a tail that any set of inner samples reaches
_DEEP = 3e-4  # the chance of a tail that all the inner samples of a date may miss
_SURPRISE = 8.0  # a change of this many usual steps is a surprise, which no normal draw causes
_HEAVY = 0.4  # a tail with this share of a usual step's variance gets a proposal
_SLIGHT = 1e-5  # an effect under this share of a usual step is too small for any interval to show
_FOLLOWED = 16  # the most rows of a date that are followed to the horizon, to find a late cost
_EVEN_DATES = 0.4  # the share of the jumps of paths that is spread over all dates alike
_MOST_TAILS = 24  # the most tails that get a proposal; those with the most variance are kept
_FAR_DISTANCES = (2, 6)  # the range of a far parent's total drift, in standard deviations
_USUAL_RANGE = (0.02, 0.98)  # the quantiles between which rewards count as usual
_OVER_CHANCE = 5  # a tail must cause this many times the large changes that other draws would
_BEYOND_DEPTH = 0.01  # the share of a tail's effect that may lie past the depth of its proposal
_ONE_TAIL, _ALL_TAILS = 0.5, 0.7  # the greatest shares of inner samples in one tail, and in all


class _Parents(NamedTuple):
    path: list[State]
    usual: int  # the number of usual paths, which come first
    chances: Array  # (n,): the probability that each path stands for
    steps: Array  # the root mean square of a usual step, in the reward and each observed column
    levels: Array  # (dates, columns): the usual paths' medians
    deviation: float  # the range of their rewards about those
    span: float  # the range of their rewards over all dates


class _Found(NamedTuple):
    """What the far pushes showed. Each array has one entry for each push."""

    dates: Array
    ends: Array
    chances: Array  # the tail probability beyond the push
    masses: Array  # the probability that the push stands for, times that of its parent
    changes: Array  # in the reward, from the shallow push
    surprising: Array
    usual: Array  # whether its parent has the problem's own law
    noise: Array  # the difference between the two shallow pushes


@dataclass(frozen=True)
class Events:
    """The tails that matter. `depths` has, for each end, the least tail probability that does."""

    depths: dict[int, float]
    unseen: set[int]  # the ends that plain samples would miss, and not merely find noisy
    walking: set[int]  # the places whose draws are known to move the reward by usual steps too
    dates: tuple[float, ...]  # this and `span` are as in `SamplingPlan`
    span: float

    def added_to(self, sampling: SamplingPlan, ends: Iterable[int]) -> SamplingPlan:
        """The plan `sampling`, with tail proposals at these `ends`."""
        sampling = with_tail_proposals(sampling, {end: self.depths[end] for end in ends})
        return replace(sampling, dates=self.dates, span=self.span)


def rare_events(bench: Bench, sampling: SamplingPlan, far: bool) -> Events:
    """The rare events that one step can meet from usual states, and from `far` ones if asked."""
    process, most = bench.process, min(_FOR_AN_END * 2 * sampling.places, _PROBES[1])
    probes = bench.rows(_SHARE, _PUSHES * _PROBES[0], _PUSHES * most) // _PUSHES
    make = partial(_parents, process, sampling, int(np.clip(probes, *_PARENTS)), far, bench.seed)
    with WorkerCache(make) as parents:
        trial = partial(_pushed, process, sampling, parents, probes, bench.seed)
        parts = bench.each(trial, range(process.horizon + 1))
        step, span = float(parents[0].steps[0]), parents[0].span
    return _events(
        _Found(*map(np.concatenate, zip(*parts, strict=True))), step, span, process.horizon
    )


def _shown(process: Process, t: int, state: State) -> Array:
    """`Process.stakes` and then the observed columns, shape (n, columns)."""
    seen = process.finite("state (or observe)", t, process.seen(t, state))
    return np.column_stack([process.stakes(t, state), seen])


def _parents(
    process: Process, sampling: SamplingPlan, n: int, far: bool, seed: Seed, _: int
) -> _Parents:
    rng, usual = seed.rng("parents"), n // 3 if far else n
    path = process.path(usual, rng)
    shown = np.array([_shown(process, *step) for step in enumerate(path)])
    levels = np.median(shown, axis=1)  # a change that depends only on the date is no surprise
    centred = shown - levels[:, None]
    moves = np.abs(np.diff(centred, axis=0)).reshape(-1, shown.shape[2])
    # A rare event that a usual path happens to meet must not set the scale.
    steps = np.sqrt(np.mean(np.minimum(moves, np.quantile(moves, 1 - 2 * TAIL, 0)) ** 2, axis=0))
    steps += 1e-12 * np.abs(levels).max(axis=0)
    chances = np.full(usual, 1 / usual)
    if far:
        axes = drift_axes(sampling.moving(process), sampling.places, process.horizon)
        distances = rng.uniform(*_FAR_DISTANCES, (n - usual, 1)) * (
            np.arange(n - usual)[:, None] % 3 > 0
        )
        shifts = distances * axes[rng.permutation(max(n, len(axes)))[: n - usual] % len(axes)]
        further = far_states(sampling, process, n - usual, rng, shifts)
        path = [states.concatenate(pair) for pair in zip(path, further, strict=True)]
        chances = np.append(chances, np.full(n - usual, _FAR_CHANCE / (n - usual)))
    ranges = (np.ptp(np.quantile(each[..., 0], _USUAL_RANGE)) for each in (centred, shown))
    return _Parents(path, usual, chances, steps, levels, *map(float, ranges))


def _pushed(
    process: Process,
    sampling: SamplingPlan,
    kept: WorkerCache[_Parents],
    probes: int,
    seed: Seed,
    t: int,
) -> _Found:
    """The pushes of the step to date `t`."""
    parents, rng, sampler = kept[0], seed.rng("pushes", t), sampling.sampler
    owners = rng.integers(len(parents.chances), size=probes)
    state = states.take(parents.path[t - 1], np.tile(owners, _PUSHES)) if t else None
    ends = np.tile((t * probes + np.arange(probes)) % (2 * sampling.places), _PUSHES)
    ends, chances, masses = sampler.pushes(process, t, state, ends, rng)
    first_far = _SHALLOW_PUSHES * probes
    chances[:first_far] = _SHALLOW
    scores = np.tile(rng.standard_normal((probes, sampling.places)), (_PUSHES, 1))
    scores[np.arange(len(ends)), ends // 2] = normal_scores(chances) * (1 - 2 * (ends % 2))
    moved = sampler.forced(process, t, state, scores, ends // 2, rng)

    shown = _shown(process, t, moved).reshape(_PUSHES, probes, -1)
    then = max(t - 1, 0)
    before = _shown(process, then, states.take(parents.path[then], owners))
    shallow = np.abs(shown[0] - parents.levels[t] - before + parents.levels[then])
    # Compare with the nearer shallow push, in case the other met a rare event of another draw.
    changes = np.abs(shown[_SHALLOW_PUSHES:, None] - shown[:_SHALLOW_PUSHES]).min(axis=1)
    surprises = changes > _SURPRISE * (parents.steps + shallow / 2)
    surprises, changes = surprises.reshape(-1, shown.shape[2]), changes[..., 0].ravel()
    surprising = surprises[:, 0].copy()
    if len(rows := rng.permutation(np.flatnonzero(surprises.any(axis=1) & ~surprising))):
        rows = rows[:_FOLLOWED]
        pairs = states.take(moved, np.append(first_far + rows, rows % probes))
        later = _later_difference(process, t, pairs, rng)
        surprising[rows] = later > _SURPRISE * parents.steps[0] + 2 * parents.deviation
        changes[rows] = np.where(surprising[rows], later, changes[rows])

    share = len(parents.chances) * parents.chances[owners] if t else np.ones(probes)
    noise = np.abs(shown[0, :, 0] - shown[1, :, 0])
    usual = (owners < parents.usual) | (not t)
    share, usual, noise = (
        np.tile(each, _PUSHES - _SHALLOW_PUSHES) for each in (share, usual, noise)
    )
    far = slice(first_far, None)
    dates = np.full(len(changes), t)
    return _Found(
        dates, ends[far], chances[far], masses[far] * share, changes, surprising, usual, noise
    )


def _later_difference(process: Process, t: int, pairs: State, rng: np.random.Generator) -> Array:
    """The greatest later gap in reward between two halves of a batch. It finds delayed costs."""
    rewards = np.array(list(process.stakes_along(process.walk(t, pairs, rng))))
    return np.abs(np.subtract(*np.split(rewards, 2, axis=1))).max(axis=0)


def _events(found: _Found, step: float, span: float, horizon: int) -> Events:
    """The tails that the pushes show to matter. `step` is a usual step in the reward."""
    counts = np.bincount(found.ends)
    masses = found.masses * (horizon + 1) / counts[found.ends]  # so that sums run over the dates
    is_deep = found.chances < _DEEP

    def by_end(values: Array) -> Array:
        return np.bincount(found.ends, values)

    deep, seen = (by_end(masses * found.changes**2 * part) for part in (is_deep, ~is_deep))
    effects = masses * found.changes
    # Where a probe does not share its other draws, those make changes too. So an end must make
    # changes of its own leading size far oftener than the two shallow pushes differ by as much.
    sizes = by_end(masses * found.changes**3) / (deep + seen + 1e-300) / 4
    strays = 1 - np.sort(found.noise).searchsorted(sizes, "right") / len(found.noise)
    is_own, by_chance = found.changes > sizes[found.ends], _OVER_CHANCE * strays * counts
    hits = by_end(found.surprising & is_own) > 2 * found.noise.any() + by_chance
    unseen = hits & (deep > 2 * seen) & (by_end(effects * found.surprising) > _SLIGHT * step)
    # In a far state every step may be large, so there only a surprise shows a heavy tail.
    telling = found.changes * (found.usual | found.surprising)
    large = by_end(telling > _SURPRISE / 2 * step) > 2 + by_chance
    heavy = large & (by_end(masses * telling**2) > _HEAVY * horizon * step**2)
    chosen = np.flatnonzero(unseen | heavy)
    chosen = chosen[np.argsort(-(deep + seen)[chosen], kind="stable")][:_MOST_TAILS]

    depths, by_date = {}, np.zeros(horizon + 1)
    for end in sorted(chosen.tolist()):
        own = np.flatnonzero((found.ends == end) & (found.surprising | ~unseen[end]))
        own = own[np.argsort(found.chances[own])]
        carried = np.cumsum(effects[own])
        depths[end] = float(
            found.chances[own[np.searchsorted(carried, _BEYOND_DEPTH * carried[-1])]]
        )
        hit = np.bincount(found.dates[own], found.surprising[own], horizon + 1)
        by_date += hit / (hit.sum() or 1)
    even = np.full(horizon + 1, 1 / (horizon + 1))
    by_date = by_date / by_date.sum() if by_date.any() else even
    dates = _EVEN_DATES * even + (1 - _EVEN_DATES) * by_date
    moves = by_end((found.changes > 0) & ~found.surprising) * (not found.noise.any())
    walking = set((np.flatnonzero(moves) // 2).tolist())
    return Events(
        depths, set(np.flatnonzero(unseen).tolist()), walking, tuple(dates.tolist()), span
    )


def with_tail_proposals(sampling: SamplingPlan, depths: dict[int, float]) -> SamplingPlan:
    """The plan `sampling`, with a proposal for each end in `depths` whose place has none yet.

    Weights multiply across draws, so the more ends there are, the smaller the share of each.
    """
    share = min(_ONE_TAIL, _ALL_TAILS / max(len(depths), 1))
    tail_proposals = {
        place: TailProposal(
            (share * (2 * place in depths), share * (2 * place + 1 in depths)),
            (depths.get(2 * place, TAIL), depths.get(2 * place + 1, TAIL)),
        )
        for place in sorted({int(end) // 2 for end in depths})
    }
    return replace(sampling, tail_proposals=tail_proposals | sampling.tail_proposals)
