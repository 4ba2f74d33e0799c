"""An agent at play: on a batch of episodes, or on one real env through a controller."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from stopenv import states
from stopenv.errors import StopEnvError
from stopenv.ordinary.layout import flatten
from stopenv.seeds import Seed
from stopenv.simulator import SEEN
from stopenv.states import Array, State

if TYPE_CHECKING:
    from stopenv.sight.view import View

# One batch of episodes in play. It gets the date, the numbers of the paths that have not stopped,
# and their observations and, if it needs the history, states. It says which stop: by booleans, or,
# if it chooses among the ways to stop itself, by whole numbers that are `CONTINUE` or a way.
Player: TypeAlias = Callable[[int, Array, Array, State], Array]

CONTINUE = -1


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


class Controller:
    """Plays an agent on the env that it was fitted to, in that env's observations and actions."""

    def __init__(
        self,
        start: Callable[[Seed], Play] | Callable[[Any], Any],
        view: "View | None",
        horizon: int,
        chooses: bool = False,
    ) -> None:
        self._start, self._view, self._horizon, self._chooses = start, view, horizon, chooses
        self.reset()

    def reset(self) -> None:
        """Call at the start of each episode."""
        self._t, self._paid = 0, 0.0
        self._stopped: list[Any] = []

    def act(self, observation: Any, reward: float = 0.0) -> Any:
        """The env's action, given its last observation and reward. At the horizon it stops."""
        view = self._view
        if view is None:
            return int(self._start(observation))  # type: ignore[arg-type]
        dialect = view.dialect or {"layout": None, "proceed": 0, "stops": [1], "insists": False}
        if self._stopped and dialect["insists"]:
            return self._stopped[0]
        if self._stopped or self._t > self._horizon:
            raise StopEnvError("This episode has stopped. Call controller.reset() for the next.")
        if not self._t:
            self._play = self._start(Seed(0))
        else:
            self._paid += float(np.asarray(reward).item())
        seen = self._seen(view, flatten(dialect["layout"], observation))
        way = self._play.ways(self._t, np.zeros(1, int), seen)[0]
        self._t += 1
        if way == CONTINUE:
            return dialect["proceed"]
        # A model that knows the env may take back a stop that was ignored.
        if not self._chooses or not dialect["insists"] or self._t > self._horizon:
            self._stopped = [dialect["stops"][way]]
        return dialect["stops"][way]

    def _seen(self, view: "View", numbers: list[float]) -> Array:
        expected = view.coordinates if view.dialect else 2 + view.width
        seen = np.array([[*numbers, self._paid, 0.0] if view.dialect else numbers[SEEN]])
        if len(numbers) != expected or not np.isfinite(seen).all():
            raise StopEnvError(
                f"The controller takes the env's own observations, of {expected} finite numbers, "
                f"and its rewards; got {numbers!r:.80}."
                + (" For those of stopenv.make(env), use predict." if view.dialect else "")
            )
        return seen
