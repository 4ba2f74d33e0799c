"""An episode as a function of its tape: the uniform numbers from which all its draws are made."""

import enum
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtri

from stopenv.environments.conditioned.supply import Supplied, Supply, Unsupplied
from stopenv.environments.ordinary.driver import Env, Row
from stopenv.environments.ordinary.sources import Copies
from stopenv.problems.episodic import ENDED
from stopenv.runtime.states import Array
from stopenv.sampling import laws
from stopenv.sampling.inversion import NUMBERS, InvertingGenerator, Shape
from stopenv.sampling.laws import Law
from stopenv.sampling.rows import RowGenerator, normal_quantile

SMALLEST = 2.0**-53  # no number of a tape is nearer to 0 or to 1
_SMALL = 1e-100  # with parameters between this and its inverse, no arithmetic overflows
_FEW = 16  # up to this many draws in one call, Python's floats are quicker than an array
# Single draws of these may have new shapes each time, for which a table would be too slow.
_INVERSES = {
    laws.GAMMA: lambda u, shape, scale: gammaincinv(shape, u) * scale,
    laws.BETA: lambda u, a, b: betaincinv(a, b, u),
}
_MIXER = 0xDA942042E4DD58B5_2360ED051FC65DA5  # odd, so that distinct numbers give distinct seeds


class Order(enum.Enum):
    """How the tape of `reset` makes a shuffle. All give it the same law.

    The one that suits an env lets each date show draws of its own.
    """

    FRONT = "each draw picks the next item from the front"
    BACK = "each draw picks the next item from the back"
    RANKS = "each draw is an item's rank among those before it, for independent values too"
    RANKS_BACK = "the same, among those after it"

    @property
    def is_ranked(self) -> bool:
        return self in (Order.RANKS, Order.RANKS_BACK)


class Tape(NamedTuple):
    first: Array  # for `reset`
    steps: tuple[list[float], ...]  # for each step


class TapeReader(Supplied, RowGenerator):
    """A generator that takes one number of a tape for each draw, and uses the last for any excess.

    A draw with no quantile function takes one number as its seed.
    """

    _draws_for_a_table = 2

    def __init__(self, order: Order) -> None:
        Supplied.__init__(self)
        self.order, self._normal = order, normal_quantile
        self._seeded = np.random.Generator(np.random.PCG64(0))
        self._bits: Any = self._seeded.bit_generator.state
        self.load([0.5])
        self._seeds: dict[int, bool] = {}  # this episode's large integers, and which have seeded
        self._normals: list[float] | None = None

    def __reduce__(self) -> Any:
        return TapeReader, (self.order,)

    def load(self, numbers: list[float]) -> None:
        self._unused = numbers[:-1]
        self._last: float | None = numbers[-1]

    @contextmanager
    def noting_normals(self) -> Iterator[list[float]]:
        """Lists the numbers that are turned into normal draws."""

        def noted(u: float) -> float:
            numbers.append(u)
            return normal_quantile(u)

        numbers = self._normals = list[float]()
        self._normal = noted
        try:
            yield numbers
        finally:
            self._normal, self._normals = normal_quantile, None

    def load_first(self, first: Array) -> None:
        """For ranks, the numbers come in pairs: a rank, and one of the values that are ranked."""
        if self.order.is_ranked:
            places: list[int] = []
            for i, u in enumerate(first[:-1:2].tolist()):
                places.insert(int(u * (i + 1)), i)
            values, first = np.sort(first[1::2]), np.full(len(places) + 1, first[-1])
            first[places] = values
            if self.order is Order.RANKS_BACK:
                first[:-1] = first[-2::-1].copy()
        self.load(first.tolist())
        self._seeds = {}

    def length_for(self, draws: int) -> int:
        """The length of a tape for a `reset` that makes so many draws."""
        return draws * (2 if self.order.is_ranked else 1) + 1

    @property
    def _plain(self) -> np.random.Generator:  # type: ignore[override]
        if self._unused:
            seed: float | None = self._unused.pop(0)
        else:
            seed, self._last = self._last, None
        if seed is not None:
            self._bits["state"]["state"] = int(seed / SMALLEST) * _MIXER % 2**128
            self._seeded.bit_generator.state = self._bits
        return self._seeded

    def _by_quantile(self, law: Law, size: Any, *given: Any) -> Any:
        if (
            law.tabled
            and law in _INVERSES
            and size is None
            and self._unused
            and _are_positive(given)
        ):
            return float(_INVERSES[law](self._unused.pop(0), *given))
        is_few = size is None or (type(size) is int and size <= _FEW and not law.tabled)
        return (RowGenerator if is_few else InvertingGenerator)._by_quantile(
            self, law, size, *given
        )

    def is_fresh(self, seed: Any) -> bool:
        """A seed that was drawn from a vast range is also fresh, unless it is used twice."""
        if not isinstance(seed, int | np.integer) or int(seed) not in self._seeds:
            return seed is None
        if self._seeds[int(seed)]:
            raise Unsupplied
        self._seeds[int(seed)] = True
        return True

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: Any = False,
    ) -> Any:
        drawn = RowGenerator.integers(self, low, high, size, dtype, endpoint)
        if isinstance(drawn, np.integer):
            count = int(low) if high is None else int(high) - int(low)
            if count >= laws.MOST_INTEGERS:
                self._seeds.setdefault(int(drawn), False)
        return drawn

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw normals, with a shortcut for a whole path in one call, as `reset` often asks."""
        is_plain = type(size) is int and type(loc) in NUMBERS and type(scale) in NUMBERS
        if is_plain and 0 < size <= len(self._unused) and _are_positive((scale, 1 + abs(loc))):
            return loc + scale * self._source((size,), True)
        return RowGenerator.normal(self, loc, scale, size)

    def _source(self, shape: Shape, normal: bool) -> Array:
        uniforms = RowGenerator._source(self, shape, False)
        if normal and self._normals is not None:
            self._normals += uniforms.ravel().tolist()
        return ndtri(uniforms, out=uniforms) if normal else uniforms

    def _picks(self, n: int, k: int) -> list[int]:
        if self.order.is_ranked and k:
            ranks = self.random(k).argsort().argsort().tolist()
            chosen = range(n) if k == n else sorted(super()._picks(n, k))
            return [chosen[rank] for rank in ranks]
        return super()._picks(n, k)[:: -1 if self.order is Order.BACK else 1]


class TapePlayer(Supply):
    """Plays episodes of an env from tapes."""

    rng: TapeReader

    def __init__(self, copies: Copies, order: Order) -> None:
        super().__init__(copies, TapeReader(order))

    def start(self, first: Array) -> tuple[Env, Row]:
        self.rng.load_first(first)
        return self.reset()

    def step(self, env: Env, row: Row, numbers: list[float]) -> Row:
        self.rng.load(numbers)
        return self.driver.advance(env, row)

    def stop(self, env: Env, action: Any, numbers: list[float]) -> float:
        self.rng.load(numbers)
        return self.driver.stop(env, action)

    def play(self, tape: Tape) -> Iterator[tuple[Env, Row]]:
        """One env and its row at each date, until the episode or the tape ends."""
        env, row = self.start(tape.first)
        yield env, row
        for numbers in tape.steps:
            if row[ENDED]:
                return
            row = self.step(env, row, numbers)
            yield env, row

    def rows(self, tape: Tape) -> list[Row]:
        return [row for _, row in self.play(tape)]

    def replayed(self, tape: Tape, rows: Sequence[Row]) -> Env | None:
        """Return the env at the end of `tape`, or None if its rows differ from `rows`."""
        (env, row), load, advance = self.start(tape.first), self.rng.load, self.driver.advance
        for numbers, expected in zip(tape.steps, rows, strict=False):
            if row != expected:
                return None
            load(numbers)
            row = advance(env, row)
        return env if row == rows[-1] else None


def _are_positive(parameters: tuple[Any, ...]) -> bool:
    return all(type(value) in NUMBERS and _SMALL < value < 1 / _SMALL for value in parameters)


def uniforms(rng: np.random.Generator, shape: Any) -> Array:
    return np.maximum(rng.random(shape), SMALLEST)
