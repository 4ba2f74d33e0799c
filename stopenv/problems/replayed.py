"""Recorded episodes as a problem, whose state is the number of an episode."""

import copy
import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from stopenv.problems.censoring import spliced_rows
from stopenv.problems.problem import Problem, Traits
from stopenv.problems.rights import Rights
from stopenv.runtime import limits
from stopenv.runtime.states import Array

# The training episodes whose digests a policy keeps. If a tenth of them are later held out, one
# of these is all but sure to show it.
_SKETCH = 48
_ROWS, _COLUMNS = 100_000, 8  # the most rows and columns that are read to tell episodes apart
_VARIED = 2_000  # with more distinct values in a column, two episodes are never equal by chance


class Replayed(Problem):
    """Episodes laid end to end. A state is the number of an episode.

    Episode `i` starts at row `firsts[i]` of `rewards`, and at row `places[i]` of `values`. The two
    differ for windows of one series, which share their values. After its last row an episode stays
    as it was there. `initial` draws only training episodes.

    Users see every method of this class on `Recorded`, so internal operations are functions below.
    """

    trained: Array  # the numbers of the training episodes
    scored: Array  # the numbers of the held-out episodes
    training_set: Array  # `trained`, with a completed copy in place of each censored episode
    overlap: int = 1  # an episode shares rows with fewer than this many of those that follow
    lapses = False  # whether rewards after an episode's end are 0, as several stops need
    layout: dict[str, Any] | None = None  # how a table was read, so that `decide` can do the same
    traits = Traits(one_at_a_time=True)

    def __init__(self, rewards: Array, values: Array, lengths: Array) -> None:
        """`rewards` has shape (rows,), `values` (rows, d), and `lengths` (episodes,)."""
        self.rewards, self.values, self.lengths = rewards, values, lengths
        self.firsts = self.places = np.cumsum(lengths) - lengths
        self.horizon = int(lengths.max()) - 1
        # With cross-validation, a copy of the log for each block, in which that block is scored.
        self.folds: Sequence[Self] = ()
        # These have an entry for each row of `rewards`.
        self.open_rows: Array | None = None  # whether a stop is allowed; None if it always is
        self.ages: Array | None = None  # the time since the episode began; None to count rows
        self.unobserved: dict[str, Array] = {}  # the columns that only measures may read
        # These have an entry for each episode.
        self.censored: Array | None = None  # whether it was still running at its last row
        self.names: Sequence[Any] | None = None
        # Results show an age as `origin + age`, under the label `unit`.
        self.origin, self.unit = 0.0, "date"
        self.shows_age = False  # whether the last column of `values` is the age
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.training_set, n)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return state

    def reward(self, t: int | Array, state: Array) -> Array:
        rewards = self.rewards[rows_at(self, t, state)]
        return rewards * (t < self.lengths[state]) if self.lapses else rewards

    def observe(self, t: int | Array, state: Array) -> Array:
        return self.values[self.places[state] + np.minimum(t, self.lengths[state] - 1)]

    def has_ended(self, t: int, state: Array) -> Array:
        return (last_dates(self, state) <= t) & (not self.lapses)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """`n` training episodes in their order, with as few repeats as possible."""
        rounds, rest = divmod(n, len(self.training_set))
        some = np.sort(rng.choice(len(self.training_set), rest, replace=False))
        return np.concatenate([np.tile(self.training_set, rounds), self.training_set[some]])

    def fixed_dates(self, rights: Rights) -> list[int]:
        """The fixed dates for using the `rights` that earn most on the training episodes."""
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

    @cached_property
    def sketch(self) -> list[str]:
        """The `marks` of some training episodes. A saved policy keeps them to recognise those."""
        picks = np.linspace(0, len(self.trained) - 1, _SKETCH).astype(int)
        return sorted(self.marks(self.trained[picks]))

    def marks(self, episodes: Array) -> set[str]:
        """A digest of each episode's values, or of the log and its place, if those could recur."""
        found = set()
        for i, n in zip(episodes.tolist(), self.lengths[episodes].tolist(), strict=True):
            own = self.rewards[self.firsts[i] :][:n], self.values[self.places[i] :][:n, :_COLUMNS]
            is_unique = self._is_varied and n > 2 and any(np.ptp(x, axis=0).any() for x in own)
            found.add(_digest(*own) if is_unique else f"{self._log_digest}:{i}")
        return found

    @cached_property
    def _is_varied(self) -> bool:
        columns = [self.rewards[:_ROWS], *self.values[:_ROWS, :_COLUMNS].T]
        return max(len(np.unique(column)) for column in columns) > min(len(self.firsts), _VARIED)

    @cached_property
    def _log_digest(self) -> str:
        return _digest(self.rewards[:_ROWS], self.lengths)


Log = TypeVar("Log", bound=Replayed)


def rows_at(log: Replayed, t: int | Array, episodes: Array) -> Array:
    """Each episode's row of `rewards` at date `t`, or its last row if it has ended."""
    return np.asarray(log.firsts[episodes] + np.minimum(t, log.lengths[episodes] - 1))


def ages_at(log: Replayed, t: int | Array, episodes: Array) -> Array:
    """The time from each episode's first row to date `t`, in the log's units."""
    if log.ages is None:
        return np.minimum(t, log.lengths[episodes] - 1.0)
    return log.ages[rows_at(log, t, episodes)]


def allows_stop(log: Replayed, t: int | Array, episodes: Array) -> Array:
    rows = rows_at(log, t, episodes)
    return np.ones(rows.shape, bool) if log.open_rows is None else log.open_rows[rows]


def last_dates(log: Replayed, episodes: Array) -> Array:
    """The date at which each episode must stop: its last row, or one later if it is censored."""
    if log.censored is None:
        return log.lengths[episodes] - 1
    return np.minimum(log.lengths[episodes] - ~log.censored[episodes], log.horizon)


def column_names(log: Replayed) -> list[str]:
    return list(log.coordinate_names or (f"observed[{i}]" for i in range(log.values.shape[1])))


def resplit(log: Log, trained: Array, scored: Array) -> Log:
    """A copy of `log` with another split, in which censored training episodes are completed."""
    part = copy.copy(log)
    vars(part).pop("sketch", None)
    part.trained, part.scored, part.training_set = trained, scored, trained
    if log.censored is not None and log.censored[trained].any():
        _add_completed_copies(part, log.censored)
    return part


def _add_completed_copies(log: Replayed, censored: Array) -> None:
    """Append a copy of each censored training episode that goes on as a longer one did."""
    trained, ages = log.trained, log.ages
    if ages is None:
        ages = np.arange(len(log.rewards), dtype=float) - log.firsts.repeat(log.lengths)
    _ = log._log_digest, log._is_varied  # Cache these now, so that `marks` ignores the copies.
    shown = np.column_stack([log.rewards, log.values])
    found = spliced_rows(log.firsts[trained], log.lengths[trained], censored[trained], ages, shown)
    if not found:
        return
    lengths = np.array([len(rows) for rows, _ in found.values()])
    limits.refuse_to_hold(
        lengths.sum() * shown.shape[1],
        "Completing the censored episodes for training",
        "Keep fewer episodes or columns.",
    )
    rows, before = (np.concatenate(part) for part in zip(*found.values(), strict=True))
    starts = np.cumsum(lengths) - lengths
    # A copy's reward follows the changes of its donor's reward, and not its level.
    changes = log.rewards[rows] - log.rewards[before]
    changes[starts] = log.rewards[rows[starts]]
    rewards = np.concatenate([own.cumsum() for own in np.split(changes, starts[1:])])

    log.training_set = trained.copy()
    log.training_set[list(found)] = len(log.lengths) + np.arange(len(found))
    log.firsts = log.places = np.append(log.firsts, len(log.rewards) + starts)
    # With uneven dates a copy may have more rows than any episode, and is then cut short.
    log.lengths = np.append(log.lengths, lengths).clip(max=log.horizon + 1)
    log.censored = np.append(censored, np.zeros(len(found), bool))
    log.ages = np.append(ages, ages[rows])
    log.rewards = np.append(log.rewards, rewards)
    log.values = np.vstack([log.values, log.values[rows]])
    log.unobserved = {name: np.append(own, own[rows]) for name, own in log.unobserved.items()}
    if log.open_rows is not None:
        log.open_rows = np.append(log.open_rows, log.open_rows[rows])


def _digest(*arrays: Array) -> str:
    data = b"".join(array.astype(np.float32).tobytes() for array in arrays)
    return hashlib.blake2b(data, digest_size=8).hexdigest()
