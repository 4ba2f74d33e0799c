"""The paths that a vector env plays. A *lane* is one sub-environment, with its own date."""

from abc import ABC, abstractmethod

import numpy as np

from stopenv.core.graph import Carry
from stopenv.core.process import DATE, REWARD
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State

# How many numbers one refill simulates, unless one episode for each lane is more.
_BATCH_ENTRIES = 500_000
_EPISODES_AHEAD = 16  # the most episodes that one refill simulates for each env


class Lanes(ABC):
    """One path for each of `n` lanes. Each method gives a row for each lane, at its own date."""

    def __init__(self, process: Simulator, n: int) -> None:
        self._process, self._n, self.dates = process, n, np.zeros(n, np.int64)

    @property
    @abstractmethod
    def graph_dates(self) -> int | Array:
        """The date at which each lane reads the decision graph, or one date for them all."""

    @abstractmethod
    def forget(self) -> None:
        """Drop any paths that were simulated ahead, because there is a new seed."""

    @abstractmethod
    def restart(self, lanes: Array, rng: np.random.Generator) -> None:
        """Put the lanes with these numbers at date 0 of fresh paths."""

    @abstractmethod
    def advance(self, going: Array, rng: np.random.Generator) -> None:
        """Move the lanes where `going` is true to their next date."""

    @abstractmethod
    def observations(self) -> Array:
        """The observations, without the columns that the graph adds, in a new array."""

    @abstractmethod
    def earned(self, stopping: Array) -> Array:
        """The true reward for stopping where `stopping` is true, and 0 elsewhere."""

    @abstractmethod
    def allowed(self) -> Array:
        """Whether `may_stop` allows a stop in each lane."""

    @abstractmethod
    def ended(self) -> Array:
        """Whether each lane's episode ends now, whatever the action."""

    @abstractmethod
    def carry(self) -> Carry:
        """The running reward for continuing, and the discount, if the graph `carries` them."""


class TabledLanes(Lanes):
    """Lanes whose whole episodes are simulated ahead, so that a step is a look-up in a table.

    This is valid because actions never change a path. The first `n` episodes of each table are
    those that were under way at the last refill, and the others are fresh.
    """

    def __init__(self, process: Simulator, n: int) -> None:
        super().__init__(process, n)
        entries = (process.horizon + 1) * (process.observation_size + process.graph.rows - 1)
        limits.refuse_to_hold(2 * n * entries, f"{n:,} envs", "Use fewer.")
        self._batch = max(n, min(_BATCH_ENTRIES // entries, _EPISODES_AHEAD * n))
        shape = process.horizon + 1, n + self._batch
        self._episodes = np.zeros((*shape, process.observation_size))
        self._earned = np.zeros(shape)  # used if the reward is not seen
        self._allowed = np.ones(shape, bool)  # used if stops are limited
        self._last = np.zeros(shape, bool)  # used if episodes may end early
        self._carry = np.zeros((2 * process.graph.carries, *shape))
        self._playing = np.arange(n)
        self.forget()

    @property
    def graph_dates(self) -> Array:
        return self.dates

    def forget(self) -> None:
        self._next = self._n + self._batch

    def restart(self, lanes: Array, rng: np.random.Generator) -> None:
        self.dates[lanes], end = 0, self._n + self._batch
        while len(lanes):
            if self._next == end:
                self._refill(rng)
            served = min(len(lanes), end - self._next)
            self._playing[lanes[:served]] = np.arange(self._next, self._next + served)
            lanes, self._next = lanes[served:], self._next + served

    def advance(self, going: Array, rng: np.random.Generator) -> None:
        self.dates += going

    def observations(self) -> Array:
        _, episodes, size = self._episodes.shape
        return self._episodes.reshape(-1, size).take(self.dates * episodes + self._playing, axis=0)

    def earned(self, stopping: Array) -> Array:
        is_seen = self._process.problem.reward_is_seen
        table = self._episodes[..., REWARD] if is_seen else self._earned
        rewards, lanes = np.zeros(self._n), np.flatnonzero(stopping)
        rewards[lanes] = table[self.dates[lanes], self._playing[lanes]]
        return rewards

    def allowed(self) -> Array:
        return self._allowed[self.dates, self._playing]

    def ended(self) -> Array:
        return self._last[self.dates, self._playing]

    def carry(self) -> Carry:
        return Carry(*self._carry[:, self.dates, self._playing])

    def _refill(self, rng: np.random.Generator) -> None:
        from stopenv.sampling.quick import QuickGenerator

        self._episodes[:, : self._n] = self._episodes.take(self._playing, axis=1)
        self._simulate(QuickGenerator(rng, self._process.column_major))
        self._playing, self._next = np.arange(self._n), self._n

    def _carried(self, table: Array) -> Array:
        """Move the episodes under way to the front of `table`, and return the rest to be filled."""
        table[..., : self._n] = table[..., self._playing]
        return table[..., self._n :]

    def _simulate(self, rng: np.random.Generator) -> None:
        process = self._process
        tables = {
            "earned": (self._earned, not process.problem.reward_is_seen),
            "allowed": (self._allowed, process.restricts),
            "ended": (self._last, process.workload.episodes or process.can_end),
            "carry": (self._carry, process.graph.carries),
        }
        needed = {name: self._carried(table) for name, (table, used) in tables.items() if used}
        process.observations(self._batch, rng, self._episodes[:, self._n :], **needed)


class LiveLanes(Lanes):
    """Lanes with no horizon. Nothing depends on the date, so they all advance as one batch."""

    def __init__(self, process: Simulator, n: int) -> None:
        super().__init__(process, n)
        limits.refuse_to_hold(
            4 * n * process.width * process.graph.rows, f"{n:,} envs", "Use fewer."
        )
        self._t = process.graph.date_of(process.horizon)
        self._state: State = None

    @property
    def graph_dates(self) -> int:
        return self._t

    def forget(self) -> None:
        """Nothing is drawn before it is needed."""

    def restart(self, lanes: Array, rng: np.random.Generator) -> None:
        if len(lanes):
            self.dates[lanes] = 0
            self._put(lanes, self._process.initial(len(lanes), rng))

    def advance(self, going: Array, rng: np.random.Generator) -> None:
        if len(lanes := np.flatnonzero(going)):
            self.dates += going
            self._put(lanes, self._process.consume(self._t, states.take(self._state, lanes), rng))

    def _put(self, lanes: Array, state: State) -> None:
        def merged(old: Array, new: Array) -> Array:
            # It writes to a copy, since the problem may keep or share an array that it returned.
            return states.stored(old.copy(), self._n, lanes, new)

        self._state = state if len(lanes) == self._n else states.apply(merged, self._state, state)

    def observations(self) -> Array:
        observations = self._process.observation(self._t, self._state)
        observations[:, DATE] = self.dates
        return observations

    def earned(self, stopping: Array) -> Array:
        if not stopping.any():
            return np.zeros(self._n)
        return np.where(stopping, self._process.earned(self._t, self._state), 0.0)

    def allowed(self) -> Array:
        return self._process.allowed(self._t, self._state)

    def ended(self) -> Array:
        ended = self._process.must_stop(self._t, self._state)
        return np.zeros(self._n, bool) if ended is None else ended

    def carry(self) -> Carry:
        return self._process.graph.carry(self._t, self._state)
