"""The constraints on a problem's stops. One stop is one right that must be used."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stopenv.core.graph import CLOSED, END, FREE, Edges
from stopenv.errors import StopEnvError
from stopenv.runtime.states import Array

LEFT, WAIT = 0, 1  # An episode holds the rights left and the dates to wait, in these columns.


@dataclass(frozen=True)
class Rights:
    """The constraints on a problem's stops, with the steps that an agent needs to respect them.

    An agent gets one as `simulator.rights`; do not construct it yourself. A problem with one stop
    has one right that must be used, so the same code serves it and a `MultipleStopping`.

    In play, each episode *holds* a row `[rights left, dates to wait]`. In backward induction, a
    *level* is a number of rights used, and values are kept for each *mode*, which is numbered
    `dates to wait * levels + level`. The first `levels` modes are those in which a right may be
    used. Members that are not listed here are internal.

    Attributes
    ----------
    horizon : int
        The last date.
    count : int
        The number of rights.
    refraction : int
        The least number of dates from one use to the next.
    at_least : int
        The number of rights that must be used. The others may lapse.
    several : bool
        False for a problem with one stop, whose observations do not show what is held.
    levels : int
        The most uses that fit between date 0 and the horizon.
    modes : int
        The number of modes.

    Methods
    -------
    fresh(n)
        Return what `n` episodes hold at date 0.
    held(observations)
        Read what each episode holds from its observation.
    uses(t, held, wanted)
        Say which episodes use a right, given which want to.
    after(held, uses)
        Return what each episode holds at the next date.
    prices(t, waiting, floor, less)
        Return the reward above which each level should use a right.
    followed(rewards, later, uses)
        Return what each mode earns from one date on, under given decisions.

    Examples
    --------
    >>> from stopenv.toolkit import Simulator
    >>> swing = stopenv.MultipleStopping("Bermudan-v0", rights=3, refraction=2)
    >>> rights = Simulator(swing).rights
    >>> held = rights.fresh(2)
    >>> uses = rights.uses(0, held, wanted=np.array([True, False]))
    >>> rights.after(held, uses).tolist()
    [[2, 1], [3, 0]]
    """

    horizon: int
    count: int
    refraction: int
    at_least: int
    latest: tuple[int, ...]  # These are the last dates from which 1, 2, ... uses still fit.
    several: bool = True
    is_free: bool = True  # Whether a right costs nothing to keep, so a use at a loss never pays.

    @classmethod
    def one(cls, horizon: int) -> "Rights":
        """The constraints of a problem with one stop."""
        return cls(horizon, 1, 1, 1, (horizon,), several=False)

    def __str__(self) -> str:
        if not self.several:
            return "one stop"
        words = [f"{self.count} right{'s' * (self.count > 1)}"]
        words += [f"refraction {self.refraction}"] * (self.refraction > 1)
        return ", ".join(words + [f"at least {self.at_least}"] * bool(self.at_least))

    def notes(self, remark: str = "") -> list[str]:
        """The note that tells a result's reader of several stops, with any further `remark`."""
        return [f"The policy may stop more than once, with {self}. {remark}".strip()] * self.several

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
        """The number of dates with a decision. With several rights, the horizon has one too."""
        return self.horizon + self.several

    # Episodes in play

    def fresh(self, n: int) -> Array:
        """Return what `n` episodes hold at date 0.

        Parameters
        ----------
        n : int
            The number of episodes.

        Returns
        -------
        ndarray of int, shape (n, 2)
            Rows `[count, 0]`, for all the rights left and no dates to wait.
        """
        held = np.zeros((n, 2), int)
        held[:, LEFT] = self.count
        return held

    def shown(self, observations: Array, held: Array) -> Array:
        """Extend `observations` by what each episode holds, if there are several rights."""
        return np.concatenate([observations, held], axis=-1) if self.several else observations

    def held(self, observations: Array) -> Array:
        """Read what each episode holds from its observation.

        Parameters
        ----------
        observations : ndarray, shape (n, size)
            With several rights, each row ends with the rights left and the dates to wait.

        Returns
        -------
        ndarray of int, shape (n, 2)
            Each episode's rights left and dates to wait.

        Raises
        ------
        StopEnvError
            If those two columns are not whole numbers within their ranges.
        """
        if not self.several:
            return self.fresh(len(observations))
        held = observations[:, -2:]
        if (held % 1).any() or (held < 0).any() or (held > (self.count, self.refraction - 1)).any():
            raise StopEnvError(
                "With several stops, an observation ends with the rights left and the dates to "
                f"wait. These must be whole numbers, from 0 to {self.count} and from 0 to "
                f"{self.refraction - 1}."
            )
        return held.astype(int)

    def level(self, held: Array) -> Array:
        """Each episode's level, which is the number of rights that it has used, shape (n,)."""
        return np.minimum(self.count - held[:, LEFT], self.levels - 1)

    def at_level(self, values: Array, observations: Array) -> Array:
        """The entry of `values`, shape (levels, n), at each observation's level, shape (n,)."""
        if self.levels == 1:
            return values[0]
        return values[self.level(self.held(observations)), np.arange(len(observations))]

    def uses(self, t: int | Array, held: Array, wanted: Array) -> Array:
        """Say which episodes use a right, given which want to.

        An episode with a right left and no wait uses one if it wants to, or if `at_least` forces
        it to. The problem's `may_stop` is not applied here.

        Parameters
        ----------
        t : int or ndarray of shape (n,)
            The date, or each episode's date.
        held : ndarray of int, shape (n, 2)
            Each episode's rights left and dates to wait.
        wanted : ndarray of bool, shape (n,)
            Which episodes want to use a right.

        Returns
        -------
        ndarray of bool, shape (n,)
            Which episodes use one.
        """
        if not self.several:
            return wanted | (t == self.horizon)
        must = self.deadlines[self.level(held)] == t
        return (wanted | must) & (held[:, WAIT] == 0) & (held[:, LEFT] > 0)

    def after(self, held: Array, uses: Array) -> Array:
        """Return what each episode holds at the next date.

        Parameters
        ----------
        held : ndarray of int, shape (n, 2)
            Each episode's rights left and dates to wait.
        uses : ndarray of bool, shape (n,)
            Which episodes use a right today.

        Returns
        -------
        ndarray of int, shape (n, 2)
            The rights left and the dates to wait at the next date.
        """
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

    # The Bellman step, in the form that plugins use

    def given_up(self, waiting: Array) -> Array:
        """What a use costs at each level, shape (levels, n).

        `waiting`, shape (modes, n), is the continuation value of each mode.
        """
        edges = self._usual_edges
        return self._break_even(edges._replace(floors=edges.floors - np.inf), waiting, 0.0)

    def prices(self, t: int, waiting: Array, floor: float = -math.inf, less: float = 0.0) -> Array:
        """Return the reward above which each level should use a right at date `t`.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        waiting : ndarray, shape (modes, n)
            The continuation value of each mode, in the money of date `t`.
        floor : float, default -inf
            No right is used for this reward or less, unless the use is forced.
        less : float, default 0.0
            An amount to take off the value that a use gives up, which favours using the right.

        Returns
        -------
        ndarray, shape (levels, n)
            The thresholds. They are `-inf` where `at_least` forces a use.
        """
        edges = self._usual_edges._replace(targets=self.branches(t)).above(floor)
        return self._break_even(edges, waiting, less)

    def followed(self, rewards: Array, later: Array, uses: Array) -> Array:
        """Return what each mode earns from one date on, under given decisions.

        This is one step of backward induction along the paths.

        Parameters
        ----------
        rewards : ndarray, shape (n,)
            What a use pays at this date.
        later : ndarray, shape (modes, n)
            What each mode earns from the next date on, in the money of this date.
        uses : ndarray of bool, shape (levels, n)
            Where each level uses a right.

        Returns
        -------
        ndarray, shape (modes, n)
            What each mode earns from this date on.
        """
        from stopenv.core import bellman

        actions, paid = np.zeros(later.shape, np.int64), np.empty((1, later.shape[1]))
        actions[: self.levels], paid[0], (targets, rows, _) = uses, rewards, self._usual_edges
        modes, later = bellman.every_mode(self.modes), np.ascontiguousarray(later, float)
        return bellman.follow(targets, rows, paid, later, modes, actions)

    @cached_property
    def _usual_edges(self) -> Edges:
        """The edges of a date that is neither a deadline nor the horizon."""
        return edges_of(self, self.horizon + 1)

    def _break_even(self, edges: Edges, waiting: Array, bonus: float) -> Array:
        """The reward at which a use breaks even: minus the margin of a reward of 0."""
        from stopenv.core import bellman

        nothing, levels = np.zeros((1, waiting.shape[1])), bellman.every_mode(self.levels)
        waiting = np.ascontiguousarray(waiting, float)
        return -bellman.decide(*edges, nothing, waiting, levels, float(bonus))[1]


def edges_of(rights: Rights, t: int, ways: int = 1) -> Edges:
    """The actions of date `t`: to keep the right, and to use it in each of so many `ways`."""
    keep, use = rights.branches(t)
    targets = np.array([keep, *[use] * ways])
    if t == rights.horizon:
        targets[targets != CLOSED] = END
    floors = np.full(targets.shape, -np.inf)
    floors[1:, : rights.levels] = rights.floors(-np.inf)
    return Edges(targets, np.arange(FREE, ways)[:, None].repeat(rights.modes, axis=1), floors)
