"""Recorded episodes as a problem, whose state is the number of an episode."""

import copy
import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from stopenv.problems.censoring import spliced_rows
from stopenv.problems.problem import Problem, Traits
from stopenv.problems.rights import Rights
from stopenv.runtime import limits
from stopenv.runtime.states import Array

_SKETCH = 48  # marks: a shared tenth of the episodes is then all but sure to show
_ROWS, _COLUMNS = 100_000, 8  # the most that are read to tell episodes apart
_VARIED = 2_000  # distinct values in a column, past which episodes are known by their numbers


class Replayed(Problem):
    """A state is the number of an episode. Only the harness ever starts a `scored` one.

    Episode `i` has rows `firsts[i]` on of `rewards`, and `places[i]` on of `values`: windows of one
    series share those. After its last row it stays as it was there.
    """

    rewards: Array  # (rows,)
    values: Array  # (rows, d)
    firsts: Array
    places: Array
    lengths: Array
    trained: Array
    scored: Array
    taught: Array  # the `trained`, with a completed copy in place of each that is censored
    folds: Sequence[Self] = ()  # the same log with each block scored in turn, if all are scored
    overlap: int = 1  # an episode shares rows with fewer than this many of those that follow
    lapses = False  # whether rewards after an episode's end are 0, as several stops need
    layout: dict[str, Any] | None = None  # how a table's columns became these
    # Each of these is None where all rows, or all episodes, are as usual.
    open_rows: Array | None = None  # like `rewards`: where a stop is allowed
    ages: Array | None = None  # like `rewards`: the time since the episode's first row
    censored: Array | None = None  # for each episode: whether it was still running at its last row
    names: Sequence[Any] | None = None  # of the episodes
    unobserved: dict[str, Array]  # like `rewards`: columns that only measures may read
    origin, unit = 0.0, "date"  # the age of a first row as the log gives it, and its column
    shows_age = False  # whether the last of the `values` is the age, since dates are uneven
    notes: list[str]
    warnings: list[str]
    traits = Traits(one_at_a_time=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.taught, n)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return state

    def rows(self, t: int | Array, state: Array) -> Array:
        return np.asarray(self.firsts[state] + np.minimum(t, self.lengths[state] - 1))

    def reward(self, t: int | Array, state: Array) -> Array:
        rewards = self.rewards[self.rows(t, state)]
        return rewards * (t < self.lengths[state]) if self.lapses else rewards

    def observe(self, t: int | Array, state: Array) -> Array:
        return self.values[self.places[state] + np.minimum(t, self.lengths[state] - 1)]

    def age(self, t: int | Array, state: Array) -> Array:
        """The time since the first row, in the log's units."""
        if self.ages is None:
            return np.minimum(t, self.lengths[state] - 1.0)
        return self.ages[self.rows(t, state)]

    def is_open(self, t: int | Array, state: Array) -> Array:
        rows = self.rows(t, state)
        return np.ones(rows.shape, bool) if self.open_rows is None else self.open_rows[rows]

    def last_dates(self, state: Array) -> Array:
        """Where each must stop: its last row, or if it was still running, the date after that."""
        if self.censored is None:
            return self.lengths[state] - 1
        return np.minimum(self.lengths[state] - ~self.censored[state], self.horizon)

    def has_ended(self, t: int, state: Array) -> Array:
        return (self.last_dates(state) <= t) & (not self.lapses)

    def column_names(self) -> list[str]:
        return list(
            self.coordinate_names or (f"observed[{i}]" for i in range(self.values.shape[1]))
        )

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Training episodes in their order, with as few repeats as can be."""
        rounds, rest = divmod(n, len(self.taught))
        some = np.sort(rng.choice(len(self.taught), rest, replace=False))
        return np.concatenate([np.tile(self.taught, rounds), self.taught[some]])

    def fixed_dates(self, rights: Rights) -> list[int]:
        """The fixed dates of use that earn most on the training episodes."""
        later, plan = np.zeros((rights.modes, 1)), []
        for t in range(self.horizon, -1, -1):
            mean = self.reward(t, self.trained).mean(keepdims=True)
            plan.append(mean >= rights.prices(t, later))
            later = rights.followed(mean, later, plan[-1])
        held, dates = rights.fresh(1), list[int]()
        for t, wanted in enumerate(reversed(plan)):
            uses = rights.uses(t, held, wanted[rights.level(held), 0]) & (held[:, 0] > 0)
            held, dates = rights.after(held, uses), dates + [t] * int(uses[0])
        return dates

    def parted(self, trained: Array, scored: Array) -> Self:
        """The same episodes, split anew. Copies that complete the censored ones come after all."""
        part = copy.copy(self)
        vars(part).pop("sketch", None)
        part.trained, part.scored, part.taught = trained, scored, trained
        if self.censored is not None and self.censored[trained].any():
            part._complete(self.censored[trained])
        return part

    def _complete(self, censored: Array) -> None:
        trained, ages = self.trained, self.ages
        if ages is None:
            ages = np.arange(len(self.rewards), dtype=float) - self.firsts.repeat(self.lengths)
        _ = self._whole, self._is_varied  # marks must not depend on the copies
        shown = np.column_stack([self.rewards, self.values])
        found = spliced_rows(self.firsts[trained], self.lengths[trained], censored, ages, shown)
        if not found:
            return
        lengths = np.array([len(rows) for rows, _ in found.values()])
        limits.refuse_to_hold(lengths.sum() * shown.shape[1], "Its censored episodes", "Use fewer.")
        rows, before = (np.concatenate(part) for part in zip(*found.values(), strict=True))
        starts = np.cumsum(lengths) - lengths

        def continued(values: Array) -> Array:
            """The copies' rows, which take a donor's changes and not its level."""
            changes = values[rows] - values[before]
            changes[starts] = values[rows[starts]]
            return np.concatenate([own.cumsum() for own in np.split(changes, starts[1:])])

        self.taught = trained.copy()
        self.taught[list(found)] = len(self.lengths) + np.arange(len(found))
        self.firsts = self.places = np.append(self.firsts, len(self.rewards) + starts)
        self.lengths = np.append(self.lengths, lengths)
        self.censored = np.append(self.censored, np.zeros(len(found), bool))  # type: ignore[arg-type]
        self.ages = np.append(ages, ages[rows])
        self.rewards = np.append(self.rewards, continued(self.rewards))
        self.values = np.vstack([self.values, self.values[rows]])
        self.unobserved = {name: np.append(own, own[rows]) for name, own in self.unobserved.items()}
        if self.open_rows is not None:
            self.open_rows = np.append(self.open_rows, self.open_rows[rows])
        # With uneven dates a copy may have more rows than any episode, and then ends early.
        self.lengths = self.lengths.clip(max=self.horizon + 1)

    @cached_property
    def sketch(self) -> list[str]:
        """Marks of some training episodes, by which to know them again."""
        picks = np.linspace(0, len(self.trained) - 1, _SKETCH).astype(int)
        return sorted(self.marks(self.trained[picks]))

    def marks(self, episodes: Array) -> set[str]:
        """A digest of each episode's numbers, or its place in this log if those could recur."""
        found = set()
        for i, n in zip(episodes.tolist(), self.lengths[episodes].tolist(), strict=True):
            own = self.rewards[self.firsts[i] :][:n], self.values[self.places[i] :][:n, :_COLUMNS]
            is_unique = self._is_varied and n > 2 and any(np.ptp(x, axis=0).any() for x in own)
            found.add(_digest(*own) if is_unique else f"{self._whole}:{i}")
        return found

    @cached_property
    def _is_varied(self) -> bool:
        columns = [self.rewards[:_ROWS], *self.values[:_ROWS, :_COLUMNS].T]
        return max(len(np.unique(column)) for column in columns) > min(len(self.firsts), _VARIED)

    @cached_property
    def _whole(self) -> str:
        return _digest(self.rewards[:_ROWS], self.lengths)


def _digest(*arrays: Array) -> str:
    data = b"".join(array.astype(np.float32).tobytes() for array in arrays)
    return hashlib.blake2b(data, digest_size=8).hexdigest()
