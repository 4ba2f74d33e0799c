"""The constraints on a problem's stops. One stop is one right that must be used."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stopenv.core.graph import CLOSED, END, FREE, Edges
from stopenv.errors import StopEnvError
from stopenv.runtime.states import Array

LEFT, WAIT = 0, 1  # the columns of what an episode holds


@dataclass(frozen=True)
class Rights:
    """`count` rights, used at least `refraction` dates apart, of which `at_least` may not lapse.

    An episode *holds* a row `[rights left, dates to wait]`. Values are kept for each *mode*,
    numbered `wait * levels + rights used`, so the first `levels` modes are those with a choice.
    """

    horizon: int
    count: int
    refraction: int
    at_least: int
    latest: tuple[int, ...]  # the last date from which 1, 2, ... uses still fit
    several: bool = True  # false for a plain problem, whose observations do not show what is held
    is_free: bool = True  # whether a right costs nothing to keep, so that no use at a loss can pay

    @classmethod
    def one(cls, horizon: int) -> "Rights":
        return cls(horizon, 1, 1, 1, (horizon,), several=False)

    def __str__(self) -> str:
        if not self.several:
            return "one stop"
        words = [f"{self.count} right{'s' * (self.count > 1)}"]
        words += [f"refraction {self.refraction}"] * (self.refraction > 1)
        return ", ".join(words + [f"at least {self.at_least}"] * bool(self.at_least))

    @cached_property
    def levels(self) -> int:
        """The most uses that fit."""
        return min(self.count, self.horizon // self.refraction + 1)

    @cached_property
    def modes(self) -> int:
        return self.levels * (self.refraction if self.levels > 1 else 1)

    @property
    def columns(self) -> int:
        """The number of columns that the rights add to an observation."""
        return 2 * self.several

    @property
    def decisions(self) -> int:
        """The number of dates on which an agent is asked. With rights, the horizon is one."""
        return self.horizon + self.several

    # Episodes in play

    def fresh(self, n: int) -> Array:
        """What `n` episodes hold at date 0, shape (n, 2)."""
        held = np.zeros((n, 2), int)
        held[:, LEFT] = self.count
        return held

    def shown(self, observations: Array, held: Array) -> Array:
        return np.concatenate([observations, held], axis=-1) if self.several else observations

    def held(self, observations: Array) -> Array:
        """What each episode holds, shape (n, 2). It is the inverse of `shown`."""
        if not self.several:
            return self.fresh(len(observations))
        held = observations[:, -2:]
        if (held % 1).any() or (held < 0).any() or (held > (self.count, self.refraction - 1)).any():
            raise StopEnvError(
                f"An observation ends with the rights left, 0 to {self.count}, and the dates to "
                f"wait, 0 to {self.refraction - 1}."
            )
        return held.astype(int)

    def level(self, held: Array) -> Array:
        """The rights used, as a row of the arrays that have one for each of the `levels`."""
        return np.minimum(self.count - held[:, LEFT], self.levels - 1)

    def at_level(self, values: Array, observations: Array) -> Array:
        """The entry of `values`, shape (levels, n), at each observation's level, shape (n,)."""
        if self.levels == 1:
            return values[0]
        return values[self.level(self.held(observations)), np.arange(len(observations))]

    def uses(self, t: int | Array, held: Array, wanted: Array) -> Array:
        """Which episodes use a right: those that want to and have no wait, and those that must."""
        if not self.several:
            return wanted | (t == self.horizon)
        must = self.deadlines[self.level(held)] == t
        return (wanted | must) & (held[:, WAIT] == 0) & (held[:, LEFT] > 0)

    def after(self, held: Array, uses: Array) -> Array:
        """What is held at the next date, shape (n, 2)."""
        wait = np.where(uses, self.refraction, held[:, WAIT]) - 1
        return np.column_stack([held[:, LEFT] - uses, np.maximum(wait, 0)])

    # Values, with a row for each mode

    @cached_property
    def deadlines(self) -> Array:
        """The date on which each level's right must be used, or -1 if it may lapse."""
        owed = self.latest[: self.at_least][::-1]
        return np.array([*owed, *[-1] * (self.levels - self.at_least)])

    @cached_property
    def _branches(self) -> Array:
        modes, levels = np.arange(self.modes), self.levels
        keep = np.where(modes < levels, modes, modes - levels)
        use = np.where(modes < levels, self.modes - levels + modes + 1, CLOSED)
        use[levels - 1] = END
        return np.array([keep, use])

    def branches(self, t: int) -> Array:
        """The mode that follows each mode if the right is kept, and if it is used: (2, modes)."""
        branches = self._branches.copy()
        branches[0, : self.levels][self.deadlines == t] = CLOSED
        return branches

    def floors(self, floor: float) -> Array:
        """The reward that a use must pass at each level: `floor`, or 0 if the right may lapse."""
        return np.where((self.deadlines < 0) & self.is_free, 0.0, floor)

    def edges(self, t: int, ways: int = 1) -> Edges:
        """The actions of date `t`: to keep the right, and to use it in each of so many `ways`."""
        keep, use = self.branches(t)
        targets = np.array([keep, *[use] * ways])
        if t == self.horizon:
            targets[targets != CLOSED] = END
        floors = np.full(targets.shape, -np.inf)
        floors[1:, : self.levels] = self.floors(-np.inf)
        return Edges(targets, np.arange(FREE, ways)[:, None].repeat(self.modes, axis=1), floors)

    # The core's Bellman step, in the form that agents of the toolkit take it

    def given_up(self, waiting: Array) -> Array:
        """What a use costs at each level, shape (levels, n).

        `waiting`, shape (modes, n), is the continuation value of each mode.
        """
        edges = self._usual_edges
        return self._break_even(edges._replace(floors=edges.floors - np.inf), waiting, 0.0)

    def prices(self, t: int, waiting: Array, floor: float = -math.inf, less: float = 0.0) -> Array:
        """The reward above which each level should use its right, shape (levels, n)."""
        edges = self._usual_edges._replace(targets=self.branches(t)).above(floor)
        return self._break_even(edges, waiting, less)

    def followed(self, rewards: Array, later: Array, uses: Array) -> Array:
        """What each mode earns from this date on, if the levels use their rights where `uses` says.

        `later`, shape (modes, n), is what each earns from the next date on.
        """
        from stopenv.core import bellman

        actions, paid = np.zeros(later.shape, np.int64), np.empty((1, later.shape[1]))
        actions[: self.levels], paid[0], (targets, rows, _) = uses, rewards, self._usual_edges
        modes, later = bellman.every_mode(self.modes), np.ascontiguousarray(later, float)
        return bellman.follow(targets, rows, paid, later, modes, actions)

    @cached_property
    def _usual_edges(self) -> Edges:
        """The edges of a date that is neither a deadline nor the horizon."""
        return self.edges(self.horizon + 1)

    def _break_even(self, edges: Edges, waiting: Array, bonus: float) -> Array:
        """The reward at which a use breaks even: minus the margin of a reward of 0."""
        from stopenv.core import bellman

        nothing, levels = np.zeros((1, waiting.shape[1])), bellman.every_mode(self.levels)
        waiting = np.ascontiguousarray(waiting, float)
        return -bellman.decide(*edges, nothing, waiting, levels, float(bonus))[1]
