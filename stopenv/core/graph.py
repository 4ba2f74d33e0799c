"""The decision graph: modes, the actions that are open in each, their rewards, and a discount.

An episode starts in one mode. At each date it takes an action, earns that action's reward, and ends
or goes on in the action's next mode. Action 0 is the default, taken unless another is better.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stopenv.core.prices import Lengths, Prices
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

END, CLOSED = -1, -2  # In place of a next mode: the episode ends, or the action is not open.
FREE = -1  # In place of a row of the rewards: the action pays nothing.
CONTINUE, STOP = 0, 1


class Edges(NamedTuple):
    """The actions of one date. Each array has shape (actions, modes)."""

    targets: Array  # The next mode, `END` or `CLOSED`. The horizon has only the last two.
    rows: Array  # The row of the date's rewards that the action pays, or `FREE`.
    floors: Array  # The action is not worth taking for this reward or less. It may be -inf.

    def above(self, floor: float) -> "Edges":
        """The same edges, with all floors raised to `floor` in modes whose default is open."""
        floors = self.floors.copy()
        np.maximum(floors[1:], floor, out=floors[1:], where=self.targets[CONTINUE] != CLOSED)
        return self._replace(floors=floors)


class Carry(NamedTuple):
    """The running reward and the discount over a span of dates. Each has shape (n,)."""

    running: Array
    discounts: Array

    @classmethod
    def none(cls, n: int) -> "Carry":
        """The carry over no dates, which pays nothing and discounts nothing."""
        return cls(np.zeros(n), np.ones(n))

    def of(self, later: Array) -> Array:
        """The value at the span's start of `later`, shape (..., n), which is a value at its end.

        A value of -inf stays -inf, even where the discount is 0.
        """
        if self.discounts.all():
            return self.running + self.discounts * later
        return self.running + np.where(later == -np.inf, 1.0, self.discounts) * later

    def undone(self, today: Array) -> Array:
        """The inverse of `of`. A discount of 0 is treated as 1."""
        return (today - self.running) / np.where(self.discounts > 0, self.discounts, 1.0)

    def then(self, following: "Carry") -> "Carry":
        """The carry over this span followed by the next one."""
        return Carry(self.of(following.running), self.discounts * following.discounts)


class DecisionGraph(ABC):
    """The decisions of a problem. A subclass gives the edges and the rewards.

    The rewards of a date are a table of shape (rows, n), with -inf on the paths where the actions
    that pay a row are not open. Actions share rows, so many modes need not make the table large.
    The true rewards differ from those that agents expect only if part of a reward is hidden.
    """

    is_one_stop = False  # Whether the only decision is a single stop.
    is_endless = False  # Whether the problem has no horizon, so that `horizon` ends a window.
    prices = Prices()  # The multipliers that have been taken off its rewards and its carry.
    carries = False  # Whether continuing has a running reward or a discount.
    columns = 1  # The number of columns that `shown` adds to an observation.
    start = 0  # The mode at date 0.
    forced = STOP  # The action that is taken for an episode that ends by itself.
    actions: Sequence[str] = ()  # The actions' names. With none, agents only say whether to stop.
    layout = "[date, reward of stopping now, *observed]"  # An observation, as messages give it.
    rows = 1  # Roughly how many rows a date's rewards have, for planning time and memory.

    def __init__(self, horizon: int, modes: int) -> None:
        self.horizon, self.modes = horizon, modes
        self.decisions = horizon + 1  # An agent is asked on the dates before this one.
        self.choosing_modes = modes  # So many modes offer a choice, and they come first.
        self.most_uses = horizon + 1  # The most actions other than the default in one episode.

    @abstractmethod
    def edges(self, t: int) -> Edges:
        """The actions at date `t`."""

    def date_of(self, t: int) -> int:
        """The date whose edges and fitted rule are used at date `t`.

        That is `t` itself, unless the problem has no horizon. Then all late dates use the middle of
        the window, which is far from the effects of both its ends.
        """
        return min(t, self.horizon // 2) if self.is_endless else t

    def usual_modes(self, t: int) -> Array:
        """The modes in which an episode may have a choice at date `t`. A fit favours those."""
        return np.arange(self.choosing_modes)

    @abstractmethod
    def rewards(self, t: int, state: State) -> Array:
        """What the actions truly pay at date `t`, in the money of that date, shape (rows, n)."""

    @abstractmethod
    def known_rewards(self, t: int, state: State) -> tuple[Array, Array]:
        """The reward that an observation shows, shape (n,), and `rewards` as agents expect them."""

    @abstractmethod
    def rewards_in(self, t: int, observations: Array) -> Array:
        """The same expected rewards from observations alone, shape (rows, n)."""

    def open_in(self, t: int, observations: Array) -> Array | None:
        """Which rows of the rewards are open as far as observations tell, or None if all are."""
        return None

    def carry(self, t: int, state: State) -> Carry:
        """The carry from date `t` to the next. A graph that overrides this sets `carries`."""
        return Carry.none(states.count(state))

    def lengths(self, t: int, state: State) -> Lengths:
        """What date `t` adds to the length of a renewal's cycle, before any discount to date 0."""
        raise NotImplementedError

    def accrued(self, walk: Iterable[tuple[int, State]]) -> Iterator[tuple[int, State, Carry]]:
        """Each date and state of a `walk`, with the carry since its first date."""
        past: Carry | None = None
        for t, state in walk:
            past = past or Carry.none(states.count(state))
            yield t, state, past
            if self.carries and t < self.horizon:
                past = past.then(self.carry(t, state))

    def totals(
        self, walk: Iterable[tuple[int, State]], amounts: Callable[[int, State], Array]
    ) -> Iterator[Array]:
        """Each date's `amounts` along a `walk`, plus the running rewards before it, discounted."""
        if not self.carries:
            return (amounts(t, state) for t, state in walk)
        return (past.of(amounts(t, state)) for t, state, past in self.accrued(walk))

    def floor_for(self, last_rewards: Array) -> float:
        """A reward too small to stop for, given the training paths' rewards at the horizon."""
        return -np.inf

    def table_to_show(self, t: int, state: State) -> Array | None:
        """The date's `rewards` if `shown` needs them, and else None."""
        return None

    def shown(
        self,
        t: int,
        observations: Array,
        modes: Array,
        rewards: Array | None = None,
        at: Array | None = None,
    ) -> Array:
        """Extend `observations`, shape (n, size), by the `columns` that tell an agent its mode.

        `at` gives each observation's column in the date's `rewards`. By default they match one to
        one.
        """
        return np.column_stack([observations, modes])

    def amounts_in(self, observations: Array) -> Array:
        """The reward in each observation, shape (n,), which is a regression's first input."""
        return observations[:, 1]

    def modes_in(self, observations: Array) -> Array:
        """The mode in each observation, shape (n,), or `END` if the episode can do no more."""
        return observations[:, -1].astype(int)

    def overruled(
        self, t: int, observations: Array, wanted: Array, is_open: Array | None = None
    ) -> Array:
        """Each `wanted` action if it is open, and else the first action that is, shape (n,).

        `is_open`, shape (rows, n), says which rows of the rewards are open on each path.
        """
        opened = self.opened(t, observations, is_open)
        return np.where(opened[wanted, np.arange(len(wanted))], wanted, opened.argmax(axis=0))

    def opened(self, t: int, observations: Array, is_open: Array | None = None) -> Array:
        """Which actions are open on each path, shape (actions, n)."""
        edges, modes = self.edges(t), self.modes_in(observations)
        opened: Array = (edges.targets[:, modes] != CLOSED) & (modes != END)
        if is_open is not None:
            rows = edges.rows[:, modes]
            opened &= (rows == FREE) | is_open[rows, np.arange(len(modes))]
        return opened

    def name_of(self, mode: int) -> int | str:
        """What a table calls this mode."""
        return mode

    def label(self, mode: int) -> str:
        """What a chart calls this mode, or nothing if there is no other."""
        return f"mode {mode}"

    def notes(self, best_reward: float) -> list[str]:
        """What a reader should know, given the best reward that any usual path offered."""
        return []
