"""An agent at play on a batch of episodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from stopenv.errors import StopEnvError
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


class Play:
    """A player behind a view. It is handed what the episodes have shown, and nothing else."""

    def __init__(
        self, player: Player, view: "View", n: int, shape: tuple[int, int], chooses: bool
    ) -> None:
        """`shape` is the horizon and the size of the observations that the player takes."""
        from stopenv.sight.view import Follower

        self._player, self._view, self._follower = player, view, Follower(view, n)
        (self._horizon, self._size), self._chooses = shape, chooses

    def ways(self, t: int, rows: Array, seen: Array, state: State = None) -> Array:
        """For each row `CONTINUE`, or the way in which it stops."""
        observations, ways = self._follower.observe(t, rows, seen)
        asked = np.flatnonzero(~self._view.ended(seen))
        if not len(asked) or (t == self._horizon and not self._chooses):
            return ways
        state = None if state is None else states.take(state, asked)
        answers = self._player(t, rows[asked], observations[asked, : self._size], state)
        if not self._chooses:
            ways[asked[~answers]] = CONTINUE
        elif t < self._horizon or (self._view.dialect or {}).get("runs_out"):
            ways[asked] = answers
        else:
            ways[asked] = np.where(answers == CONTINUE, ways[asked], answers)
        return ways
