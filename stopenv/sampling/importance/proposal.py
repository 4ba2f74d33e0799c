"""The proposal for whole paths: a mixture of laws, in which normal scores drift or jump."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopenv.runtime.states import Array
from stopenv.sampling.importance.generators import normal_law

_LARGEST_LOG = 600  # of a likelihood ratio, which keeps its exponential finite


class Drifts(NamedTuple):
    """Laws for whole paths. Each adds its row of `shifts` to the normal scores of every step."""

    shifts: Array  # (laws, places)
    shares: Array  # (laws,), which sum to 1

    def likelihoods(self, sums: Array, steps: int) -> Array:
        """Each law's likelihood ratio to the problem's own, shape (n, laws).

        `sums`, shape (n, places), holds each path's scores added up over its `steps`.
        """
        logs = sums @ self.shifts.T - np.sum(steps * self.shifts**2, axis=1) / 2
        return np.exp(logs.clip(max=_LARGEST_LOG))


class Jumps(NamedTuple):
    """Jumps of single draws, each to a score that is uniform from `low` to `high`."""

    chances: Array  # (dates, places)
    low: Array  # (places,)
    high: Array

    def applied(self, t: int, scores: Array, able: Array, rng: np.random.Generator) -> Array:
        """Make `scores`, shape (n, places), jump in place, and return a mask of those that did.

        The chances of date `t` are multiplied by `able`.
        """
        jumped = rng.random(scores.shape) < self.chances[t] * able
        places = np.nonzero(jumped)[1]
        scores[jumped] = rng.uniform(self.low[places], self.high[places])
        return jumped


@dataclass(frozen=True)
class Proposal:
    """A mixture of laws. The first is the problem's own, so no weight exceeds 1 over its share.

    A path's *evidence* is the log likelihood ratio of each law to the first, shape (n, laws).
    """

    shifts: Array  # (laws, places); they act from date 1 on
    shares: Array  # (laws,)
    jumping: Array  # (laws, places): where each law may jump, which is never where it drifts
    jumps: Jumps

    def no_evidence(self, n: int) -> Array:
        return np.zeros((n, len(self.shares)))

    def weights(self, evidence: Array) -> Array:
        """The likelihood ratio of each path so far, shape (n,)."""
        return 1 / (np.exp(evidence.clip(max=_LARGEST_LOG)) @ self.shares)

    def laws(self, evidence: Array, rng: np.random.Generator) -> Array:
        """A law for each path, shape (n,), drawn from the posterior given its `evidence`."""
        odds = np.cumsum(np.exp(evidence.clip(max=_LARGEST_LOG)) * self.shares, axis=1)
        return np.sum(odds[:, :-1] < rng.random((len(odds), 1)) * odds[:, -1:], axis=1)

    def scores(self, t: int, laws: Array, rng: np.random.Generator) -> Array:
        """The normal scores of the step to date `t` under these `laws`, shape (n, places)."""
        scores = rng.standard_normal((len(laws), self.shifts.shape[1]))
        rows = np.flatnonzero(laws)
        own = scores[rows] + bool(t) * self.shifts[laws[rows]]
        self.jumps.applied(t, own, self.jumping[laws[rows]], rng)
        scores[rows] = own
        return scores

    def evidence(self, t: int, scores: Array) -> Array:
        """The evidence that a step adds, shape (n, laws), from the scores of the places it used."""
        used = slice(scores.shape[1])
        chance, low, high = self.jumps.chances[t, used], self.jumps.low[used], self.jumps.high[used]
        ratios = np.exp(scores * scores / 2) * (chance * math.sqrt(2 * math.pi) / (high - low))
        ratios *= (low <= scores) & (scores <= high)
        found = np.log(ratios + (1 - chance)) @ self._jumping[used]
        if t:
            shifts = self.shifts[:, used]
            found += scores @ shifts.T
            found -= np.sum(shifts * shifts, axis=1) / 2
        return found

    def binned_evidence(self, t: int, place: int, edges: Array) -> Array:
        """The evidence from a score in each bin between the `edges`, shape (bins, laws)."""
        own = bin_chances(edges)[:, None]
        drifted = np.array([bin_chances(edges - bool(t) * s) for s in self.shifts[:, place]]).T
        chance, low, high = self.jumps.chances[t, place], *(end[place] for end in self.jumps[1:])
        jumped = np.diff(np.r_[low, edges.clip(low, high), high])[:, None] / (high - low)
        chances = chance * self.jumping[:, place]
        return np.log(((1 - chances) * drifted + chances * jumped + 1e-300) / own)

    @cached_property
    def _jumping(self) -> Array:
        return self.jumping.T.astype(float)


def bin_chances(edges: Array) -> Array:
    """The chances that a standard normal lies below, between and above the rising `edges`."""
    return np.diff(np.r_[0.0, normal_law(edges), 1.0])
