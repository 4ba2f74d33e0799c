"""An agent at play on a batch of episodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.problems.rights import Rights
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

if TYPE_CHECKING:
    from stopenv.sight.view import View

# One batch of episodes in play. It gets the date, the numbers of the paths that have not stopped,
# and their observations and, if it needs the history, states. It says which stop: by booleans, or,
# if it chooses among the ways to stop itself, by whole numbers that are `CONTINUE` or a way.
Player: TypeAlias = Callable[[int, Array, Array, State], Array]

CONTINUE = -1


class OwnPlayer(ABC):
    """An agent of the framework's own that keeps something from date to date."""

    chooses = False
    reads_masks = False  # whether its player takes the real env's action masks as the states

    @abstractmethod
    def player(self, n: int) -> Player: ...

    @abstractmethod
    def doubts(self) -> list[str]:
        """Warnings to give once it is scored."""


def checked(given: Any, n: int, name: Callable[[], str]) -> Array:
    """An agent's decisions for `n` episodes, as booleans."""
    decisions = np.asarray(given)
    if decisions.shape != (n,) or (
        decisions.dtype != bool and not np.isin(decisions, (0, 1)).all()
    ):
        raise StopEnvError(
            f"{name()} must give one True or False for each of {n} observations; it gave "
            f"{decisions.dtype} of shape {decisions.shape}."
        )
    return decisions.astype(bool, copy=False)


def asked(
    player: Player, rights: Rights, t: int, rows: Array, shown: Array, state: State, held: Array
) -> Array:
    """Which episodes use a right, once the terms have overruled the player."""
    if t == rights.decisions:
        return np.ones(len(rows), bool)
    return rights.uses(t, held, player(t, rows, rights.shown(shown, held), state))


class Play:
    """A player behind a view. It is handed what the episodes have shown, and nothing else."""

    def __init__(
        self, player: Player, view: "View", n: int, rights: Rights, size: int, chooses: bool
    ) -> None:
        """`size` is that of the observations which the player takes, before any rights."""
        from stopenv.sight.view import Follower

        self._player, self._view, self._follower = player, view, Follower(view, n)
        self.columns = view.columns
        self._rights, self._size, self._chooses = rights, size, chooses

    def ways(
        self, t: int, rows: Array, seen: Array, state: State = None, held: Array | None = None
    ) -> Array:
        """For each row `CONTINUE`, or the way in which it stops."""
        (observations, ways), rights = self._follower.observe(t, rows, seen), self._rights
        going = np.flatnonzero(~self._view.ended(seen) | rights.several)
        if not len(going):
            return ways
        state = None if state is None else states.take(state, going)
        shown = t, rows[going], observations[going, : self._size], state
        if not self._chooses:
            held = rights.fresh(len(going)) if held is None else held[going]
            ways[going[~asked(self._player, rights, *shown, held)]] = CONTINUE
        elif t < rights.horizon or (self._view.dialect or {}).get("runs_out"):
            ways[going] = self._player(*shown)
        else:
            answers = self._player(*shown)
            ways[going] = np.where(answers == CONTINUE, ways[going], answers)
        return ways
