"""Steered draws that are right whichever row they reach.

A draw's range is cut into bins. Paths that were dealt the same bins are advanced together, and all
the draws of their call come from those bins, so packing or sorting the rows changes nothing. The
weights are those of the bins. This takes a call for each group, and is used where `ByRow` fails.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from stopenv.problems.sampling import lattice
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.bending import Stretch, normal_law, normal_scores
from stopenv.problems.tails.proposal import Proposal, bin_chances
from stopenv.problems.tails.sampler import TAIL, Sampler, move, viewed
from stopenv.problems.tails.setbacks import Misrouted
from stopenv.problems.tails.sites import ConfinedGenerator, Key, Site, SiteListener
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

if TYPE_CHECKING:
    from stopenv.problems.tails.quadrature import Quadrature

# Edges of bins, in normal scores. Finer ones waste less of a weight, and take more calls.
_EDGES = np.arange(-10, 11) * 0.7
_TAIL_STEP = 0.35
_STRATA = 8  # of a step's first draw, which leave a twentieth of a normal's variance
_FREE = -1  # the bin of a draw that is not confined

Bins = dict[int, tuple[Array, Array]]  # by place: the edges, and each row's bin


@dataclass(frozen=True)
class ByGroup(Sampler):
    """With no `sites`, every draw is plain and independent."""

    sites: Mapping[Key, Site] = field(default_factory=dict)

    @cached_property
    def places(self) -> int:
        return max((site.places.stop for site in self.sites.values()), default=0)

    def weighable(self, at_start: bool) -> list[int]:
        """The places, in `initial` or else in `advance`, of which a path takes one draw at most."""
        own = (site for site in self.sites.values() if site.shape and site.at_start == at_start)
        return [place for site in own for place in site.places]

    def forced(
        self,
        simulator: Simulator,
        t: int,
        state: State | None,
        scores: Array,
        places: Array,
        rng: np.random.Generator,
    ) -> State:
        drawn = {p for site in self.sites.values() if site.at_start != bool(t) for p in site.places}
        bins = {
            place: (_EDGES, np.where(places == place, _EDGES.searchsorted(scores[:, place]), _FREE))
            for place in sorted(drawn & set(places.tolist()))
        }
        return viewed(simulator, t, state, partial(self._grouped, t, len(scores), bins, rng))

    def weighted(
        self,
        simulator: Simulator,
        t: int,
        state: State | None,
        scores: Array,
        proposal: Proposal,
        rng: np.random.Generator,
    ) -> tuple[State, Array]:
        bins, evidence = Bins(), proposal.no_evidence(len(scores))
        for place in self.weighable(not t):
            if t and proposal.shifts[:, place].any():
                edges = _EDGES
            elif proposal.jumps.chances[t, place]:
                low, high = proposal.jumps.low[place], proposal.jumps.high[place]
                edges = np.linspace(low, high, 1 + int(np.ceil((high - low) / _TAIL_STEP)))
            else:
                continue
            bins[place] = edges, edges.searchsorted(scores[:, place])
            evidence += proposal.binned_evidence(t, place, edges)[bins[place][1]]
        return self._checked(simulator, t, state, len(scores), bins, rng), evidence

    def children(
        self,
        simulator: Simulator,
        t: int,
        tiled: State | None,
        n: int,
        rule: "Quadrature",
        rng: np.random.Generator,
    ) -> tuple[State, Array | None]:
        places, rows = self.weighable(not t), n * rule.siblings
        stretched = [place for place in places if place in rule.stretches]
        stratified = [place for place in places if place not in stretched][:1]
        if rule.siblings % 2 or not places:
            even = rng.random((rows, len(stretched + stratified)))
        else:
            shifts = rng.random((len(stretched + stratified), n))
            even = lattice.spread(shifts, 0, rule.siblings, False)
        bins, weights, in_bulk = Bins(), np.ones(rows), np.ones(rows, bool)
        for place, u in zip(stretched, even.T, strict=False):
            edges, own, dealt = _stretched_bins(rule.stretches[place])
            picks = np.cumsum(dealt[:-1]).searchsorted(u)
            bins[place], weights = (edges, picks), weights * (own / dealt)[picks]
            in_bulk &= picks == own.argmax()
        for place in stratified:  # in the bulk alone, or the groups would multiply
            picks = np.minimum(even[:, -1] * _STRATA, _STRATA - 1).astype(int)
            edges = normal_scores(np.arange(1, _STRATA) / _STRATA)
            bins[place] = edges, np.where(in_bulk, picks, _FREE)
        children = self._checked(simulator, t, tiled, rows, bins, rng)
        return children, weights if stretched else None

    def _checked(
        self,
        simulator: Simulator,
        t: int,
        state: State | None,
        n: int,
        bins: Bins,
        rng: np.random.Generator,
    ) -> State:
        """One path of the batch is first advanced alone, to see that it takes one draw a call."""
        if bins:
            one = states.take(simulator.inner(state), rng.integers(n, size=1)) if t else None
            move(simulator.plain.again(), t, one, 1, listener := SiteListener(rng))
            for key, site in self.sites.items():
                if bins.keys() & site.places and not listener.fits(key, site.shape):
                    raise Misrouted("a path takes several draws from one call")
        return viewed(simulator, t, state, partial(self._grouped, t, n, bins, rng))

    def _grouped(
        self,
        t: int,
        n: int,
        bins: Bins,
        rng: np.random.Generator,
        plain: Simulator,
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
            confined = ConfinedGenerator(rng, self.sites, bounds, len(rows))
            parts.append(
                move(plain, t, states.take(state, rows) if t else None, len(rows), confined)
            )
        back = np.empty(n, int)
        back[order] = np.arange(n)
        return states.take(states.concatenate(parts), back)


def _stretched_bins(stretch: Stretch) -> tuple[Array, Array, Array]:
    """The edges, each bin's own chance, and the chance with which it is dealt."""
    knee, *depths = -normal_scores(np.array([TAIL, *stretch.depths]))
    lower, upper = (
        np.arange(knee, max(depth, knee) + _TAIL_STEP, _TAIL_STEP) if share else np.empty(0)
        for share, depth in zip(stretch.shares, depths, strict=True)
    )
    own = bin_chances(edges := np.r_[-lower[::-1], upper])
    dealt = (1 - sum(stretch.shares)) * own
    dealt[: len(lower)] += stretch.shares[0] / max(len(lower), 1)
    dealt[len(lower) + 1 :] += stretch.shares[1] / max(len(upper), 1)
    return edges, own, dealt
