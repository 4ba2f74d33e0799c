"""`Recorded`: a stopping problem from episodes that have already happened."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from stopenv.errors import StopEnvError, unknown
from stopenv.problems import log as _  # noqa: F401 (registers the adapter)
from stopenv.problems.problem import Traits
from stopenv.problems.replayed import Replayed, column_names, resplit
from stopenv.records import arrays, audit
from stopenv.records.lifetimes import latest_are_too_young
from stopenv.runtime import limits
from stopenv.runtime.states import Array

Split = Literal["latest", "random"]
_FEWEST = 2  # the fewest episodes to train on, and to score on
_MOST_FOLDS = 20  # each takes a training of its own
_OVERLAP_NOTE = (
    "No scored window shares a row with a training one, and standard errors allow for the overlap."
)
_CENSORING_NOTE = (
    "They count through Kaplan-Meier weights, which assume that the age at which an episode left "
    "the log says nothing about its future."
)


class Recorded(Replayed):
    """A stopping problem made from recorded episodes, with no simulator.

    Give arrays to this constructor, a table of episodes to `from_table`, or one long series to
    `from_series`. Then pass the result to `solve`, `compare`, `evaluate` or `check`. Agents learn
    from some of the episodes and are scored on the others. The upper bound is hindsight: the mean
    of each scored episode's best reward.

    Parameters
    ----------
    rewards : array_like
        The whole payoff of stopping each episode on each date, shape (episodes, dates), with the
        oldest episode first. An episode that ends early is a shorter list, or ends in NaN, and
        must stop at its last reward. An episode may have up to 20,001 dates.
    observed : array_like, optional
        Whatever else was known on each date, shape (episodes, dates, d) or (episodes, dates). It
        must be finite wherever there is a reward.
    held_out : float, default 0.25
        The share of the episodes that is kept out of training and used for scoring, strictly
        between 0 and 1. At least two episodes are held out.
    split : {"latest", "random"}, default "latest"
        Which episodes are held out. The random choice is the same in every run. It is refused if
        the episodes are overlapping windows of one series.
    reward_is_seen : bool, default True
        Whether a date's reward is known before the decision. If it is False, agents are shown a
        forecast of the reward in its place.
    censored : array_like of bool, optional
        Whether each episode was still running at its last reward, shape (episodes,). By default,
        none was.
    folds : int, optional
        The number of blocks for cross-validation, from 2 to 20. Every episode is then scored, by
        a policy that learned from the other blocks, and the policy that is returned has learned
        from all. `held_out` and `split` then affect only the warnings.

    Attributes
    ----------
    horizon : int
        The last date of the longest episode. Dates count an episode's rows from 0.
    coordinate_names : list of str or None
        The names of the observed columns, or None if the data were arrays.
    reward_is_seen : bool
        Whether agents are shown each date's reward.

    Methods
    -------
    from_table(table, episode, date, reward, columns, ...)
        Make the problem from a table with a row for each episode and date.
    from_series(series, window, reward, date, columns, ...)
        Make the problem from windows of one long series.

    Raises
    ------
    StopEnvError
        If the shapes do not match, a value inside an episode is not finite, an argument is out of
        range, or there are too few episodes to train on two and score on two others.

    Notes
    -----
    Members that are not listed here are internal.

    An observation is `[date, reward, *observed]`, so a policy that learned from a log also plays a
    simulator that shows the same numbers. Agents that look ahead cannot be used, since a recorded
    episode has only one future.

    Censored episodes are scored with Kaplan-Meier weights. This assumes that censoring says
    nothing about an episode's future, which is false if a unit was taken out because it looked
    worn. A log with censored episodes allows only one stop.

    The data are checked for what would make a policy look too good, such as a column that gives
    the future away, or held-out episodes that repeat training ones. `check` lists the findings,
    and `solve` issues each as a `StopEnvWarning`. Only a nearly perfect leak is found.

    Examples
    --------
    Each of 400 houses got ten offers. The last 100 houses are held out for scoring.

    >>> offers = np.random.default_rng(0).random((400, 10))
    >>> record = stopenv.Recorded(offers)
    >>> record
    <Recorded: 300 episodes to train on and 100 held out, dates 0 to 9, 0 observed>
    >>> solution = stopenv.solve(record, effort="low")
    >>> bool(solution.score.fixed_date.value.mean < solution.lower.mean < solution.upper.mean)
    True
    """

    _as_given: Replayed  # the log before folds and completed episodes are added, for the audit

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
        _check_options(held_out, split, folds, reward_is_seen)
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
        """Make the problem from a table with a row for each episode and date.

        The rows may come in any order. Episodes are ordered by their first date, and then by name.
        Names of columns are matched whatever their letter case and spacing.

        Parameters
        ----------
        table : DataFrame, dict, str or path
            A pandas or polars frame, a dict of columns, or the path of a CSV, other delimited
            text, Parquet or `.xlsx` file. The limits are 500 MB and 60 million cells.
        episode : str, default "episode"
            The column that names each row's episode, such as a machine's serial number.
        date : str, default "date"
            The column that orders an episode's rows. It holds numbers, calendar dates, or labels
            such as `week 3`. If its steps differ by more than 12%, agents are also shown the time
            since the episode's first row.
        reward : str, default "reward"
            The column with the whole payoff of stopping at each row. A blank cell means that the
            row allows no stop. Leave this out if you give `running_reward`, `stopping_reward` or
            `failure_reward`.
        columns : sequence of str, optional
            The columns that agents observe. By default, they are all the other columns that hold
            numbers or at most 50 distinct labels. A label becomes a column of 0 and 1. A blank
            cell takes the latest reading of its episode.
        held_out : float, default 0.25
            The share of the episodes that is kept out of training and used for scoring, strictly
            between 0 and 1.
        split : {"latest", "random"}, default "latest"
            Which episodes are held out. The random choice is the same in every run. It is also
            made if the latest episodes are censored at much younger ages than the others reach.
        encoding : str, optional
            The encoding of a text file, such as `"cp1251"`. By default, UTF-8, UTF-16 and UTF-32
            are recognised, and anything else is read as Western European.
        decimal : {".", ","}, optional
            The decimal mark of numbers that are written as text. By default, it is inferred.
        date_format : str, optional
            The `strptime` format of dates that are written as text, such as `"%d/%m/%Y"`. By
            default, it is inferred.
        reward_is_seen : bool, default True
            Whether a row's reward is known before the decision. If it is False, agents are shown
            a forecast of the reward in its place.
        censored : str, optional
            The column that is true at the last row of each episode that was still running there.
            It holds true and false, yes and no, or 1 and 0, and a blank is false. For a column of
            labels, write `"Status=In service"`. No agent sees it.
        running_reward : float or str, optional
            A number or a column: what is paid for each unit of the date until the stop, or for
            each day if the dates are calendar dates. A row's amount holds until the next row. A
            cost is a negative amount.
        stopping_reward : float or str, optional
            A number or a column: what is paid at the stop, on top of the running rewards so far.
        failure_reward : float or str, optional
            A number or a column: what is paid in place of `stopping_reward` at the last row of an
            episode that is not censored. Agents see its column only if `columns` names it.
        header : bool, default True
            Whether the table has a row of column names. If not, the columns are called `"1"`,
            `"2"` and so on.
        folds : int, optional
            The number of blocks for cross-validation, from 2 to 20. Every episode is then scored,
            by a policy that learned from the other blocks.

        Returns
        -------
        Recorded
            The problem. Its dates count each episode's rows from 0.

        Raises
        ------
        StopEnvError
            If the table cannot be read, lacks a named column or has too few episodes, or if an
            argument is out of range. For a missing date or episode, a repeated date or an
            unreadable value, the message gives the row and the column.

        Examples
        --------
        A pump earns 1 a week. It fails at a cost of 20 once its wear reaches 1.

        >>> rng, log = np.random.default_rng(0), {"pump": [], "week": [], "wear": []}
        >>> for pump in range(40):
        ...     wear = rng.gamma(2, 0.04, size=40).cumsum()
        ...     weeks = int(np.argmax(wear >= 1)) + 1
        ...     log["pump"] += [pump] * weeks
        ...     log["week"] += range(weeks)
        ...     log["wear"] += list(wear[:weeks])
        >>> record = stopenv.Recorded.from_table(
        ...     log, episode="pump", date="week", running_reward=1, failure_reward=-20
        ... )
        >>> record
        <Recorded: 30 episodes to train on and 10 held out, dates 0 to ..., 1 observed>
        >>> record.coordinate_names
        ['wear']
        """
        from stopenv.records.tables import Table

        _check_options(held_out, split, folds, reward_is_seen)
        amounts = running_reward, stopping_reward, failure_reward
        roles = {"episode": episode, "date": date, "reward": reward, "censored": censored}
        spelling = encoding, decimal, date_format, header
        self, read = cls.__new__(cls), Table.read(table, roles, amounts, spelling)
        values, names = read.observed(columns, bool(reward_is_seen))
        rows = read.rows
        self._take(read.paid.rewards, values, rows.lengths, names, _name_of(table), reward_is_seen)
        self.open_rows, self.ages, self.shows_age = read.paid.open_rows, rows.ages(), read.shows_age
        self.origin, self.unit, self.names = read.origin, read.unit, read.names()
        self.layout, self.unobserved = read.layout, read.unobserved()
        self._censor(read.censored)
        self._split(held_out, split, folds)
        self.notes += [*read.notes(reward_is_seen), *rows.sheet.notes]
        self.warnings += [*rows.warnings, *read.amounts.warnings()]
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
        """Make the problem from windows of one long series, such as daily prices.

        Each window is an episode. The latest rows are held out for scoring, and no window has rows
        on both sides of that line. Standard errors allow for the overlap of the windows.

        Parameters
        ----------
        series : array_like, Series, DataFrame, dict, str or path
            An array of finite numbers, shape (rows,) or (rows, d), with the oldest row first; a
            pandas Series; or any table that `from_table` takes, with a row for each date.
        window : int
            The number of rows in an episode, from 1 to 20,001. The training rows and the held-out
            rows must each be enough for two windows end to end.
        reward : str or callable, optional
            The column with the payoff of stopping at each row, or a function that returns that
            payoff as one finite number. The function gets the window's rows so far: an array if
            `series` is an array or a pandas Series, and otherwise a dict of the columns of
            numbers. It may be given as `"file.py:function"`, and is called at most 20 million
            times. By default, the reward is the column `reward`, or else the only column of
            numbers. An array of shape (rows, d) needs a function.
        date : str, optional
            The column of a table that orders its rows. By default, it is the column `date`, or
            else the only column of calendar dates. With neither, the first row is the oldest.
        columns : sequence of str, optional
            The columns of a table that agents observe. By default, they are all the other columns
            that hold numbers or at most 50 distinct labels. All columns of an array are observed.
        step : int, default 1
            The number of rows from the start of one window to the start of the next, 1 or more.
        held_out : float, default 0.25
            The share of the rows that is kept out of training and used for scoring, strictly
            between 0 and 1.
        encoding : str, optional
            The encoding of a text file, as in `from_table`.
        decimal : {".", ","}, optional
            The decimal mark of numbers that are written as text. By default, it is inferred.
        date_format : str, optional
            The `strptime` format of dates that are written as text. By default, it is inferred.
        reward_is_seen : bool, default True
            Whether a row's reward is known before the decision. If it is False, agents are shown
            a forecast of the reward in its place.
        header : bool, default True
            Whether the table has a row of column names. If not, the columns are called `"1"`,
            `"2"` and so on.
        folds : int, optional
            The number of blocks for cross-validation, from 2 to 20. Every window is then scored,
            by a policy that learned from the windows that share no row with its block.

        Returns
        -------
        Recorded
            The problem, whose dates run from 0 to `window - 1`.

        Raises
        ------
        StopEnvError
            If the series cannot be read or is too short, an argument is out of range, or the
            reward function returns anything but one finite number.

        Examples
        --------
        Sell within five days, and earn the change in price since the first of them.

        >>> prices = 100 + np.random.default_rng(0).normal(size=400).cumsum()
        >>> stopenv.Recorded.from_series(prices, 5, lambda rows: rows[-1] - rows[0])
        <Recorded: 296 episodes to train on and 96 held out, dates 0 to 4, 1 observed>
        """
        from stopenv.records.windows import Series

        window = limits.whole("window", window, 1, limits.HORIZON + 1)
        step = limits.whole("step", step, 1, limits.PATHS)
        _check_options(held_out, "latest", folds, reward_is_seen)
        whole = Series.of(series, reward, date, columns, encoding, decimal, date_format, header)
        n = len(whole.values)
        line = n - math.ceil(float(held_out) * n)
        before, after = (
            np.arange(*ends, step) for ends in ((0, line - window + 1), (line, n - window + 1))
        )
        if min(len(before), len(after)) < _FEWEST or min(line, n - line) < 2 * window:
            raise StopEnvError(
                f"{n:,} rows are too few for windows of {window:,} with step={step:,}. The "
                f"{line:,} training rows and the {n - line:,} held-out rows must each hold two "
                "windows. Use a shorter window or step, another held_out, or a longer series."
            )
        self, places = cls.__new__(cls), np.append(before, after)
        places = places if folds is None else np.arange(0, n - window + 1, step)
        rewards, firsts = whole.rewards(places, window)
        lengths, is_open = np.full(len(places), window), ~np.isnan(rewards)
        if not is_open.all():  # A blank reward shows the last one before it, or else the first.
            rewards = rewards[np.flatnonzero(is_open)[(np.cumsum(is_open) - 1).clip(0)]]
        self._take(rewards, whole.values, lengths, whole.names, _name_of(series), reward_is_seen)
        self.firsts, self.places, self.layout = firsts, places, whole.layout
        self.open_rows = None if is_open.all() else is_open
        self.overlap = max(-(-window // step), 2)
        trained, scored = np.split(np.arange(len(places)), [len(before)])
        self._hold_out(trained, scored, folds, "windows", "that came later")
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
                f"{limits.HORIZON + 1:,}. Keep fewer rows of it, or cut it into windows with "
                "Recorded.from_series."
            )
        if (np.abs(rewards) > limits.AMOUNT).any():
            raise limits.too_large(f"Some rewards of {name}")
        super().__init__(rewards, values, lengths)
        self.coordinate_names, self.reward_is_seen = names, bool(reward_is_seen)
        self.traits = Traits(name=name, one_at_a_time=True)

    def _censor(self, censored: Array | None) -> None:
        self.censored = censored if censored is not None and censored.any() else None

    def _split(self, held_out: float, split: Split, folds: int | None) -> None:
        n, self.overlap = len(self.lengths), audit.overlap_of(self)
        line = n - max(math.ceil(float(held_out) * n), _FEWEST)
        if self.overlap > 1 and split == "random":
            raise StopEnvError(
                "These episodes are overlapping windows of one series, so a random split would "
                "score a policy on rows that it learned from. Use split='latest'."
            )
        if line - self.overlap + 1 < _FEWEST:
            raise StopEnvError(
                f"{self.traits.name} has {n:,} episode{'s' * (n > 1)}, too few to train on some "
                f"and score on others with held_out={held_out}. To cut one long series into "
                "episodes, use Recorded.from_series, or --set window=ROWS on the command line."
            )
        is_moved = split == "latest" and self.overlap == 1 and latest_are_too_young(self, line)
        split = "random" if is_moved else split
        order = np.random.default_rng(0).permutation(n) if split == "random" else np.arange(n)
        trained, scored = np.sort(order[: line - self.overlap + 1]), np.sort(order[line:])
        which = "that came later" if split == "latest" else "picked at random"
        which += ", since the latest are too young to show how episodes end" * is_moved
        self._hold_out(trained, scored, folds, "episodes", which)
        self.warnings += audit.repeated_episodes(self._as_given) or audit.shared_stretches(
            self._as_given
        )

    def _hold_out(
        self, trained: Array, scored: Array, folds: int | None, kind: str, which: str
    ) -> None:
        """Audit this split and adopt it. With `folds`, every episode is trained on and scored."""
        self.trained, self.scored, self.training_set = trained, scored, trained
        self.warnings = audit.telling_columns(self, column_names(self))
        given, parts = copy.copy(self), list[Recorded]()
        note = f"Trained on {len(trained):,} {kind}, and scored on {len(scored):,} others {which}."
        if folds is not None:
            trained = scored = np.arange(len(self.lengths))
            parts = [resplit(given, *pair) for pair in self._fold_splits(int(folds), kind)]
            note = (
                f"The {len(scored):,} {kind} were cut into {folds} blocks, and each block was "
                "scored by a policy and simple rules that learned from the others. The rules that "
                "are shown, and the policy that is returned, have learned from all."
            )
        vars(self).update(vars(resplit(given, trained, scored)), folds=parts, _as_given=given)
        self.notes = [note + f" {_OVERLAP_NOTE}" * (self.overlap > 1)]
        if self.censored is not None:
            self.notes.append(f"{self.censored.sum():,} episodes are censored. {_CENSORING_NOTE}")

    def _fold_splits(self, folds: int, kind: str) -> Iterator[tuple[Array, Array]]:
        """For each block of episodes, those that share no row with it, and the block itself."""
        every = np.arange(len(self.lengths))
        for block in np.array_split(every, limits.whole("folds", folds, 2, len(every))):
            apart = (every <= block[0] - self.overlap) | (every >= block[-1] + self.overlap)
            if apart.sum() < _FEWEST:
                raise StopEnvError(
                    f"{len(every):,} {kind} are too few for folds={folds}: a block would leave "
                    f"fewer than {_FEWEST} to train on. Leave folds out, or give more data."
                )
            yield every[apart], block


def reader_of(table: Any, params: dict[str, Any]) -> Callable[..., Recorded]:
    """The constructor that `params` call for, bound to `table`. A `window` means one series."""
    reader = partial(Recorded.from_series if "window" in params else Recorded.from_table, table)
    vars(reader)["__name__"] = _name_of(table)
    return reader


def _check_options(held_out: Any, split: Any, folds: Any, reward_is_seen: Any) -> None:
    """Refuse bad options before the data are read, which can take a long time."""
    from stopenv.plugins.parameters import Share, validated

    validated("held_out", Share, held_out)
    validated("reward_is_seen", bool, reward_is_seen)
    if not isinstance(split, str) or split not in ("latest", "random"):
        raise unknown("split", split, ("latest", "random"))
    if folds is not None:
        limits.whole("folds", folds, 2, _MOST_FOLDS)


def _name_of(table: Any) -> str:
    return Path(table).name if isinstance(table, str | PathLike) else "Recorded"
