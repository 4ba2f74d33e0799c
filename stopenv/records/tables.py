"""A table of episodes as a policy takes it: the rewards, the ages, and what is observed.

Training and `decide` both read it here, so that a row means the same to both.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.records.amounts import KINDS, Amounts, Paid, carried_forward, require_a_reward
from stopenv.records.observed import choose_columns, observed_values, starting_fills
from stopenv.records.rows import Rows
from stopenv.runtime.states import Array

_EVEN = 1.12  # the most by which steps may differ and count as equal, as the months do
AGE = "age in the log"  # the name of the column that uneven dates add
_SEEN_NOTE = (
    "The policy sees each row's reward before it decides. If that is known only after the stop, "
    "set reward_is_seen=False."
)


@dataclass
class Table:
    """A table's rows with their rewards. `read` makes one for training, `running` for `decide`."""

    rows: Rows
    amounts: Amounts
    paid: Paid
    censored: Array | None = None  # for each episode
    layout: dict[str, Any] = field(default_factory=dict)  # how it was read; a policy keeps this

    @classmethod
    def read(
        cls, table: Any, roles: dict[str, Any], given: Sequence[Any], spelling: Sequence[Any]
    ) -> "Table":
        """Episodes to learn from.

        `given` has an amount or None for each of `KINDS`. `spelling` has the last four arguments
        of `Rows.of`, from `encoding` to `header`.
        """
        amounts = Amounts.of(*given)
        if amounts and roles["reward"] is not None and str(roles["reward"]) != "reward":
            raise StopEnvError(f"Give either reward or {next(iter(amounts.given))}, not both.")
        if not amounts and roles["reward"] is None:
            raise StopEnvError(
                f"reward must name a column, unless you give one of {', '.join(KINDS)}."
            )
        if roles["episode"] is None:
            raise StopEnvError(
                "episode must name a column. For one long series, use Recorded.from_series."
            )
        named = {role: str(name) for role, name in roles.items() if name is not None}
        label = None
        if "=" in named.get("censored", ""):
            named["censored"], label = named["censored"].split("=", 1)
        rows = Rows.of(table, named | ({"reward": None} if amounts else {}), (), *spelling)
        if "reward" in rows.roles:
            require_a_reward(rows)
        censored = None
        if "censored" in rows.roles:  # it may stand on every row of an episode, or on the last
            censored = rows.flags(rows.roles["censored"], label)[rows.firsts + rows.lengths - 1]
        has_failed = np.ones(len(rows.lengths), bool) if censored is None else ~censored
        layout = {} if spelling[-1] else {"header": False}
        return cls(rows, amounts, _paid(rows, amounts, has_failed), censored, layout)

    @classmethod
    def running(
        cls,
        table: Any,
        roles: dict[str, Any],
        optional: Sequence[str],
        spelling: Sequence[Any],
        layout: dict[str, Any],
        is_hidden: bool,
    ) -> "Table":
        """Episodes that have not ended, for a policy whose own table had this `layout`."""
        kept = {} if is_hidden else layout.get("amounts", {})
        amounts = Amounts.of(*(kept.get(kind) for kind in KINDS[:2]), None)
        needs_column = not is_hidden and "amounts" not in layout
        rows = Rows.of(
            table, roles | ({} if needs_column else {"reward": None}), optional, *spelling
        )
        return cls(rows, amounts, _paid(rows, amounts, np.zeros(len(rows.lengths), bool)))

    def observed(
        self, columns: Sequence[str] | None, reward_is_seen: bool
    ) -> tuple[Array, list[str]]:
        """The observed values, shape (rows, d), and their names. This also fills in `layout`."""
        rows, given = self.rows, self.amounts.given
        secret = ["failure_reward"] if reward_is_seen else KINDS
        hidden = [rows.sheet.find(given[k], k) for k in secret if isinstance(given.get(k), str)]
        chosen = choose_columns(rows, columns)
        if name := next((name for name in chosen if name == rows.roles.get("censored")), None):
            raise StopEnvError(
                f"No agent may see {name!r}, which says how an episode will end. "
                "Leave it out of columns."
            )
        if not reward_is_seen and rows.roles.get("reward") in chosen:
            raise StopEnvError(
                f"With reward_is_seen=False, agents may not see {rows.roles['reward']!r}. "
                "Leave it out of columns."
            )
        chosen = {
            name: own for name, own in chosen.items() if columns is not None or name not in hidden
        }
        begins = np.unique(rows.dates.keys[rows.firsts])
        first = float(begins[0]) if len(begins) == 1 and not rows.dates.is_calendar else None
        self.layout |= {role: name for role, name in rows.roles.items() if role != "censored"}
        self.layout |= {"columns": chosen, "first_date": first, "step": rows.step()}
        self.layout |= {"fills": starting_fills(rows, chosen)} | (
            {"amounts": given} if given else {}
        )
        if (ages := rows.ages()) is not None and len(steps := np.diff(ages)[rows.steps()[0]]):
            self.layout |= {"shows_age": True} if steps.max() > _EVEN * steps.min() else {}
        return self.observed_as(self.layout)

    def observed_as(self, layout: dict[str, Any]) -> tuple[Array, list[str]]:
        """The observed values and their names, read as a table with this `layout` was."""
        rows = self.rows
        chosen = layout["columns"] if layout else choose_columns(rows, None)
        values, names = observed_values(rows, chosen, layout.get("fills"))
        if not layout.get("shows_age"):
            return values, names
        if (ages := rows.ages()) is None:
            raise StopEnvError(
                f"The policy needs each episode's age, but the dates of {rows.sheet.source} do not "
                "tell the time between rows. Give numbers, or dates such as 2024-01-31."
            )
        return np.column_stack([values, ages]), [*names, AGE]

    @property
    def shows_age(self) -> bool:
        return "shows_age" in self.layout

    @property
    def origin(self) -> float:
        """The date at which all episodes begin, if it is one number, and otherwise 0."""
        return float(self.layout["first_date"] or 0) * (self.rows.ages() is not None)

    @property
    def unit(self) -> str:
        """The label for ages in results."""
        if self.rows.ages() is None:
            return "row"
        if self.layout["first_date"] is not None:
            name = self.rows.roles["date"]
            return "date" if name.isdigit() else name
        return "age in days" if self.rows.dates.is_calendar else "age"

    def names(self) -> list[Any]:
        """The name of each episode."""
        rows = self.rows
        return list(
            rows.sheet.columns[rows.roles["episode"]].take(rows.order[rows.firsts]).to_pylist()
        )

    def unobserved(self) -> dict[str, Array]:
        """The columns of numbers that agents do not observe. A measure may name any of them."""
        rows, found = self.rows, {}
        for name in rows.sheet.columns.keys() - self.layout["columns"].keys():
            if name != rows.roles["episode"] and rows.numbers.share(name) == 1:
                with suppress(StopEnvError):  # a bad value in an unused column is no error
                    found[name] = rows.amounts(name)
        return found

    def notes(self, reward_is_seen: bool) -> list[str]:
        notes = [_SEEN_NOTE] * (reward_is_seen and "reward" in self.rows.roles)
        notes += [
            "The dates are uneven, so the policy is also shown each row's age."
        ] * self.shows_age
        for kind, amount in self.amounts.given.items():
            if not isinstance(amount, str) and (name := f"{amount:g}") in self.layout["columns"]:
                notes.append(
                    f"{kind} is the number {name}. For the column of that name, give it as text: "
                    f"""--set '{kind}="{name}"'."""
                )
        if "failure_reward" in self.amounts.given and self.censored is None:
            notes.append(
                f"All {len(self.rows.lengths):,} episodes count as failures at their last row. If "
                "some were still running, mark them with `censored`."
            )
        if self.paid.open_rows is not None:
            notes.append(
                f"{np.sum(~self.paid.open_rows):,} rows have no reward, and allow no stop."
            )
        return notes


def _paid(rows: Rows, amounts: Amounts, has_failed: Array) -> Paid:
    if "reward" in rows.roles:
        return carried_forward(rows, rows.amounts(rows.roles["reward"]))
    return amounts.paid(rows, has_failed)
