"""The paper's recursion `Z^k` on `Z - M`, which looks ahead only where the fit is unsure.

The fit forecasts `max_s (Z_s - M_s)` to within a band, and that saves work in three ways:

- The running maximum of each later level starts a small slack under 0, and not at -inf. That of
  `Z^1` treats the forecast less the band as already reached, but exceeds today's `Z^1` by no more
  than the total slack. Whatever either adds to a maximum is counted in the terms.
- `Z^{k+1}_t` is at most `Z^k_t` less its running maximum. If this shows that no later level can set
  a new maximum at a date, that date needs no inner samples.
- An inner path ends once the forecast plus the band is under its running maximum. That can only
  lower a mean which is subtracted, and so it raises the bound.

So a band that is too narrow loosens the bound, and never breaks it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stopenv.core.budget.approval import approve
from stopenv.expansion.nested.reduced import Point, Reduced
from stopenv.runtime import states
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans

_BAND = 4.0  # the width of a band, in root mean squares of the forecast's error
# The total slack, as a share of the widest band. Each later level takes half of what is left.
_SLACK = 0.6
_HELD_ENTRIES = 8_000_000  # the numbers that inner samples may hold at once
_POINT_ENTRIES = 10  # the numbers allowed for a path besides its state


class Calls(NamedTuple):
    """The close calls of one date: the points at which inner paths may start."""

    point: Point
    rows: Array  # which paths they are on
    maxima: Array  # (n, levels): the running maxima, today's included
    z: Array  # `Z^k` today, for the last of those levels


Dated = dict[int, Calls]


@dataclass
class CloseCalls:
    """The recursion on one random stream. It counts simulator `steps`, and their `batches`."""

    reduced: Reduced
    inner: int
    bands: Array  # for each date, not discounted
    rng: np.random.Generator
    # The most steps; a few paths that tie at date after date can cost far more than the rest.
    budget: int | None = None
    steps: int = field(default=0, init=False)
    batches: int = field(default=0, init=False)

    def along_fresh_paths(self, depth: int, n: int) -> Array:
        """The maxima of every level, shape (depth, n). The mean of row `k` estimates `L_k`."""
        point = self.reduced.initial(n, self.rng)
        start = self._calls_at(point, depth)
        maxima, reached = self._maxima({0: start}, n, whole=True)
        if depth > 1:
            maxima[:, 1] += maxima[:, 0] - reached
        maxima[:, 0] = reached
        return maxima.T

    def continuation(self, points: dict[int, Point], depth: int, inner: int) -> Array:
        """`E_{depth-1}` of the problem that begins a date after each point. The dates must rise."""
        calls = {t: self._calls_at(point, depth - 1) for t, point in points.items()}
        return self._continued(calls, inner).sum(axis=2).mean(axis=1)

    def levels(self, t: int, point: Point, depth: int, inner: int) -> Array:
        """`Z^depth_t` of the problem that begins at `point`."""
        z, maxima = point.z, np.empty((len(point.z), 0))
        for _ in range(1, depth):
            maxima = np.column_stack([maxima, z])
            calls = Calls(point, np.arange(len(z)), maxima, z)
            z = z - self._continued({t: calls}, inner)[..., -1].mean(axis=1)
        return z

    def _calls_at(self, point: Point, levels: int) -> Calls:
        maxima = np.tile(-_SLACK * self.bands.max() / 2 ** np.arange(levels), (len(point.z), 1))
        maxima[:, 0] = -np.inf
        return Calls(point, np.arange(len(maxima)), maxima, point.z)

    def _continued(self, calls: Dated, inner: int) -> Array:
        """The maxima of the inner paths from each close call, shape (calls, inner, levels)."""
        process = self.reduced.process
        counts = [len(each.rows) for each in calls.values()]
        ends, levels = np.cumsum(counts), next(iter(calls.values())).maxima.shape[1]
        held = (process.width + _POINT_ENTRIES) * (1 if levels == 1 else process.horizon + 1)
        result = np.empty((ends[-1], inner, levels))
        for part in spans(ends[-1], _HELD_ENTRIES // (held * inner)):
            starts, n = {}, 0
            for (t, each), count, end in zip(calls.items(), counts, ends, strict=True):
                own = np.arange(max(part.start, end - count), min(part.stop, end)) - (end - count)
                if size := len(own) * inner:
                    copies = states.take(each, np.repeat(own, inner))
                    starts[t], n = copies._replace(rows=np.arange(n, n + size)), n + size
            result[part] = self._maxima(starts, n)[0].reshape(-1, inner, levels)
        return result

    def _maxima(self, starts: Dated, n: int, whole: bool = False) -> tuple[Array, Array]:
        """Each path's maxima at its end, (n, levels), and the greatest `Z^1` that it met.

        Paths that are `whole` count the date that they start on, and are never cut short.
        """
        maxima = np.concatenate([start.maxima for start in starts.values()])
        calls, reached = self._sweep(starts, maxima, whole)
        for k in range(1, maxima.shape[1]):
            calls = self._next_level(calls, maxima, k)
        return maxima, reached

    def _sweep(self, starts: Dated, maxima: Array, whole: bool) -> tuple[Dated, Array]:
        """Simulate all paths as one batch, and update the first level of `maxima`.

        It returns the close calls that it met, and each path's greatest `Z^1`.
        """
        best, later = maxima[:, 0], maxima[:, 1:].sum(axis=1)
        calls, reached, slack = {}, np.full(len(best), -np.inf), _SLACK * self.bands.max()
        point, rows = states.take(starts[min(starts)][:2], slice(0))
        for t in range(min(starts), self.reduced.process.horizon + 1):
            if whole and t in starts:
                point, rows = starts[t][:2]
            if len(rows):
                reached[rows] = np.maximum(reached[rows], point.z)
                likely = np.minimum(point.ahead - self.bands[t] * point.discounts, point.z + slack)
                best[rows] = np.maximum(best[rows], np.maximum(point.z, likely))
                if maxima.shape[1] > 1 and (close := point.z > best[rows] + later[rows]).any():
                    own = rows[close]
                    calls[t] = Calls(
                        states.take(point, close), own, maxima[own, :1], point.z[close]
                    )
            if not whole and t in starts:
                joined = [(point, rows), starts[t][:2]]
                point, rows = states.concatenate(joined) if len(rows) else joined[1]
            bands = self.bands[t] * point.discounts
            going = point.ahead > (-np.inf if whole else best[rows] - bands)
            if not going.all():
                point, rows = states.take((point, rows), going)
            if len(rows):
                self.steps += len(rows) * (self.reduced.inner_samples + 1)
                self.batches += 1
                approve(self.reduced.process, self.steps, self.budget, "The look-ahead", True)
                point = self.reduced.advance(t, point, self.rng)
        return calls, reached

    def _next_level(self, calls: Dated, maxima: Array, k: int) -> Dated:
        """The calls with `Z^{k+1}`, from those with `Z^k`. It updates level `k` of `maxima`."""
        if not calls:
            return {}
        means = self._continued(calls, self.inner)[..., -1].mean(axis=1)
        parts = np.split(means, np.cumsum([len(each.rows) for each in calls.values()])[:-1])
        following = {}
        for (t, each), mean in zip(calls.items(), parts, strict=True):
            z, rows = each.z - mean, each.rows
            maxima[rows, k] = best = np.maximum(maxima[rows, k], z)
            close = z - best > maxima[rows, k + 1 :].sum(axis=1)
            if k + 1 < maxima.shape[1] and close.any():
                running = np.column_stack([each.maxima, best])
                following[t] = states.take(Calls(each.point, rows, running, z), close)
        return following


def bands_of(reduced: Reduced, n: int, rng: np.random.Generator) -> Array:
    """How far the best `Z - M` to come may lie from its forecast, shape (dates,)."""
    points, steps = reduced.dates(n, rng)
    horizon, ahead = len(steps), np.array([point.ahead for point in points])
    to_come, best = np.empty((horizon, n)), points[-1].z
    for t in reversed(range(horizon)):
        to_come[t] = steps[t].of(best)
        best = np.maximum(points[t].z, to_come[t])
    going = np.isfinite(ahead[:-1])
    errors = np.subtract(to_come, ahead[:-1], out=np.zeros((horizon, n)), where=going)
    squares = np.sum(errors**2, axis=1) / np.maximum(going.sum(axis=1), 1)
    return np.append(_BAND * np.sqrt(squares), 0.0)
