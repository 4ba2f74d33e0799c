"""Importance sampling that stays valid whichever row of the state a draw reaches.

A draw's range is cut into bins. Paths that were dealt the same bins are advanced together, and all
the draws of their call come from those bins, so packing or sorting the rows changes nothing. The
weights are those of the bins. This takes a call for each group, and is used where `ByRow` fails.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling import lattice
from stopenv.sampling.importance.generators import TailProposal, normal_law, normal_scores
from stopenv.sampling.importance.proposal import Proposal, bin_chances
from stopenv.sampling.importance.quadrature import Quadrature
from stopenv.sampling.importance.sampler import TAIL, Sampler, move, viewed
from stopenv.sampling.importance.setbacks import Misrouted
from stopenv.sampling.importance.sites import (
    SEVERAL_DRAWS,
    ConfinedGenerator,
    Key,
    Site,
    SiteListener,
)

# Edges of bins, in normal scores. Finer ones waste less of a weight, and take more calls.
# The widths of bins in normal scores, for paths and for inner samples. Narrower bins give better
# weights, and take more calls.
_STEP, _TAIL_STEP = 0.7, 0.35
_EDGES = np.arange(-10, 11) * _STEP
_FEW_DRIFTING = 0.3  # if no greater share of the paths drifts, bins of twice the width will do
_STRATA = 8  # the strata of a step's first draw; they leave a twentieth of a normal's variance
_MOST_IN_TAILS = 0.6  # the greatest share of the inner samples that goes to the tails
_FREE = -1  # the bin of a draw that is not confined

Bins = dict[int, tuple[Array, Array]]  # by place: the edges, and each row's bin


@dataclass(frozen=True)
class ByGroup(Sampler):
    """The sampler that advances paths in groups. With no `sites`, every draw is plain."""

    sites: Mapping[Key, Site] = field(default_factory=dict)

    @cached_property
    def places(self) -> int:
        return max((site.places.stop for site in self.sites.values()), default=0)

    def weighable(self, dates: Iterable[int]) -> list[int]:
        """The places that may be drawn at one of these dates, and can be importance-sampled."""
        own = (site for site in self.sites.values() if site.shape and site.dates & set(dates))
        return [place for site in own for place in site.places]

    def stepping(self, process: Process, places: int) -> tuple[int, ...]:
        return tuple(self.weighable(range(1, process.horizon + 1)))

    def forced(
        self,
        process: Process,
        t: int,
        state: State | None,
        scores: Array,
        places: Array,
        rng: np.random.Generator,
    ) -> State:
        drawn = {p for site in self.sites.values() if t in site.dates for p in site.places}
        bins = {
            place: (_EDGES, np.where(places == place, _EDGES.searchsorted(scores[:, place]), _FREE))
            for place in sorted(drawn & set(places.tolist()))
        }
        return viewed(process, t, state, partial(self._grouped, t, len(scores), bins, False, rng))

    def weighted(
        self,
        process: Process,
        t: int,
        state: State | None,
        scores: Array,
        proposal: Proposal,
        rng: np.random.Generator,
    ) -> tuple[State, Array]:
        bins, evidence = Bins(), proposal.no_evidence(len(scores))
        for place in self.weighable([t]):
            if t and (drifting := proposal.shares @ (proposal.shifts[:, place] != 0)):
                edges = _EDGES if drifting > _FEW_DRIFTING else _EDGES[::2]
            elif proposal.jumps.chances[t, place]:
                low, high = proposal.jumps.low[place], proposal.jumps.high[place]
                edges = np.linspace(low, high, 1 + int(np.ceil((high - low) / _STEP)))
            else:
                continue
            bins[place] = edges, edges.searchsorted(scores[:, place])
            evidence += proposal.binned_evidence(t, place, edges)[bins[place][1]]
        return self._checked(process, t, state, len(scores), bins, rng), evidence

    def _children(
        self,
        process: Process,
        t: int,
        tiled: State | None,
        n: int,
        rule: Quadrature,
        rng: np.random.Generator,
    ) -> tuple[State, Array | None]:
        rows, tail_proposals = n * rule.inner_samples, rule.tail_proposals
        in_tails = {
            place: tail_proposals[place] for place in self.weighable([t]) if place in tail_proposals
        }
        stratified = [place for place in self.weighable([t]) if place not in tail_proposals][:1]
        if rule.inner_samples % 2:
            even = rng.random((rows, 2))
        else:
            even = lattice.points(rng.random((2, n)), 0, rule.inner_samples, False)
        bins, weights, in_bulk = _tail_bins(in_tails, even[:, 0])
        for place in stratified:  # in the bulk alone, or the groups would multiply
            picks = np.minimum(even[:, 1] * _STRATA, _STRATA - 1).astype(int)
            edges = normal_scores(np.arange(1, _STRATA) / _STRATA)
            bins[place] = edges, np.where(in_bulk, picks, _FREE)
        children = self._checked(process, t, tiled, rows, bins, rng)
        return children, weights if in_tails else None

    def _checked(
        self,
        process: Process,
        t: int,
        state: State | None,
        n: int,
        bins: Bins,
        rng: np.random.Generator,
    ) -> State:
        """The grouped step, after a check that a single path takes only one draw from each call."""
        if bins:
            one = states.take(process.inner(state), rng.integers(n, size=1)) if t else None
            move(process.plain.again(), t, one, 1, listener := SiteListener(rng))
            for key, site in self.sites.items():
                if bins.keys() & site.places and not listener.fits(key, site):
                    raise Misrouted(SEVERAL_DRAWS)
        return viewed(process, t, state, partial(self._grouped, t, n, bins, True, rng))

    def _grouped(
        self,
        t: int,
        n: int,
        bins: Bins,
        weighted: bool,
        rng: np.random.Generator,
        plain: Process,
        state: State | None,
    ) -> State:
        if not bins:
            return move(plain, t, states.copy(state) if t else None, n, rng)
        # Shuffled, since code that pools its draws treats the first rows of a call differently.
        order = rng.permutation(n)
        labels = np.array([picks[order] for _, picks in bins.values()], np.int8)
        ranks = np.lexsort(labels)
        order, labels = order[ranks], labels[:, ranks]
        starts = np.flatnonzero(np.r_[True, (labels[:, 1:] != labels[:, :-1]).any(axis=0)])
        quantiles = [np.r_[0.0, normal_law(edges), 1.0] for edges, _ in bins.values()]
        parts = []
        for start, rows in zip(starts, np.split(order, starts[1:]), strict=True):
            bounds = np.repeat([[0.0], [1.0]], self.places, axis=1)
            for place, ends, label in zip(bins, quantiles, labels[:, start].tolist(), strict=True):
                if label != _FREE:
                    bounds[:, place] = ends[label : label + 2]
            confined = ConfinedGenerator(rng, self.sites, bounds, len(rows), weighted)
            parts.append(
                move(plain, t, states.take(state, rows) if t else None, len(rows), confined)
            )
        back = np.empty(n, int)
        back[order] = np.arange(n)
        return states.take(states.concatenate(parts), back)


def _tail_bins(tail_proposals: Mapping[int, TailProposal], u: Array) -> tuple[Bins, Array, Array]:
    """Each row's bins by its uniform `u`, its weight, and whether none of its draws is in a tail.

    A stratum fixes which draw is the first to fall in a tail, and its bin. Later draws are free.
    """
    knee = -normal_scores(np.array([TAIL]))[0]
    labels, chances, dealt = list[list[int]](), list[float](), list[float]()
    edges, bulk, in_bulk = list[Array](), list[int](), 1.0
    for tail in tail_proposals.values():
        depths = np.maximum(-normal_scores(np.array(tail.depths)), knee)
        lower, upper = (
            np.arange(knee, depth + _TAIL_STEP, _TAIL_STEP) if share else np.empty(0)
            for share, depth in zip(tail.shares, depths, strict=True)
        )
        edges.append(np.r_[-lower[::-1], upper])
        own = bin_chances(edges[-1])
        for label in set(range(len(own))) - {len(lower)}:
            side = int(label > len(lower))
            labels.append([*bulk, label] + [_FREE] * (len(tail_proposals) - len(bulk) - 1))
            chances.append(in_bulk * own[label])
            dealt.append(tail.shares[side] / len((lower, upper)[side]))
        bulk, in_bulk = [*bulk, len(lower)], in_bulk * own[len(lower)]
    shares = np.array(dealt) * min(1, _MOST_IN_TAILS / (sum(dealt) or 1))
    strata = np.cumsum(shares).searchsorted(u)
    weights = np.r_[chances, in_bulk] / np.r_[shares, 1 - shares.sum()]
    picks = np.array([*labels, bulk], int)[strata].T
    bins = dict(zip(tail_proposals, zip(edges, picks, strict=True), strict=True))
    return bins, weights[strata], strata == len(labels)
