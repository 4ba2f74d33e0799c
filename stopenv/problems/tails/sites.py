"""Draws known by the line of the problem that makes them, whatever their shape and order."""

import math
import sys
from collections import Counter
from collections.abc import Mapping
from types import FrameType
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from stopenv.problems import simulator
from stopenv.problems.sampling.inversion import InvertingGenerator, Shape
from stopenv.problems.sampling.laws import Law
from stopenv.problems.sampling.siblings import FARTHEST
from stopenv.problems.tails.bending import normal_law, normal_scores
from stopenv.problems.tails.setbacks import Misrouted
from stopenv.runtime.states import Array

Line: TypeAlias = tuple[tuple[str, int], ...]  # the calls that led to a draw
Key: TypeAlias = tuple[Line, int]  # with how often the step has drawn there before

_WIDTH = 2.5  # of a listener's normal scores, so that rare branches and large counts show


class Site(NamedTuple):
    """A call that draws. If a path may take several of its rows, it cannot be weighted."""

    first: int  # the place of its first number
    shape: Shape  # for a path on its own; () if that varies
    at_start: bool  # whether it is in `initial`

    @property
    def places(self) -> range:
        return range(self.first, self.first + math.prod(self.shape))

    def holds(self, shape: Shape, rows: int) -> bool:
        """Whether a call of this shape has at most one set of numbers for each of `rows` paths."""
        if len(shape) != len(self.shape):
            return False
        longer = [(one, many) for one, many in zip(self.shape, shape, strict=True) if one != many]
        return len(longer) <= 1 and all(one == 1 and many <= rows for one, many in longer)


class _Located(InvertingGenerator):
    _draws_for_a_table = 0  # a group's size must not decide whether its draws are steered

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng.bit_generator)
        self._repeats: Counter[Line] = Counter()

    def __reduce__(self) -> NoReturn:
        raise TypeError("A generator that weights its draws cannot be copied.")

    def _spread(self, law: Law, size: Any, *given: Any) -> Any:
        """Calls for no rows count too, so that a loop over masks keeps its order in any batch."""
        calls = []
        frame: FrameType | None = sys._getframe(1)
        while frame and frame.f_globals.get("__name__") != simulator.__name__:
            calls.append((frame.f_code.co_name, frame.f_lineno))
            frame = frame.f_back
        line = tuple(calls)
        self._key = line, self._repeats[line]
        self._repeats[line] += 1
        return super()._spread(law, size, *given)


class SiteListener(_Located):
    """Gives wide draws, and notes the `shapes` that are asked for.

    Its own draws leave `rng` alone, so any change in that shows a draw which cannot be steered.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._own = np.random.default_rng(rng.integers(2**63))
        self.shapes: dict[Key, Shape] = {}

    def fits(self, key: Key, shape: Shape) -> bool:
        """Whether the one path that it served took this `shape` there, or nothing.

        A line's later calls count only if every path makes them: a loop that rejects draws may
        pool them, and then hands a path more than one.
        """
        line, repeat = key
        return self.shapes.get(key, shape) == shape and not 0 < self._repeats[line] <= repeat

    def repeats(self, line: Line) -> bool:
        return self._repeats[line] > 1

    def _serves(self, shape: Shape, normal: bool) -> bool:
        return bool(shape)

    def _source(self, shape: Shape, normal: bool) -> Array:
        self.shapes[self._key] = shape
        # A loop that rejects wide draws gets usual ones, or it might not end.
        width = 1.0 if self._key[1] else _WIDTH
        scores = (width * self._own.standard_normal(shape)).clip(-FARTHEST, FARTHEST)
        return scores if normal else normal_law(scores)


class ConfinedGenerator(_Located):
    """Independent draws for a group of `rows` paths. That at place `p` has its quantile between
    `bounds[:, p]`, so it does not matter which path of the group it reaches."""

    def __init__(
        self, rng: np.random.Generator, sites: Mapping[Key, Site], bounds: Array, rows: int
    ) -> None:
        super().__init__(rng)
        self._sites, self._bounds, self._rows = sites, bounds, rows

    def _serves(self, shape: Shape, normal: bool) -> bool:
        if (site := self._sites.get(self._key)) is None:
            return False
        bounds = self._bounds[:, site.first : site.places.stop]
        self._low, self._high = bounds.reshape(2, *site.shape)
        if not (is_confined := bool((self._high - self._low < 1).any())):
            return False
        if site.shape and not site.holds(shape, self._rows):
            raise Misrouted("a path takes several draws from one call")
        return is_confined

    def _admits(self, law: Law, parameters: list[Any], count: int) -> bool:
        if not super()._admits(law, parameters, count):
            raise Misrouted("a draw can be steered in some groups of paths and not in others")
        return True

    def _source(self, shape: Shape, normal: bool) -> Array:
        u = self._low + (self._high - self._low) * self._plain.random(shape)
        u = u.clip(2.0**-53, 1 - 2.0**-53)
        return normal_scores(u.ravel()).reshape(shape) if normal else u


def sites_of(
    batches: list[SiteListener], alone: list[SiteListener], most_places: int
) -> dict[Key, Site]:
    """From what listeners heard of a batch at each date, and of single paths."""
    sites, first = dict[Key, Site](), 0
    heard = [(t, *call) for t, batch in enumerate(batches) for call in batch.shapes.items()]
    for at_start, key in dict.fromkeys((not t, key) for t, key, _ in heard):
        shape = next((path.shapes[key] for path in alone if key in path.shapes), ())
        site = Site(first, shape, at_start)
        if not (
            all(path.fits(key, shape) for path in alone)
            and all(site.holds(many, sys.maxsize) for _, other, many in heard if other == key)
        ):
            if key[1] and any(path.repeats(key[0]) for path in alone):
                continue  # it only tries again what the first call drew
            site = site._replace(shape=())
        if site.places.stop <= most_places:
            sites[key], first = site, site.places.stop
    return sites
