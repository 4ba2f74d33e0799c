"""The nodes and weights on which the oracle integrates over the next level.

A discrete level has a node for each value. A continuous one has Gauss-Legendre panels, which end
wherever the integrand has a kink or a jump, so that the error falls geometrically with the order.
"""

import numpy as np

from generated.motions import Chain, Tosses

_TAIL = 1e-16  # the chance that a step with light tails leaves the grid
_PIECES, _ROUNDS = 16, 5  # a switch is located to 16 ** -5 of the distance between two nodes


class Grid:
    def __init__(self, law, fine):
        self.law, self.order = law, 10 if fine else 7
        self._core = 45 if fine else 30  # how far the even panels follow a step with a power tail
        self._rule = np.polynomial.legendre.leggauss(self.order)

    def nodes(self, t, decide):
        """The levels at date `t` and their weights. Panels also end where `decide(x)` changes."""
        law = self.law
        if law.motion.discrete:
            low, high = self._range(t)
            levels = np.arange(np.floor(low), np.ceil(high) + 1)
            return levels, np.ones(len(levels))
        edges = self._edges(t)
        breaks = np.array([x for x in law.breaks if edges[0] < x < edges[-1]])
        edges = np.union1d(edges, breaks)
        scan = np.concatenate([self._panels(edges)[0], breaks - 1e-9, breaks + 1e-9])
        return self._panels(np.union1d(edges, _switches(np.unique(law.settled(scan)), decide)))

    def _panels(self, edges):
        points, weights = self._rule
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()

    def _edges(self, t):
        motion = self.law.motion
        noise, parameters = motion.noise.scipy, motion.noise.parameters
        if not motion.memory:
            sampling = np.concatenate([10.0 ** np.arange(-30, -4), 10 ** np.arange(-4, -0.4, 0.25)])
            lower = noise.ppf(sampling[sampling >= _TAIL], *parameters)
            upper = noise.isf(
                sampling if motion.noise.heavy else sampling[sampling >= _TAIL], *parameters
            )
            return motion.drift + motion.spread * np.union1d(lower, upper)
        low, high = self._range(t)
        width = motion.spread * (1.5 * parameters[0] if motion.noise.name == "lognormal" else 2)
        edges = np.linspace(low, high, int(np.ceil((high - low) / width)) + 1)
        if motion.noise.name != "student":
            return edges
        far = width * 2.0 ** np.arange(1, 15)
        return np.concatenate([low - far[::-1], edges, high + far])

    def _range(self, t):
        """The levels that the step into date `t` can reach, but for a negligible chance."""
        law, motion = self.law, self.law.motion
        if isinstance(motion, Chain):
            return 0, len(motion.matrix) - 1
        if isinstance(motion, Tosses):
            return -t, t
        noise, parameters = motion.noise.scipy, motion.noise.parameters
        mean, variance = noise.stats(*parameters)
        least, most = noise.ppf(_TAIL, *parameters), noise.isf(10 * _TAIL, *parameters)
        if motion.noise.name == "student":
            least, most = -self._core, self._core
        low = high = centre = law.start
        total = 0.0
        for _ in range(t + law.scattered):
            low, high = motion.move(t, law.settled(low), least), motion.move(t, high, most)
            centre, total = motion.move(t, centre, mean), motion.memory**2 * total + variance
        bulk = 7 * np.sqrt(max(total - variance, 0)) * (motion.noise.name != "student")
        low = max(low, centre + motion.spread * (least - mean - bulk))
        return low, min(high, centre + motion.spread * (most - mean + bulk))


def _switches(scan, decide):
    """The levels at which any row of `decide(x)`, shape (rows, len(x)), changes."""
    decisions = decide(scan)
    rows, at = np.nonzero((decisions[:, 1:] != decisions[:, :-1]) & (np.diff(scan) > 1e-8))
    low, width, each = scan[at], np.diff(scan)[at], np.arange(len(at))
    for _ in range(_ROUNDS if len(at) else 0):
        width = width / _PIECES
        points = low[:, None] + width[:, None] * np.arange(1, _PIECES + 1)
        found = decide(points.ravel()).reshape(-1, *points.shape)[rows, each]
        low = low + width * (found != decisions[rows, at, None]).argmax(axis=1)
    return low + width / 2
