"""Lagrange multipliers, which turn a renewal or a limit on a measure into a plain problem.

A renewal's value is the ratio of a cycle's mean reward to its mean *length*: its dates, or with a
discount, one less the discount over the cycle. That ratio is the `rate` at which the best
`reward - rate * length` is 0. Under a limit, a stop also pays a `fine` for each unit by which its
measure passes the limit. Any multipliers give valid bounds, and the right ones give tight bounds.
`Prices` also turns the plain problem's results back into those of the original.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from stopenv.runtime.states import Array, State

Measure: TypeAlias = Callable[[int, State], Array]  # It gives shape (n,), for paths that stop.

# The dual is evaluated at rates this many `unit`s from `rate`, on both sides. The last step is so
# large that the dual's root always lies within the range.
_STEPS = np.append(4.0 ** np.arange(-9, 4), 1e12)
_OFFSETS = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])


@dataclass(frozen=True)
class Limit:
    """The constraint that the mean of a measure is at most `most`."""

    name: str
    most: float
    measure: Measure


class Lengths(NamedTuple):
    """What each path adds to its cycle's length by going on, and by stopping. Each is (n,)."""

    going: Array
    stopping: Array


class Figures(NamedTuple):
    """What one agent earned on some paths, net of the multipliers. Each array has shape (n,)."""

    net: Array  # The rewards less the martingale, which is their control variate.
    plain: Array  # The rewards alone.
    lengths: Array | None  # The lengths of a renewal's cycles, without `Prices.head`.
    measures: dict[str, Array]


@dataclass(frozen=True)
class Prices:
    """The multipliers of a problem. The defaults leave every reward and result as it is."""

    renews: bool = False
    rate: float = 0.0
    unit: float = 1.0  # The scale of the rates, which spaces the `offsets`.
    head: float = 0.0  # A length that every cycle has, whatever is decided.
    limit: Limit | None = None
    fine: float = 0.0

    def __bool__(self) -> bool:
        return self.renews or self.limit is not None

    @property
    def offsets(self) -> Array:
        """The rates at which the dual is evaluated, as differences from `rate`."""
        return self.unit * _OFFSETS if self.renews else np.zeros(1)

    def values(self, figures: Figures) -> tuple[Array, Array]:
        """Samples whose mean is the agent's true value: with the control variate, and without."""
        net, plain = figures.net, figures.plain
        if self.limit and self.fine:
            control = plain - net
            plain = plain + self.fine * (figures.measures[self.limit.name] - self.limit.most)
            net = _controlled(plain, control)
        if figures.lengths is None:
            return net, plain
        return self._ratio(net, figures.lengths), self._ratio(plain, figures.lengths)

    def _ratio(self, priced: Array, lengths: Array) -> Array:
        """Samples whose mean and variance are those of the ratio of means, by the delta method."""
        priced, lengths = priced - self.rate * self.head, lengths + self.head
        offset = priced.mean() / lengths.mean()
        return np.asarray(self.rate + offset + (priced - offset * lengths) / lengths.mean())

    def bounds(self, maxima: Array) -> Array:
        """Samples whose mean is an upper bound, from the dual at each of the `offsets`, (k, n).

        For a renewal the bound is the rate at which the dual's mean is 0. That mean is convex and
        falls with the rate, so the root of its chord is no lower than its own, and is a bound too.
        """
        if not self.renews:
            return np.asarray(maxima[0])
        offsets = self.offsets
        maxima = maxima - self.head * (self.rate + offsets[:, None])
        means = maxima.mean(axis=1)
        k = int(np.clip(np.sum(means > 0), 1, len(means) - 1))
        step, fall = offsets[k] - offsets[k - 1], means[k - 1] - means[k]
        share = means[k - 1] / fall
        chord = (1 - share) * maxima[k - 1] + share * maxima[k]
        return np.asarray(self.rate + offsets[k - 1] + step * (share + chord / fall))


def _controlled(samples: Array, control: Array) -> Array:
    """`samples` less the best multiple of a `control` of mean 0.

    Each half of the paths takes that multiple from the other half, which leaves no bias.
    """
    result = samples.copy()
    for own, other in ((0, 1), (1, 0)):
        x, y = control[other::2], samples[other::2]
        if len(x) > 1 and (variance := x.var()) > 0:
            result[own::2] -= np.mean((x - x.mean()) * (y - y.mean())) / variance * control[own::2]
    return result
