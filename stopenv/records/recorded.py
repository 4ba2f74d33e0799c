"""`Recorded`: a stopping problem from episodes that have already happened."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from stopenv.errors import StopEnvError, unknown
from stopenv.problems import log as _  # noqa: F401 (registers the adapter)
from stopenv.problems.problem import Traits
from stopenv.problems.replayed import Replayed
from stopenv.records import arrays, audit
from stopenv.runtime import limits
from stopenv.runtime.states import Array

Split = Literal["latest", "random"]
_FEWEST = 2  # the fewest episodes to train on, and to score on
_MOST_FOLDS = 20  # each takes a training of its own
_APART = "None shares a row with a training one, and standard errors allow for the overlap."
_ASSUMED = (
    "Values count them by Kaplan and Meier's weights, which assume that the age at which an "
    "episode left the log says nothing of its future."
)


class Recorded(Replayed):
    """Episodes with `rewards`, shape (episodes, dates), oldest first. Each is the whole payoff of
    stopping on that date. `observed`, shape (episodes, dates, d), is what else was known by then.

    An episode that ends early is a shorter list, or ends in NaN, and must stop at its last reward.
    A share `held_out` of the episodes is kept from all training, to score on. With `folds`
    all are scored, each by a policy that learned from the other blocks. Set `reward_is_seen` to
    False if a reward is known only after the stop. `censored` has a True for each episode that was
    still running at its last reward.
    """

    _as_given: Replayed  # with one split, and no copies of censored episodes

    def __init__(
        self,
        rewards: Any,
        observed: Any = None,
        *,
        held_out: float = 0.25,
        split: Split = "latest",
        reward_is_seen: bool = True,
        censored: Any = None,
        folds: int | None = None,
    ) -> None:
        self._take(*arrays.flattened(rewards, observed), None, "Recorded", reward_is_seen)
        if censored is not None:
            self._censor(arrays.flags("censored", censored, len(self.lengths)))
        self._split(held_out, split, folds)

    @classmethod
    def from_table(
        cls,
        table: Any,
        episode: str = "episode",
        date: str = "date",
        reward: str = "reward",
        columns: Sequence[str] | None = None,
        *,
        held_out: float = 0.25,
        split: Split = "latest",
        encoding: str | None = None,
        decimal: str | None = None,
        date_format: str | None = None,
        reward_is_seen: bool = True,
        censored: str | None = None,
        running_reward: Any = None,
        stopping_reward: Any = None,
        failure_reward: Any = None,
        header: bool = True,
        folds: int | None = None,
    ) -> Self:
        """Episodes from a data frame or a table's file, with a row per episode and date.

        `columns` are what is observed; by default, all other numbers and categories. The column
        `censored` is true for an episode that was still running at its last row.

        In place of `reward`, three amounts may be given, each a number or a column.
        `running_reward` is paid for each unit of the date, and `stopping_reward` at the stop.
        `failure_reward` takes its place at the last row of an episode that is not censored.
        """
        from stopenv.records.tables import Table

        amounts = running_reward, stopping_reward, failure_reward
        roles = {"episode": episode, "date": date, "reward": reward, "censored": censored}
        spelling = encoding, decimal, date_format, _flag("header", header)
        self, read = cls.__new__(cls), Table.read(table, roles, amounts, spelling)
        values, names = read.observed(columns, _flag("reward_is_seen", reward_is_seen))
        rows = read.rows
        self._take(read.paid.rewards, values, rows.lengths, names, _name_of(table), reward_is_seen)
        self.open_rows, self.ages, self.shows_age = read.paid.open_rows, rows.ages(), read.shows_age
        self.origin, self.unit, self.names = read.origin, read.unit, read.names()
        self.layout, self.unobserved = read.layout, read.unobserved()
        self._censor(read.censored)
        self._split(held_out, split, folds)
        self.notes += [*read.notes(reward_is_seen), *rows.sheet.notes]
        self.warnings += rows.warnings
        if rows.dates.is_calendar and self.overlap == 1 and not self.folds:
            self.warnings += audit.shared_shocks(self._as_given, rows.dates.keys)
        return self

    @classmethod
    def from_series(
        cls,
        series: Any,
        window: int,
        reward: str | Callable[[Any], float] | None = None,
        date: str | None = None,
        columns: Sequence[str] | None = None,
        *,
        step: int = 1,
        held_out: float = 0.25,
        encoding: str | None = None,
        decimal: str | None = None,
        date_format: str | None = None,
        reward_is_seen: bool = True,
        header: bool = True,
        folds: int | None = None,
    ) -> Self:
        """Windows of `window` rows of one array or table, of which one begins every `step` rows.

        `reward` is a column, or a function of the window so far: of its rows, for an array, or
        else of a dict of its columns.
        """
        from stopenv.records.windows import Series

        window = limits.whole("window", window, 1, limits.HORIZON + 1)
        step, share = limits.whole("step", step, 1, limits.PATHS), _checked(held_out)
        spelling = encoding, decimal, date_format
        whole = Series.of(series, reward, date, columns, *spelling, _flag("header", header))
        n = len(whole.values)
        line = n - math.ceil(share * n)
        before, after = (
            np.arange(*ends, step) for ends in ((0, line - window + 1), (line, n - window + 1))
        )
        if min(len(before), len(after)) < _FEWEST or min(line, n - line) < 2 * window:
            raise StopEnvError(
                f"{n:,} rows are too few for windows of {window}: the {n - line:,} held out and "
                "the others must each hold two. Use a shorter window or step, or a longer series."
            )
        self, places = cls.__new__(cls), np.append(before, after)
        places = places if folds is None else np.arange(0, n - window + 1, step)
        rewards, firsts = whole.rewards(places, window)
        lengths, is_open = np.full(len(places), window), ~np.isnan(rewards)
        if not is_open.all():  # such a row shows the last reward before it, or else the first
            self.open_rows, known = is_open, np.flatnonzero(is_open)
            rewards = rewards[known[(np.cumsum(is_open) - 1).clip(0)]]
        self._take(rewards, whole.values, lengths, whole.names, _name_of(series), reward_is_seen)
        self.firsts, self.places, self.layout = firsts, places, whole.layout
        self.overlap = max(-(-window // step), 2)
        trained, scored = np.split(np.arange(len(places)), [len(before)])
        self._hold_out(trained, scored, folds, "windows", "the latest")
        self.notes += whole.notes
        self.warnings += whole.warnings + audit.drifting_level(self)
        return self

    def __repr__(self) -> str:
        return (
            f"<Recorded: {len(self.trained):,} episodes to train on and {len(self.scored):,} held "
            f"out, dates 0 to {self.horizon}, {self.values.shape[1]} observed>"
        )

    def _take(
        self,
        rewards: Array,
        values: Array,
        lengths: Array,
        names: list[str] | None,
        name: str,
        reward_is_seen: bool,
    ) -> None:
        if lengths.max() > limits.HORIZON + 1:
            raise StopEnvError(
                f"An episode of {name} has {lengths.max():,} dates, and the limit is "
                f"{limits.HORIZON + 1:,}. Keep fewer, or cut it into windows."
            )
        self.rewards, self.values, self.lengths = rewards, values, lengths
        self.firsts = self.places = np.cumsum(lengths) - lengths
        self.horizon, self.coordinate_names = int(lengths.max()) - 1, names
        self.traits = Traits(name=name, one_at_a_time=True)
        self.reward_is_seen, self.unobserved = _flag("reward_is_seen", reward_is_seen), {}

    def _censor(self, censored: Array | None) -> None:
        self.censored = censored if censored is not None and censored.any() else None

    def _split(self, held_out: float, split: Split, folds: int | None) -> None:
        if not isinstance(split, str) or split not in ("latest", "random"):
            raise unknown("split", split, ("latest", "random"))
        n, self.overlap = len(self.lengths), audit.overlap_of(self)
        line = n - max(math.ceil(_checked(held_out) * n), _FEWEST)
        if self.overlap > 1 and split == "random":
            raise StopEnvError("These episodes are windows that overlap, so hold out the latest.")
        if line - self.overlap + 1 < _FEWEST:
            raise StopEnvError(
                f"{self.traits.name} has {n:,} episode{'s' * (n > 1)}, too few to train on some "
                "and score on others. To cut one long series into episodes, give window=DATES."
            )
        order = np.random.default_rng(0).permutation(n) if split == "random" else np.arange(n)
        trained, scored = np.sort(order[: line - self.overlap + 1]), np.sort(order[line:])
        which = "the latest" if split == "latest" else "picked at random"
        self._hold_out(trained, scored, folds, "episodes", which)
        self.warnings += audit.repeated_episodes(self._as_given) or audit.shared_stretches(
            self._as_given
        )

    def _hold_out(
        self, trained: Array, scored: Array, folds: int | None, kind: str, which: str
    ) -> None:
        """Split the episodes, and say so. With `folds`, this split serves only the warnings."""
        self.trained, self.scored, self.taught = trained, scored, trained
        self.warnings, every = (
            audit.telling_columns(self, self.column_names()),
            np.arange(len(self.lengths)),
        )
        note = f"Trained on {len(trained):,} {kind}, and scored on {len(scored):,} others, {which}."
        self.notes, given, parts = [], copy.copy(self), list[Recorded]()
        if folds is not None:
            count = limits.whole("folds", folds, 2, min(len(every), _MOST_FOLDS))
            for block in np.array_split(every, count):
                apart = (every <= block[0] - self.overlap) | (every >= block[-1] + self.overlap)
                if apart.sum() < _FEWEST:
                    raise StopEnvError(f"{len(every):,} {kind} are too few for {count} folds.")
                parts.append(given.parted(every[apart], block))
            trained = scored = every
            note = (
                f"Each of {count} blocks of the {len(every):,} {kind} was scored by a policy "
                "that learned from the others, as were the yardsticks. The rules that are shown, "
                "and the policy that is returned, have learned from all."
            )
        vars(self).update(vars(given.parted(trained, scored)), folds=parts, _as_given=given)
        self.notes = [note + f" {_APART}" * (self.overlap > 1)]
        if self.censored is not None:
            self.notes.append(f"{self.censored.sum():,} episodes are censored. {_ASSUMED}")


def reader_of(table: Any, params: dict[str, Any]) -> Callable[..., Recorded]:
    """What makes the problem from `params`: with a `window`, the table is one series."""
    reader = partial(Recorded.from_series if "window" in params else Recorded.from_table, table)
    vars(reader)["__name__"] = _name_of(table)
    return reader


def _checked(held_out: Any) -> float:
    from stopenv.plugins.parameters import Share, validated

    return float(validated("held_out", Share, held_out))


def _flag(name: str, given: Any) -> bool:
    from stopenv.plugins.parameters import validated

    return bool(validated(name, bool, given))


def _name_of(table: Any) -> str:
    return Path(table).name if isinstance(table, str | PathLike) else "Recorded"
