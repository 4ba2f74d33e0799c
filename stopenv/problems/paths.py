"""Whole paths that can be branched at any date: the paper's oracle B."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stopenv.core.process import DATE
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

_FINGERPRINT_PATHS = 8  # The rewards of so many paths help to seed a branching.


@dataclass(frozen=True)
class Paths:
    """A batch of whole paths, which can be branched again at any date.

    `clone_and_continue` returns one; do not construct it yourself. `len(paths)` is the number of
    paths, n. The dates run from 0 to the horizon. With no horizon they run 16 dates past the
    branching, or twice the number of modes if that is more.

    Attributes
    ----------
    states : list
        `states[t]` is the batch of n states at date t, in the problem's own form.
    rewards : ndarray, shape (n, dates)
        The true payoff of stopping at each date. For a `RunningProblem` it is all that the episode
        has earned by then, discounted to date 0. For a `Switching` problem it has shape
        (n, dates, modes, actions), and holds what each action pays in the money of its own date, or
        `-inf` where the action is not open.
    observations : ndarray, shape (n, dates, size)
        What an agent would see at each date. After the branching no further right is used, and a
        `Switching` problem stays in its mode.
    may_stop : ndarray of bool, shape (n, dates)
        Whether a stop is allowed at each date. For a `Switching` problem it raises `StopEnvError`.

    Examples
    --------
    >>> env = stopenv.make("MaxCall-v0", horizon=9)
    >>> _ = env.reset(seed=0)
    >>> paths = stopenv.clone_and_continue(env, 100, seed=1)
    >>> paths.rewards.shape
    (100, 10)
    >>> len(paths.clone_and_continue(5, date=4, seed=2))
    500
    """

    _simulator: Simulator
    states: list[State]
    # The dates on which the real episode used a right.
    _uses: tuple[int, ...] = field(default=(), kw_only=True)

    def __len__(self) -> int:
        return states.count(self.states[0])

    @property
    def _steps(self) -> list[tuple[int, State]]:
        """Each batch of states, with the date that `DecisionGraph.date_of` uses for it."""
        date_of = self._simulator.graph.date_of
        return [(date_of(t), state) for t, state in enumerate(self.states)]

    @cached_property
    def rewards(self) -> Array:
        """The true payoff of stopping at each date, shape (paths, dates)."""
        process = self._simulator
        return np.stack(list(process.graph.totals(self._steps, process.earned)), 1)

    @cached_property
    def observations(self) -> Array:
        """The observations, shape (paths, dates, size). No right is used after the branching."""
        rows = self._plain_observations()
        return self._simulator.rights.shown(rows, np.tile(self._held(), (len(self), 1, 1)))

    def _plain_observations(self) -> Array:
        """The observations without the graph's columns."""
        rows = np.stack([self._simulator.observation(*step) for step in self._steps], 1)
        rows[..., DATE] = np.arange(len(self.states))
        return rows

    @cached_property
    def may_stop(self) -> Array:
        """Whether each path may stop at each date, shape (paths, dates)."""
        allowed = np.stack([self._simulator.allowed(*step) for step in self._steps], 1)
        left, wait = self._held().T
        return allowed & (wait == 0) & (left > 0) if self._simulator.rights.several else allowed

    def _held(self) -> Array:
        """The rights left and the dates to wait, at each date, shape (dates, 2)."""
        rights = self._simulator.rights
        held = [rights.fresh(1)]
        for t in range(len(self.states) - 1):
            held.append(rights.after(held[-1], np.array([t in self._uses])))
        return np.vstack(held)

    def clone_and_continue(self, n: int, *, date: int, seed: int | None = None) -> "Paths":
        """Branch each path into `n` paths that share its history and have independent futures.

        Parameters
        ----------
        n : int
            The number of futures for each path, 1 or more.
        date : int
            The last date that the new paths share with their parent, from 0 to the last date.
        seed : int, optional
            The seed of the futures, 0 or more. By default they differ at each call.

        Returns
        -------
        Paths
            `len(self) * n` paths. The futures of path i are in rows `i * n` to `(i + 1) * n - 1`.

        Raises
        ------
        StopEnvError
            If an argument is out of range, or if the paths would take more than 2 GB.
        """
        date = limits.whole("date", date, 0, len(self.states) - 1)
        uses = tuple(t for t in self._uses if t < date)
        return branch(self._simulator, self.states[: date + 1], n, seed, uses)


def branch(
    process: Simulator, history: list[State], n: int, seed: int | None, uses: tuple[int, ...] = ()
) -> Paths:
    """`n` independent continuations of each path in `history`."""
    process.require_look_ahead("clone_and_continue")
    n = limits.whole("n", n, 1, limits.PATHS)
    # The stream depends on the history too, so that a seed that was also given to `reset`, or to an
    # earlier branching, does not replay the future that it gave there.
    parents, today = states.count(history[0]), len(history) - 1
    stakes = process.stakes(process.graph.date_of(today), history[-1])
    fingerprint = stakes[:_FINGERPRINT_PATHS].tobytes().hex()
    rng = Seed.of(seed).rng("clone", today, parents, fingerprint)
    return Paths(process, continued(process, history, n, rng), _uses=uses)


def continued(
    process: Simulator, history: list[State], n: int, rng: np.random.Generator
) -> list[State]:
    """The states to the horizon, or with none, to one window beyond the end of `history`."""
    parents, today = states.count(history[0]), len(history) - 1
    last = process.horizon + today * process.is_endless
    entries = parents * n * (last + 1) * process.width
    limits.refuse_to_hold(entries, f"{parents * n:,} paths", "Ask for fewer at a time.")
    rows = np.repeat(np.arange(parents), n)
    path = [states.take(state, rows) for state in history]
    for t in range(today, last):
        path.append(process.advance(process.graph.date_of(t), path[-1], rng))
    return path
