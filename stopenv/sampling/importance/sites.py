"""Sites: draws identified by the line of code that makes them, whatever their shape and order.

`ByGroup` can weight a site only if a path meets it in the same way alone and in any group, and
takes at most one set of its numbers. That holds for a line that every path calls equally often, if
at all, and for the first call of a loop that starts with a draw for every path.
"""

import math
import sys
from collections import Counter
from collections.abc import Mapping
from types import FrameType
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from stopenv.runtime.states import Array
from stopenv.sampling.importance.generators import normal_law, normal_scores
from stopenv.sampling.importance.setbacks import Misrouted
from stopenv.sampling.inner import FARTHEST
from stopenv.sampling.inversion import InvertingGenerator, Shape
from stopenv.sampling.laws import Law

_ADAPTER = "stopenv.problems.simulator"  # the module that calls a problem's own code
_FEW_CALLERS = 5  # this many single paths may by chance call a line that their batch did not

Line: TypeAlias = tuple[tuple[str, int], ...]  # the calls that led to a draw
Key: TypeAlias = tuple[Line, int]  # a line, and how often the step has drawn there before

SEVERAL_DRAWS = "a path takes several draws from one call to `rng`"
# The factor on a listener's normal scores, so that rare branches and large counts show.
_WIDTH = 2.5
LOOP = 0  # stands for the number of calls where paths differ in it


class Site(NamedTuple):
    first: int  # the place of its first number
    shape: Shape  # for a path on its own; () if it cannot be weighted
    calls: int  # how often one path calls its line
    dates: frozenset[int]  # at which it may be called

    @property
    def places(self) -> range:
        return range(self.first, self.first + math.prod(self.shape))

    def rows(self, shape: Shape) -> float:
        """How many paths a call of this shape can serve; infinite if it has no axis for them."""
        if len(shape) != len(self.shape):
            return math.inf
        longer = [(one, many) for one, many in zip(self.shape, shape, strict=True) if one != many]
        if len(longer) > 1 or any(one != 1 for one, _ in longer):
            return math.inf
        return longer[0][1] if longer else 1


class _Located(InvertingGenerator):
    """A generator that identifies each call by the stack of lines that led to it."""

    _draws_for_a_table = 0  # a group's size must not decide whether its draws are inverted

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng.bit_generator)
        self.calls: Counter[Line] = Counter()

    def __reduce__(self) -> NoReturn:
        raise TypeError("A generator that weights its draws cannot be copied.")

    def _by_quantile(self, law: Law, size: Any, *given: Any) -> Any:
        """Count even a call for no rows, so that a loop over masks keeps its order in any batch."""
        callers = []
        frame: FrameType | None = sys._getframe(1)
        while frame and frame.f_globals.get("__name__") != _ADAPTER:
            callers.append((frame.f_code.co_name, frame.f_lineno))
            frame = frame.f_back
        line = tuple(callers)
        self._key = line, self.calls[line]
        self.calls[line] += 1
        return super()._by_quantile(law, size, *given)


class SiteListener(_Located):
    """A generator that gives wide draws, and notes the `shapes` that are asked for.

    Its own draws leave `rng` alone, so any change in that shows a draw which cannot be
    importance-sampled.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._own = np.random.default_rng(rng.integers(2**63))
        self.shapes: dict[Key, Shape] = {}

    def fits(self, key: Key, site: Site) -> bool:
        """Whether the single path that it served met the site as expected, or not at all."""
        calls = self.calls[key[0]]
        is_counted = not calls or site.calls in (calls, LOOP)
        return is_counted and self.shapes.get(key, site.shape) == site.shape

    def _serves(self, shape: Shape, normal: bool) -> bool:
        return bool(shape)

    def _source(self, shape: Shape, normal: bool) -> Array:
        self.shapes[self._key] = shape
        # A loop that rejects wide draws gets usual ones, or it might not end.
        width = 1.0 if self._key[1] else _WIDTH
        scores = (width * self._own.standard_normal(shape)).clip(-FARTHEST, FARTHEST)
        return scores if normal else normal_law(scores)


class ConfinedGenerator(_Located):
    """Independent draws for a group of `rows` paths, each confined to a range of quantiles.

    The range of place `p` is `bounds[:, p]`, so it does not matter which path of the group a draw
    reaches. Where the paths are `weighted`, a call that does not fit its site is a setback.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        sites: Mapping[Key, Site],
        bounds: Array,
        rows: int,
        weighted: bool,
    ) -> None:
        super().__init__(rng)
        self._sites, self._bounds, self._rows, self._weighted = sites, bounds, rows, weighted
        self._served: dict[int, float] = {}  # the paths so far, by a site's first place

    def _serves(self, shape: Shape, normal: bool) -> bool:
        site = self._sites.get((self._key[0], 0))
        if site and site.calls != 1:  # or else its calls are for the paths of one mask each
            site = self._sites.get(self._key)
        if site is None:
            return False
        self._low, self._high = self._bounds[:, site.first : site.places.stop].reshape(
            2, *site.shape
        )
        if not (self._high - self._low < 1).any():
            return False
        if not site.shape:
            return not self._key[1]
        served = self._served[site.first] = self._served.get(site.first, 0) + site.rows(shape)
        fits = served == self._rows or (served < self._rows and site.calls != LOOP)
        if self._weighted and not fits:
            raise Misrouted(SEVERAL_DRAWS)
        return fits

    def _admits(self, law: Law, parameters: list[Any], count: int) -> bool:
        if not (admits := super()._admits(law, parameters, count)) and self._weighted:
            raise Misrouted(
                "a draw can be importance-sampled in some groups of paths and not in others"
            )
        return admits

    def _source(self, shape: Shape, normal: bool) -> Array:
        u = self._low + (self._high - self._low) * self._plain.random(shape)
        u = u.clip(2.0**-53, 1 - 2.0**-53)
        return normal_scores(u.ravel()).reshape(shape) if normal else u


def sites_of(
    batches: list[SiteListener], rows: int, alone: list[list[SiteListener]]
) -> dict[Key, Site]:
    """The sites that listeners recorded at each date, in a batch of `rows` and in single paths."""
    for batch, paths in zip(batches, alone, strict=True):
        heard = Counter(line for path in paths for line, repeat in path.shapes if not repeat)
        if any(
            not batch.calls[line]
            for line, count in heard.items()
            if count > max(_FEW_CALLERS, len(paths) / 2)
        ):
            raise Misrouted("the draws of a path depend on the other paths of its batch")
    paths, sites, first = [path for paths in alone for path in paths], dict[Key, Site](), 0
    for key in dict.fromkeys(key for batch in batches for key in batch.shapes):
        counts = {path.calls[key[0]] for path in paths} - {0} or {1}
        calls = LOOP if len(counts) > 1 else min(counts)
        if key[1] >= max(calls, 1):
            continue
        shapes = {t: batch.shapes[key] for t, batch in enumerate(batches) if key in batch.shapes}
        shape = next((path.shapes[key] for path in paths if key in path.shapes), ())
        # If every path called a line on the dates when any did, it depends only on the date.
        by_date = 0 in shapes or all(path.calls[key[0]] for t in shapes for path in alone[t])
        site = Site(first, shape, calls, frozenset(shapes if by_date else range(1, len(batches))))
        least = rows if calls == LOOP else 0
        if not all(least <= site.rows(many) <= rows for many in shapes.values()) or not all(
            path.fits(key, site) for path in paths
        ):
            site = site._replace(shape=())
        sites[key], first = site, site.places.stop
    return sites
