"""`Recorded`: a stopping problem from episodes that have already happened."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from stopenv.errors import StopEnvError, unknown
from stopenv.problems.log import Replayed
from stopenv.problems.problem import Traits
from stopenv.records import arrays, audit
from stopenv.runtime import limits
from stopenv.runtime.states import Array

Split = Literal["latest", "random"]
_FEWEST = 2  # the fewest episodes to train on, and to score on


class Recorded(Replayed):
    """Episodes with `rewards`, shape (episodes, dates), oldest first. Each is the whole payoff of
    stopping on that date. `observed`, shape (episodes, dates, d), is what else was known by then.

    An episode that ends early is a shorter list, or ends in NaN, and must stop at its last reward.
    A share `held_out` of the episodes is kept from all training, to score on.
    """

    def __init__(
        self, rewards: Any, observed: Any = None, *, held_out: float = 0.25, split: Split = "latest"
    ) -> None:
        self._take(*arrays.flattened(rewards, observed), None, "Recorded")
        self._split(held_out, split)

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
    ) -> Self:
        """Episodes from a data frame, or a CSV or Parquet file, with a row per episode and date.

        `columns` are what is observed; by default, all other numbers and categories.
        """
        from stopenv.records.rows import Rows

        roles = {"episode": episode, "date": date, "reward": reward}
        rows = Rows.of(
            table, {r: str(n) for r, n in roles.items()}, (), encoding, decimal, date_format
        )
        rewards, chosen = rows.column(rows.roles["reward"]), rows.choose(columns)
        self, (values, names) = cls.__new__(cls), rows.observed(chosen)
        self._take(rewards, values, rows.lengths, names, _name_of(table))
        self._split(held_out, split)
        begins = np.unique(rows.dates.keys[rows.firsts])
        first = float(begins[0]) if len(begins) == 1 and not rows.dates.is_calendar else None
        self.layout = {**rows.roles, "columns": chosen, "first_date": first, "step": rows.step()}
        self.notes += rows.sheet.notes
        self.warnings += rows.warnings
        if rows.dates.is_calendar and self.overlap == 1:
            self.warnings += audit.shared_shocks(self, rows.dates.keys)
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
    ) -> Self:
        """Windows of `window` rows of one array or table, of which one begins every `step` rows.

        `reward` is a column, or a function of the window so far: of its rows, for an array, or
        else of a dict of its columns.
        """
        from stopenv.records.windows import Series

        window = limits.whole("window", window, 1, limits.HORIZON + 1)
        step, share = limits.whole("step", step, 1, limits.PATHS), _checked(held_out)
        whole = Series.of(series, reward, date, columns, encoding, decimal, date_format)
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
        rewards, firsts = whole.rewards(places, window)
        self._take(
            rewards, whole.values, np.full(len(places), window), whole.names, _name_of(series)
        )
        self.firsts, self.places, self.layout = firsts, places, whole.layout
        self.trained, self.scored = np.split(np.arange(len(places)), [len(before)])
        self.overlap = max(-(-window // step), 2)
        self._describe("latest", "windows")
        self.notes += whole.notes
        self.warnings += whole.warnings + audit.drifting_level(self)
        return self

    def __repr__(self) -> str:
        return (
            f"<Recorded: {len(self.trained):,} episodes to train on and {len(self.scored):,} held "
            f"out, dates 0 to {self.horizon}, {self.values.shape[1]} observed>"
        )

    def _take(
        self, rewards: Array, values: Array, lengths: Array, names: list[str] | None, name: str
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

    def _split(self, held_out: float, split: Split) -> None:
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
        self.trained, self.scored = np.sort(order[: line - self.overlap + 1]), np.sort(order[line:])
        self._describe(split, "episodes")
        self.warnings += audit.repeated_episodes(self) or audit.shared_stretches(self)

    def _describe(self, split: Split, kind: str) -> None:
        names = self.coordinate_names or [f"observed[{i}]" for i in range(self.values.shape[1])]
        self.notes = [
            f"Trained on {len(self.trained):,} {kind}, and scored on {len(self.scored):,} others, "
            + ("the latest." if split == "latest" else "picked at random.")
            + " None shares a row with a training one, and standard errors allow for the overlap."
            * (self.overlap > 1)
        ]
        self.warnings = audit.telling_columns(self, list(names))


def reader_of(table: Any, params: dict[str, Any]) -> Callable[..., Recorded]:
    """What makes the problem from `params`: with a `window`, the table is one series."""
    reader = partial(Recorded.from_series if "window" in params else Recorded.from_table, table)
    vars(reader)["__name__"] = _name_of(table)
    return reader


def _checked(held_out: Any) -> float:
    from stopenv.plugins.parameters import Share, validated

    return float(validated("held_out", Share, held_out))


def _name_of(table: Any) -> str:
    return Path(table).name if isinstance(table, str | PathLike) else "Recorded"
