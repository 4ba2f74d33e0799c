"""The decision graph: modes, the actions that are open in each, their rewards, and a discount.

An episode starts in mode 0. At each date it takes an action, earns that action's reward, and moves
to the action's next mode or ends. Action 0 is the default, which is taken unless another is better.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from stopenv.runtime.states import Array, State

END, CLOSED = -1, -2  # in place of a next mode: the episode ends, or the action is not open
FREE = -1  # in place of a row of the rewards: the action pays nothing
CONTINUE, STOP = 0, 1


class Edges(NamedTuple):
    """The actions of one date. Each array has shape (actions, modes)."""

    targets: Array  # the next mode, `END` or `CLOSED`; at the horizon, only the last two
    rows: Array  # the row of the date's rewards that the action pays, or `FREE`
    floors: Array  # the action is not worth taking for this reward or less; else -inf

    def above(self, floor: float) -> "Edges":
        """The same edges, with no action preferred to an open default for `floor` or less."""
        floors = self.floors.copy()
        np.maximum(floors[1:], floor, out=floors[1:], where=self.targets[CONTINUE] != CLOSED)
        return self._replace(floors=floors)


class DecisionGraph(ABC):
    """A subclass gives the edges, and the rewards: as they are paid, and as agents know them.

    The rewards of a date are a table of shape (rows, n), with -inf on the paths where the actions
    that pay a row are not open. Actions share rows, so many modes need not make the table large.
    """

    is_one_stop = False  # whether the paper's series applies
    columns = 1  # that `shown` adds to an observation

    def __init__(self, horizon: int, modes: int) -> None:
        self.horizon, self.modes = horizon, modes
        self.decisions = horizon + 1  # an agent is asked on the dates before this one
        self.choosing_modes = modes  # the modes in which there is a choice come first
        self.most_uses = horizon + 1  # of actions other than the default, in one episode

    @abstractmethod
    def edges(self, t: int) -> Edges:
        """The actions at date `t`."""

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

    def discounts(self, t: int, state: State) -> Array | None:
        """What a unit at date `t + 1` is worth at date `t`, shape (n,), or None if it is 1."""
        return None

    def floor_for(self, last_rewards: Array) -> float:
        """A reward too small to act on, given those that training paths show at the horizon."""
        return -np.inf

    def shown(self, observations: Array, modes: Array) -> Array:
        """`observations`, shape (n, size), with the `columns` that tell an agent its mode."""
        return np.column_stack([observations, modes])

    def modes_in(self, observations: Array) -> Array:
        """The inverse of `shown`, shape (n,). An episode that can do nothing more is in `END`."""
        return observations[:, -1].astype(int)

    def overruled(
        self, t: int, observations: Array, wanted: Array, is_open: Array | None = None
    ) -> Array:
        """Each `wanted` action if it is open, and else the first action that is, shape (n,).

        `is_open`, shape (rows, n), says which rows of the rewards are open on each path.
        """
        edges, modes = self.edges(t), self.modes_in(observations)
        opened = (edges.targets[:, modes] != CLOSED) & (modes != END)
        paths = np.arange(len(wanted))
        if is_open is not None:
            rows = edges.rows[:, modes]
            opened &= (rows == FREE) | is_open[rows, paths]
        return np.where(opened[wanted, paths], wanted, opened.argmax(axis=0))

    def label(self, mode: int) -> str:
        """What a chart calls this mode, or nothing if there is no other."""
        return f"mode {mode}"

    def notes(self, best_reward: float) -> list[str]:
        """What a reader should know, given the best reward that any usual path offered."""
        return []
