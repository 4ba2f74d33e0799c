"""Enumerating every outcome of a piece of an env's code, with its exact probability.

The code runs once for each sequence of discrete draws. A continuous draw is returned as an
`Undrawn` number, which settles only as much as is asked of it: `rng.random() < 0.4` is a choice
between two outcomes. Any use that needs its exact value ends the attempt, so no outcome can be
missed.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stopenv.environments.conditioned.supply import Supplied, Unsupplied
from stopenv.environments.conditioned.tapes import SMALLEST
from stopenv.sampling import laws
from stopenv.sampling.inversion import Shape
from stopenv.sampling.laws import Law
from stopenv.sampling.rows import normal_quantile

Result = TypeVar("Result")

_DISCRETE = (laws.INDEX, laws.BERNOULLI, laws.BINOMIAL, laws.POISSON, laws.GEOMETRIC)
_MOST_VALUES = 1_000  # the most values that one draw may take
_MOST_CHOICES = 200  # the most in one run, since a loop that draws until it succeeds has no limit


class Chooser(Supplied):
    """A generator that follows a script of choices, so that it can be led through every outcome."""

    def __init__(self) -> None:
        super().__init__()
        self._script: list[int] = []
        self._counts: list[int] = []  # of the options at each choice of this run
        self._chance = 1.0

    def __reduce__(self) -> Any:
        return Chooser, ()

    def outcomes(self, run: Callable[[], Result]) -> Iterator[tuple[float, Result]]:
        """Yield the probability and the result of each outcome of `run`."""
        self._script = []
        while True:
            self._counts, self._chance = [], 1.0
            result = run()
            yield self._chance, result
            script = self._script
            while script and script[-1] + 1 == self._counts[len(script) - 1]:
                script.pop()
            if not script:
                return
            script[-1] += 1

    @property
    def choices(self) -> list[int]:
        """The number of options at each choice of the last run."""
        return self._counts

    def choose(self, chances: Sequence[float]) -> int:
        if len(chances) == 1:
            return 0
        depth = len(self._counts)
        if depth == len(self._script):
            self._script.append(0)
        if depth == _MOST_CHOICES:
            raise Unsupplied
        self._counts.append(len(chances))
        self._chance *= chances[self._script[depth]]
        return self._script[depth]

    @property
    def _plain(self) -> np.random.Generator:  # type: ignore[override]
        raise Unsupplied

    def _serves(self, shape: Shape, normal: bool) -> bool:
        return True

    def _by_quantile(self, law: Law, size: Any, *given: Any) -> Any:
        if size is None and not any(map(np.ndim, given)):
            return self._draw(law, given)
        shape = np.broadcast_shapes(*map(np.shape, given)) if size is None else size
        draws = np.empty(shape, np.int64 if law in _DISCRETE else object)
        columns = [np.broadcast_to(parameter, draws.shape) for parameter in given]
        for index in np.ndindex(draws.shape):
            draws[index] = self._draw(law, [column[index] for column in columns])
        return draws

    def _draw(self, law: Law, given: Sequence[Any]) -> Any:
        parameters = tuple(map(float, given))
        if not law.admits(*parameters):
            raise Unsupplied
        number = Undrawn(self, _Interval(), _Quantile(law, parameters))
        return int(number) if law in _DISCRETE else number

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: Any = True,
        p: Any = None,
        axis: Any = 0,
        shuffle: Any = True,
    ) -> Any:
        if p is None or not replace or axis:
            return super().choice(a, size, replace, p, axis, shuffle)
        items, weights = np.asarray(a), np.asarray(p, float)
        possible = np.flatnonzero(weights)
        chances = (weights[possible] / weights.sum()).tolist()
        picks = np.empty(() if size is None else size, np.int64)
        for index in np.ndindex(picks.shape):
            picks[index] = possible[self.choose(chances)]
        chosen = int(picks) if size is None else picks
        return items[chosen] if items.ndim else chosen

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        if size is not None or np.ndim(n) or np.ndim(pvals) != 1:
            raise Unsupplied
        chances = np.append(pvals[:-1], max(1 - math.fsum(pvals[:-1]), 0))  # as numpy takes them
        return np.bincount(self.choice(len(chances), n, p=chances), minlength=len(chances))


class _Quantile(NamedTuple):
    """A monotone function of a uniform number."""

    law: Law
    parameters: tuple[float, ...]
    scale: float = 1.0
    shift: float = 0.0

    def at(self, u: float) -> Any:
        standard = normal_quantile(u) if self.law.normal else u
        return self.shift + self.scale * self.law.quantile(laws.ONE, standard, *self.parameters)


@dataclass(slots=True)
class _Interval:
    """Where the uniform number behind a draw is known to lie."""

    low: float = 0.0
    high: float = 1.0


@lru_cache(maxsize=20_000)
def _pieces(
    quantile: _Quantile, low: float, high: float, test: Callable[..., Any], *operands: Any
) -> tuple[list[float], list[tuple[Any, float, float]]]:
    """Split (low, high) into pieces on which a monotone `test` of the draw is constant.

    It returns the probability of each piece, and each piece as its value and its two ends.
    """

    def value(u: float) -> Any:
        return test(quantile.at(max(u, SMALLEST)), *operands)

    pieces, start, last = [], low, high - SMALLEST
    while (own := value(start)) != value(last):
        below, above = start, last
        while above - below > SMALLEST:
            middle = below + (above - below) // (2 * SMALLEST) * SMALLEST
            below, above = (middle, above) if value(middle) == own else (below, middle)
        pieces.append((own, start, above))
        start = above
        if len(pieces) > _MOST_VALUES:
            raise Unsupplied
    pieces.append((own, start, high))
    return [(end - start) / (high - low) for _, start, end in pieces], pieces


class Undrawn:
    """A continuous draw, or a linear function of one, that has only been compared or rounded."""

    __slots__ = ("_chooser", "_interval", "_quantile")
    __array_ufunc__ = None  # so that numpy hands its comparisons over

    def __init__(self, chooser: Chooser, interval: _Interval, quantile: _Quantile) -> None:
        self._chooser, self._interval, self._quantile = chooser, interval, quantile

    def _settled(self, test: Callable[..., Any], *operands: Any) -> Any:
        interval = self._interval
        chances, pieces = _pieces(self._quantile, interval.low, interval.high, test, *operands)
        value, interval.low, interval.high = pieces[self._chooser.choose(chances)]
        return value

    def _compared(self, test: Callable[[Any, Any], Any], other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.reshape([self._compared(test, x) for x in other.flat], other.shape)[()]
        return self._settled(test, _number(other))

    def _linear(self, scale: float, shift: float) -> "Undrawn":
        own = self._quantile
        quantile = own._replace(scale=scale * own.scale, shift=scale * own.shift + shift)
        return Undrawn(self._chooser, self._interval, quantile)

    def __lt__(self, other: Any) -> Any:
        return self._compared(operator.lt, other)

    def __le__(self, other: Any) -> Any:
        return self._compared(operator.le, other)

    def __gt__(self, other: Any) -> Any:
        return self._compared(operator.gt, other)

    def __ge__(self, other: Any) -> Any:
        return self._compared(operator.ge, other)

    def __int__(self) -> int:
        return int(self._settled(math.trunc))

    def __floor__(self) -> int:
        return int(self._settled(math.floor))

    def __ceil__(self) -> int:
        return int(self._settled(math.ceil))

    def __round__(self, digits: int | None = None) -> Any:
        return self._settled(round, digits)

    def __add__(self, other: Any) -> "Undrawn":
        return self._linear(1.0, _number(other))

    def __sub__(self, other: Any) -> "Undrawn":
        return self._linear(1.0, -_number(other))

    def __rsub__(self, other: Any) -> "Undrawn":
        return self._linear(-1.0, _number(other))

    def __mul__(self, other: Any) -> "Undrawn":
        return self._linear(_number(other), 0.0)

    def __truediv__(self, other: Any) -> "Undrawn":
        return self._linear(1 / _number(other), 0.0)

    def __neg__(self) -> "Undrawn":
        return self._linear(-1.0, 0.0)

    def __abs__(self) -> "Undrawn":
        return -self if self < 0 else self

    def _needs_its_value(self, *arguments: Any) -> Any:
        raise Unsupplied

    __radd__, __rmul__, __trunc__ = __add__, __mul__, __int__
    __float__ = __bool__ = __eq__ = __hash__ = __repr__ = __reduce_ex__ = _needs_its_value


def _number(value: Any) -> float:
    if not isinstance(value, Real | np.bool_):
        raise Unsupplied
    return float(value)
