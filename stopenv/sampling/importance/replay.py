"""The check, on each batch of a run, that row `i` of the draws moved row `i` of the state.

Some rows are advanced again by themselves, in another order, with the draws that were meant for
them. They come out the same only if no draw went to another row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.setbacks import Misrouted
from stopenv.sampling.inner import InnerGenerator
from stopenv.sampling.inversion import InvertingGenerator, Shape
from stopenv.sampling.laws import Law

# A step: it takes the states of the date before (None at date 0), their number and a generator.
Move = Callable[[State | None, int, np.random.Generator], State]

# The rows that are replayed. So few cost little more than one, and a prime is unlikely to be the
# length of another axis.
_ROWS = 61
_MOST_CALLS = 1_000  # a rejection loop may never accept draws that are all the same
# The tolerance, as a share of a column's deviation, since rounding may depend on a row's position
# in its batch.
_NEAR = 1e-5
_NOT_DRAWS = {"bit_generator", "spawn"}


def verified(move: Move, again: Move, state: State | None, n: int, rng: InnerGenerator) -> State:
    """The result of `move`. It raises `Misrouted` unless `again`, the same step, confirms it."""
    rows = rng.watch(_ROWS)
    before = _take(state, rows)
    after = move(state, n, rng)
    try:
        is_aligned = not rng.watched or _replays(again, before, states.take(after, rows), rng, n)
    except Exception:  # the draws that were meant for these rows do not even fit them
        is_aligned = False
    if not is_aligned:
        raise Misrouted("a path's step depends on the draws of other rows")
    return after


def _replays(move: Move, before: State | None, after: State, rng: InnerGenerator, n: int) -> bool:
    order = np.arange(_ROWS)
    first = _Replay(rng, n, order)
    replayed = move(_take(before, order), _ROWS, first)
    if _agree(after, replayed):
        return True
    if not first.improvised:
        return False
    # Draws that belong to no row, such as one for each jump, are not weighted. They are held
    # equal, and the rest must then follow their rows through a change of order.
    order = np.random.default_rng(n).permutation(_ROWS)
    second = _Replay(rng, n, order, first.improvised)
    return _agree(states.take(replayed, order), move(_take(before, order), _ROWS, second))


class _Replay(InvertingGenerator):
    """A generator that repeats the watched draws in this `order`. Any other call gets a constant.

    Those constants, and what numpy draws by itself, are kept in `improvised` for a second replay.
    """

    def __init__(
        self, source: InnerGenerator, n: int, order: Array, earlier: list[Any] | None = None
    ) -> None:
        super().__init__(source.bit_generator)
        self._watched, self._batch, self._order = source.watched, n, order
        self._earlier, self._calls, self._depth, self._sourced = earlier, 0, 0, False
        self.improvised: list[Any] = []

    def _admits(self, law: Law, parameters: list[Any], count: int) -> bool:
        return super()._admits(law, parameters, count * self._batch // _ROWS)

    def _serves(self, shape: Shape, normal: bool) -> bool:
        self._calls += 1
        if self._calls > _MOST_CALLS + len(self._watched):
            raise Misrouted
        return True

    def _source(self, shape: Shape, normal: bool) -> Array:
        self._sourced = True
        if self._calls in self._watched:
            if (draws := self._watched[self._calls]).shape != shape:
                raise Misrouted
            return draws[self._order]
        return np.full(shape, self._once(self._plain.normal() if normal else self._plain.random()))

    def _once(self, fresh: Any) -> Any:
        self.improvised.append(fresh if self._earlier is None else self._earlier.pop(0))
        return self.improvised[-1]

    def _row_by_row(self, result: Any) -> Any:
        if not isinstance(result, np.ndarray) or not result.ndim:
            return self._once(result)
        if not result.size:
            return result
        if len(result) == _ROWS:
            return self._once(result)[self._order]
        return np.repeat(self._once(result[:1].copy()), len(result), axis=0)


def _watching(name: str) -> Callable[..., Any]:
    def draw(self: _Replay, *arguments: Any, **options: Any) -> Any:
        self._depth, self._sourced = self._depth + 1, False
        result = getattr(InvertingGenerator, name)(self, *arguments, **options)
        self._depth -= 1
        return result if self._depth or self._sourced else self._row_by_row(result)

    return draw


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in _NOT_DRAWS:
        setattr(_Replay, _name, _watching(_name))


def _take(state: State | None, rows: Array) -> State | None:
    return None if state is None else states.take(state, rows)


def _agree(one: State, other: State) -> bool:
    return all(_close(*pair) for pair in zip(states.leaves(one), states.leaves(other), strict=True))


def _close(one: Array, other: Array) -> bool:
    """Whether two arrays agree up to rounding.

    The tolerance follows the deviation and not the size, or an offset would hide a wrong step.
    """
    if one.shape != other.shape:
        return False
    if (equal := one == other).all() or one.dtype.kind not in "fc":
        return bool(equal.all())
    with np.errstate(all="ignore"):
        finite = np.where(np.isfinite(one), one, 0)
        deviation = np.median(np.abs(finite - np.median(finite, axis=0)), axis=0)
        slack = _NEAR * deviation + np.finfo(one.dtype).eps ** 0.8 * np.abs(finite)
        near = np.abs(one - other) <= slack
    return bool((equal | near | np.isnan(one) & np.isnan(other)).all())
