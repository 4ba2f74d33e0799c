"""A probe for state that an env holds and its observations do not show.

It only labels the bound and sizes the work. If it misses something, the bound is looser but valid.
"""

from collections import deque
from typing import Any

import numpy as np

from stopenv.environments import wrappers
from stopenv.environments.ordinary.batching import Episodes, OrdinaryProblem, Place
from stopenv.environments.ordinary.driver import is_fixed_law
from stopenv.environments.ordinary.sources import Copies, stopping_is_random
from stopenv.problems.episodic import ENDED
from stopenv.runtime import evidence, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array

_SECONDS = 0.15  # the time that each sample may take
_DATES = 40  # how many dates ahead a hidden attribute may show its effect
_SWAPS = 10  # the pairs of episodes between which an attribute's values are swapped
_NOT_STATE = ("env", "_np_random", "_np_random_seed")  # attributes that the probe skips
_SAMPLE, _WHOLE_PATHS = (60, 500), (3, 24)  # the fewest and the most states, and whole paths
_ENDS = 16  # the items that are read from each end of a long value


class HiddenStateProbe:
    """Tests on a sample of copies of an env."""

    def __init__(self, problem: OrdinaryProblem, seed: Seed) -> None:
        assert isinstance(problem.source, Copies)
        self._problem, self._source, self._seed = problem, problem.source, seed
        self._cost = sum(problem.examination_costs())
        self._n = int(np.clip(_SECONDS / self._cost, *_SAMPLE))
        self._starts = problem.initial(self._n, seed.rng("starts"))
        few = int(np.clip(_SECONDS / self._cost / (problem.horizon + 1), *_WHOLE_PATHS))
        self._path = self._walk(0, states.take(self._starts, slice(few)), "path", problem.horizon)

    def stopping_is_random(self) -> bool:
        places = [p for state in self._path for p in state.places if p.handle is not None]
        sample = places[:: -(-4 * len(places) // self._n)]
        handles = [place.handle for place in sample]
        return stopping_is_random(self._source, handles, self._seed.rng("stopping"))

    def future_is_fixed(self) -> bool:
        """Whether no step draws anything, so that copies of one start all go the same way."""
        again = self._walk(0, self._path[0], "again", self._problem.horizon)
        if not evidence.same(*(np.hstack([s.seen for s in path]) for path in (self._path, again))):
            return False
        if self._source.copier.clones_itself:
            return True
        rng, shared = self._seed.rng("draws"), self._source.streams
        with self._source.session(0):
            before = rng.bit_generator.state, shared.marks()
            for state in self._path[:-1]:
                for place in state.places[:3]:
                    if place.handle is not None:
                        self._source.advance(place.handle, place.row, rng)
            return before == (rng.bit_generator.state, shared.marks())

    def future_is_unforeseen(self) -> bool:
        """Whether the first observation fails to determine the next few."""
        if not self._problem.horizon:
            return False
        path = self._walk(0, self._starts, "foreseen", 3)
        changes = np.hstack(np.diff([state.seen for state in path], axis=0, prepend=0)[1:].tolist())
        later = np.hstack([state.seen for state in path[1:]] + [changes])
        return evidence.hidden_column(self._starts.seen, later) is not None

    def hidden_attributes(self) -> list[str]:
        """Return the attributes that are random, are not observed, and affect the future."""
        found = self._hidden_among(0, self._starts)
        last = self._problem.horizon - 1
        for t in sorted({t for t in (0, 1, last // 2, last - 1) if 0 <= t <= last}):
            running = np.flatnonzero(self._path[t].seen[:, ENDED] == 0)
            if len(running):
                parent = states.take(self._path[t], np.full(self._n, running[0]))
                inner_samples = self._problem.advance(t, parent, self._seed.rng("siblings", t))
                found += self._hidden_among(t + 1, inner_samples, found)
        return found

    def _hidden_among(self, t: int, state: Episodes, known: Any = ()) -> list[str]:
        """The hidden attributes of episodes that share a history up to their last observation."""
        state = states.take(state, state.seen[:, ENDED] == 0)
        if len(state.places) < 2 * _SWAPS:
            return []
        stacks = [_scopes(place.handle) for place in state.places]
        constants = set(self._source.copier.constant_ids())
        found = []
        for layer, scope in enumerate(stacks[0]):
            for name, value in scope.items():
                if name in _NOT_STATE or name in known or id(value) in constants:
                    continue
                drawn = _table([stack[layer].get(name) for stack in stacks])
                column = evidence.hidden_column(state.seen, drawn)
                if column is not None and self._matters(t, state, column, layer, name):
                    found.append(name)
        return found

    def _matters(self, t: int, state: Episodes, column: Array, layer: int, name: str) -> bool:
        """Whether the future changes when some episodes get others' values of this attribute."""
        futures, (own, others) = [], _unlike_pairs(state.seen, column)
        for donors in (own, others):
            sample = states.take(state, own)
            for i, (place, donor) in enumerate(zip(sample.places, donors, strict=True)):
                env = self._source.copier(place.handle, self._seed.rng("swap"))
                _scopes(env)[layer][name] = _scopes(state.places[donor].handle)[layer].get(name)
                sample.places[i] = Place(env, place.row, i)
            try:
                path = self._walk(t, sample, "swap", _DATES)
                payoffs = [self._problem.payoffs(*step) for step in enumerate(path, t)]
            except Exception:  # the env cannot do without its own value
                return True
            futures.append(np.hstack([*payoffs, *(step.seen for step in path)]))
        return not evidence.same(*futures)

    def _walk(self, t: int, state: Episodes, name: str, dates: int) -> list[Episodes]:
        path, rng = [state], self._seed.rng(name)
        for date in range(t, min(t + dates, self._problem.horizon)):
            path.append(self._problem.advance(date, states.copy(path[-1]), rng))
        return path


def _unlike_pairs(seen: Array, column: Array) -> tuple[Array, Array]:
    """Pairs of rows that differ in `column` and, if possible, look exactly alike."""
    order = np.lexsort([column, *seen.T])
    one, other = order[:-1], order[1:]
    twins = np.flatnonzero((seen[one] == seen[other]).all(axis=1) & (column[one] != column[other]))
    if len(twins) and len(np.unique(seen, axis=0)) > 1:
        twins = twins[:: 1 + len(twins) // (3 * _SWAPS)]
        return one[twins], other[twins]
    order = np.argsort(column)
    return order[:_SWAPS], order[: -_SWAPS - 1 : -1]


def _scopes(env: Any) -> list[dict[str, Any]]:
    return [getattr(layer, "__dict__", {}) for layer in wrappers.layers(env)]


def _table(values: list[Any]) -> Array:
    """Return a row for each value, with the first few and the last few numbers that it holds."""
    if all(value is values[0] for value in values):
        return np.empty((len(values), 0))
    words: dict[str, int] = {}
    rows = [_numbers(value, words) for value in values]
    width = min(*map(len, rows), _ENDS)
    return np.nan_to_num(
        [[*row[:width], *row[len(row) - width :], len(row)] for row in rows], posinf=0, neginf=0
    )


def _numbers(value: Any, words: dict[str, int], depth: int = 4) -> list[float]:
    if isinstance(value, int | float | np.number | np.bool_):
        return [float(np.real(value))]
    if isinstance(value, str):
        return [words.setdefault(value, len(words))]
    if hasattr(type(value), "__array__") and not isinstance(value, type):
        array = np.ravel(value)
        ends = np.concatenate([array[:_ENDS], array[_ENDS:][-_ENDS:]])
        return ends.astype(float).tolist() if array.dtype.kind in "biuf" else []
    if not depth or isinstance(value, type) or is_fixed_law(value):
        return []
    if isinstance(value, dict) or hasattr(value, "__dict__"):
        value = list((value if isinstance(value, dict) else vars(value)).values())
    if isinstance(value, list | tuple | deque):
        items = list(value)
        kept = items[:_ENDS] + items[_ENDS:][-_ENDS:]
        return [x for i in kept for x in _numbers(i, words, depth - 1)]
    return []
