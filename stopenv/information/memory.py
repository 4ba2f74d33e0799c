"""Running summaries of an episode, and the choice of those that add to today's observation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.regression.least_squares import standardiser
from stopenv.runtime.kernels import kernel
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array

SUMMARIES = (
    "now", "previous", "second last", "third last", "first", "sum", "mean", "sum of squares",
    "highest", "lowest", "is highest", "is lowest", "fast average", "average", "slow average",
    "rise", "fall", "early mean", "drift",
)  # fmt: skip
_TESTED = 17  # this many are tested one by one; `trends.py` tries the drift
_EARLY = 20  # the early mean covers this many dates; the drift is the slow average minus that mean
_SUMS = (5, 7, 15, 16)  # the summaries that start from 0
_DECAYS = (0.5, 0.75, 0.9)  # of the fast, the plain and the slow exponential average
_SCHEMA = Schema("columns", "values", "levels", "picked")
_NO_PAST = np.empty((0, 0, 0))
_MOST_SIGNALS = 32  # the most signals whose summaries are candidates
_MOST_CATEGORIES = 8  # a column with at most this many values also gets a signal for each
_MOST_PICKED = 10  # the most summaries that are picked, since each is an input of every regression
# The most rows in a test, and the rows times columns that it aims to stay under.
_ROWS, _ENTRIES = 24_000, 300_000
_HINGES = 32  # the random hinges in a test's regression
_EVIDENCE = 5.0  # the standard errors by which a summary must help
_FEWEST_ROWS = 200  # a test needs more rows than this
_DATE_SPACING = 1e3  # keeps dates far apart, so that rows pair within a date
# A target, and a candidate, count as explained if their residuals differ this little within pairs.
_LEAST_ERROR, _LEAST_RESIDUAL = 0.01, 0.03
# A candidate is tested only above this correlation, and this many naive standard errors.
_LEAST_CORRELATION, _SCREEN = 0.02, 3


@dataclass(frozen=True)
class Memory:
    """A memory that keeps each of `SUMMARIES` of some signals, and shows the `picked` ones.

    A signal is an observed column, or whether it equals a value, less its usual level. Saved
    policies depend on the order of `SUMMARIES`, so it may only grow at its end.
    """

    columns: Array  # (signals,)
    values: Array  # (signals,); NaN for the column itself
    levels: Array  # (signals,)
    picked: Array  # (k, 2): a summary and a signal

    shows_continuation = False

    @property
    def size(self) -> int:
        """The number of columns that it shows."""
        return len(self.picked)

    @property
    def needs_the_past(self) -> bool:
        return self.size > 0

    def update(self, t: int, seen: Array, before: Array | None) -> Array:
        """The memory after `seen`, shape (n, summaries, signals). `before` is None at date 0."""
        if not len(self.columns):
            return np.empty((len(seen), len(SUMMARIES), 0))
        if seen.shape[1] <= self._last_column or (before is not None and len(before) != len(seen)):
            raise ValueError("a memory does not fit what is seen")
        past = _NO_PAST if before is None else np.ascontiguousarray(before)
        return _updated(t, np.ascontiguousarray(seen), past, self.columns, self.values, self.levels)

    def shown(self, state: Array) -> Array:
        """The picked summaries, shape (n, k)."""
        return state.reshape(len(state), state.shape[1] * state.shape[2]).take(self._places, axis=1)

    @cached_property
    def _last_column(self) -> int:
        if not (
            self.columns.shape == self.values.shape == self.levels.shape and self.columns.min() >= 0
        ):
            raise ValueError("the arrays of a memory do not fit together")
        return int(self.columns.max())

    @cached_property
    def _places(self) -> Array:
        return self.picked[:, 0] * len(self.columns) + self.picked[:, 1]

    def along(self, seen: Array) -> Array:
        """What is shown at each date of whole paths, shape (dates, n, k)."""
        state, result = None, np.empty((*seen.shape[:2], len(self.picked)))
        for t, batch in enumerate(seen):
            state = self.update(t, batch, state)
            result[t] = self.shown(state)
        return result

    def names(self, columns: list[str]) -> list[str]:
        signals = [
            columns[column] + ("" if np.isnan(value) else f"=={value:g}")
            for column, value in zip(self.columns, self.values, strict=True)
        ]
        return [f"{SUMMARIES[summary]}({signals[signal]})" for summary, signal in self.picked]

    def joined(self, other: "Memory") -> "Memory":
        """A memory that shows the summaries of both."""
        signals = (
            np.append(getattr(self, n), getattr(other, n)) for n in ("columns", "values", "levels")
        )
        picked = np.vstack([self.picked, other.picked + np.array([0, len(self.columns)])])
        return Memory(*signals, picked)  # type: ignore[call-arg]

    def export(self) -> dict[str, Any]:
        return _SCHEMA.stored(self)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Memory":
        return cls(**_SCHEMA.fields(stored))


@kernel
def _updated(
    t: int, seen: Array, before: Array, columns: Array, values: Array, levels: Array
) -> Array:
    """The new memory, in the order of `SUMMARIES`. With no past, all but sums start from today."""
    result = np.empty((len(seen), len(SUMMARIES), len(columns)))
    for i in range(len(seen)):
        for j, column in enumerate(columns):
            signal = seen[i, column] if np.isnan(values[j]) else seen[i, column] == values[j]
            x = signal - levels[j]
            now = result[i, :, j]
            for k in range(len(now)):
                now[k] = before[i, k, j] if len(before) else 0.0 if k in _SUMS else x
            now[0], now[1], now[2], now[3] = x, now[0], now[1], now[2]
            now[5], now[7] = now[5] + x, now[7] + x * x
            now[6], now[8], now[9] = now[5] / (t + 1), max(now[8], x), min(now[9], x)
            now[10], now[11] = now[8] == x, now[9] == x
            for k, decay in enumerate(_DECAYS):
                now[12 + k] = decay * now[12 + k] + (1 - decay) * x
            now[15], now[16] = max(now[15] + x, 0.0), min(now[16] + x, 0.0)
            now[17] = now[6] if t < _EARLY else now[17]
            now[18] = now[14] - now[17]
    return result


def choose_memory(
    seen: Array, gains: Array, running: Array, rng: np.random.Generator, overlap: int = 1
) -> Memory:
    """The summaries that help to predict the `gains` of stopping, or what is seen next.

    `seen` is (dates, n, observed), `gains` (dates, n, ways) with NaN for the unknown, and
    `running` (dates, n). Up to `overlap` consecutive paths share rows. Missing a useful summary
    makes the policy worse, but no value wrong.
    """
    everything = candidates(seen, running)
    if not len(everything.picked):
        return everything
    changes = np.diff(seen, axis=0, append=np.nan)
    changes = changes[..., :: -(-changes.shape[2] // _MOST_SIGNALS)]
    later = running & (np.arange(len(seen)) > 0)[:, None]
    groups = [*np.moveaxis(gains, 2, 0)[..., None], changes]
    most = min(_ROWS, max(_ENTRIES // seen.shape[2], _ROWS // 6))
    samples = [_sample(later & ~np.isnan(group[..., 0]), most, rng) for group in groups]
    tests = [
        _Test(rows[0], rows[1] // overlap, seen[rows], group[rows], summaries)
        for rows, group, summaries in zip(
            samples, groups, _summaries_at(everything, seen, samples), strict=True
        )
        if len(rows[0]) > _FEWEST_ROWS
    ]
    chosen: list[int] = []
    while tests and len(chosen) < _MOST_PICKED:
        scores = np.max([test.scores(chosen, rng) for test in tests], axis=0)
        if not scores.any():
            break
        chosen.append(int(scores.argmax()))
    for early in chosen[:-1]:  # a later pick may have made it needless
        others = [index for index in chosen if index != early]
        if not any(test.scores(others, rng)[early] for test in tests):
            chosen = others
    picked = everything.picked[chosen]
    signals, picked[:, 1] = np.unique(picked[:, 1], return_inverse=True)
    return Memory(
        everything.columns[signals], everything.values[signals], everything.levels[signals], picked
    )


def candidates(seen: Array, running: Array) -> Memory:
    """A memory that shows every tested summary of each column that varies between paths."""
    rows, signals = seen[running][: _ROWS * 10], []
    dates = np.nonzero(running)[0][: len(rows)]
    same_date = dates[1:] == dates[:-1]
    for column in np.flatnonzero((np.diff(rows, axis=0)[same_date] != 0).any(axis=0)):
        signals.append((column, np.nan, rows[:, column].mean()))
        if 2 < len(values := np.unique(rows[:, column])) <= _MOST_CATEGORIES:
            signals += [(column, value, 0.0) for value in values]
    signals = sorted(signals, key=lambda signal: not np.isnan(signal[1]))[:_MOST_SIGNALS]
    columns, values, levels = np.array(signals, float).reshape(-1, 3).T
    picked = np.indices((_TESTED, len(signals)))[:, 1:].reshape(2, -1).T
    return Memory(columns.astype(int), values, levels, picked)


def _sample(usable: Array, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    dates, paths = np.nonzero(usable)
    kept = np.sort(rng.permutation(len(dates))[:rows])
    return dates[kept], paths[kept]


def _summaries_at(memory: Memory, seen: Array, samples: list[tuple[Array, Array]]) -> list[Array]:
    found, state = [np.empty((len(dates), len(memory.picked))) for dates, _ in samples], None
    for t, batch in enumerate(seen):
        state = memory.update(t, batch, state)
        for result, (dates, paths) in zip(found, samples, strict=True):
            result[dates == t] = memory.shown(state[paths[dates == t]])
    return found


class _Test:
    """A test of whether candidates say more about the targets than the inputs do.

    Both are replaced by their residuals from a regression on the inputs. Then rows with nearly
    equal inputs are paired, so that the regression's own errors cancel and are not taken for
    information.
    """

    def __init__(
        self, dates: Array, paths: Array, seen: Array, targets: Array, candidates: Array
    ) -> None:
        self._dates, self._paths, self._seen = dates, paths, _standard(seen)
        self._targets, self._candidates = _standard(targets), _standard(candidates)

    def scores(self, chosen: list[int], rng: np.random.Generator) -> Array:
        """Each candidate's greatest partial correlation, or 0 without evidence of one."""
        from scipy.spatial import KDTree

        x = np.hstack([self._seen[:, self._seen.any(axis=0)], self._candidates[:, chosen]])
        time = _standard(self._dates[:, None])
        both = np.hstack([x, time, np.ones_like(time)])
        directions = rng.standard_normal((both.shape[1], _HINGES)) / np.sqrt(both.shape[1])
        basis = np.hstack([both, both * time, np.maximum(both @ directions, 0)])
        gram = basis.T @ basis + 1e-6 * np.eye(basis.shape[1])

        def residual(values: Array) -> Array:
            return values - basis @ np.linalg.solve(gram, basis.T @ values)

        errors = residual(self._targets)
        errors = np.hstack([errors, residual(errors**2) / (errors.std(axis=0) + 1e-3)])
        order = KDTree(np.column_stack([_DATE_SPACING * self._dates, x]), leafsize=2).indices
        one, other = order[: len(order) // 2 * 2].reshape(-1, 2).T
        one, other = (rows[self._dates[one] == self._dates[other]] for rows in (one, other))
        y, c = (values[one] - values[other] for values in (errors, residual(self._candidates)))
        y, c = y[:, y.std(axis=0) > _LEAST_ERROR], c * (c.std(axis=0) > _LEAST_RESIDUAL)
        scores = np.zeros(c.shape[1])
        by_path = np.argsort(self._paths[one], kind="stable")
        starts = np.flatnonzero(np.diff(self._paths[one][by_path], prepend=-1))
        c = c[by_path]
        sizes = np.sqrt(np.sum(c * c, axis=0)) + 1e-30
        for target in y[by_path].T:
            total = np.abs(target @ c)
            correlation = total / (sizes * np.linalg.norm(target))
            likely = np.flatnonzero(
                correlation > max(_LEAST_CORRELATION, _SCREEN / np.sqrt(len(c)))
            )
            # The rows of one path are not independent.
            sums = np.add.reduceat(c[:, likely] * target[:, None], starts)
            sure = likely[total[likely] > _EVIDENCE * np.linalg.norm(sums, axis=0)]
            scores[sure] = np.maximum(scores[sure], correlation[sure])
        scores[chosen] = 0
        return scores


def _standard(columns: Array) -> Array:
    centre, inverse_scale = standardiser(columns.T)
    return (columns - centre) * inverse_scale
