"""How a planner looks ahead. Its branches are seeded, counted, and start no later than today."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from stopenv.core.budget import approval
from stopenv.policies.playing import checked
from stopenv.problems.paths import Paths, continued
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import Workers, spans

_TRIAL_EPISODES = 12  # the episodes that estimate a planner's steps, if it does not state them
_BATCH_ENTRIES = 8_000_000  # the numbers that the branches of one batch of episodes may hold


@dataclass(frozen=True)
class Branches(Paths):
    """Paths whose `clone_and_continue` takes the run's streams, and counts against the budget."""

    _charge: Callable[
        [int, int], None
    ]  # called with the new paths and their steps, before they run
    _stream: Callable[[int | None], np.random.Generator]

    def clone_and_continue(self, n: int, *, date: int, seed: int | None = None) -> "Branches":
        date = limits.whole("date", date, 0, len(self.states) - 1)
        paths = len(self) * limits.whole("n", n, 1, 10**18)
        self._charge(paths, paths * (self._simulator.horizon - date))
        branched = continued(self._simulator, self.states[: date + 1], n, self._stream(seed))
        return Branches(self._simulator, branched, self._charge, self._stream)


@dataclass(frozen=True)
class History(Branches):
    """The episodes that a `Planner` decides on, from date 0 to today.

    This is a `Paths` that holds no later date. The futures that its `clone_and_continue` returns,
    and their own branches, are seeded by the run and counted against the planner's `budget`. Each
    call gives fresh draws, unless two calls on one date are given the same `seed`.

    Attributes
    ----------
    states : sequence
        The batch of states at each date so far. `states[-1]` is today's.
    kept : dict of str to ndarray
        The planner's memory. Arrays that it puts here at date 0, with one row for each episode,
        come back at each later date as it left them, without the rows of the episodes that have
        stopped.
    simulator : Simulator
        The problem's simulator, to pass to the parts of the toolkit.
    seed : Seed
        The root of this batch's random streams, for the parts of the toolkit.
    workers : Workers
        The run's threads and processes, for the parts of the toolkit.
    """

    kept: dict[str, Array]
    seed: Seed
    workers: Workers

    @property
    def simulator(self) -> Simulator:
        return self._simulator


class LooksAhead:
    """A marker base of `Planner`, for the modules that cannot import it without a cycle."""


class LookAhead:
    """One planner's budget of steps, and what its look-ahead has been measured to cost."""

    def __init__(self, name: str, planner: Any) -> None:
        self.name, self._planner = name, planner
        self.paths_per_episode = 0.0  # the most paths for each episode in any one branching
        self.steps_per_episode = 0.0

    def approve(self, process: Simulator, episodes: int) -> int:
        """Refuse a run of `episodes` that would pass the budget.

        Return the simulator's count of steps, from which the run's own are measured.
        """
        per_episode = self._planner.steps_per_episode()
        if per_episode is None:
            trials, start = min(_TRIAL_EPISODES, episodes), process.steps
            rng = Seed(0).rng("trial episodes")
            for i in range(trials):
                path, rows = process.plain.again().path(1, rng), np.zeros(1, int)
                seed = Seed(0).child("trial", i)
                player = Planning(self, process, 1, seed, Workers(), start, episodes / trials)
                for t, state in enumerate(path[:-1]):
                    if player(t, rows, np.empty(0), state)[0]:
                        break
            per_episode = -(-(process.steps - start) // trials)
        self.steps_per_episode = per_episode
        self.require(process, per_episode * episodes)
        return process.steps

    def decide(self, t: int, history: History) -> Array:
        return checked(self._planner.decide(t, history), len(history), self)

    def require(self, process: Simulator, steps: int, at_least: bool = False) -> None:
        """Refuse a look-ahead of so many `steps` if they pass the planner's budget."""
        approval.approve(
            process, steps, self._planner.budget, f"The look-ahead of {self.name}", at_least
        )


class Planning:
    """The `Decide` of a planner that plays `n` episodes. It stores their states so far."""

    def __init__(
        self,
        look_ahead: LookAhead,
        process: Simulator,
        n: int,
        seed: Seed,
        workers: Workers,
        start: int,
        scale: float = 1.0,
    ) -> None:
        """The simulator's steps since `start`, times `scale`, must stay within the budget."""
        self._look_ahead, self._simulator, self._n = look_ahead, process, n
        self._seed, self._workers = seed, workers
        self._past: list[tuple[Array, State]] = []  # the episodes under way, and their states
        self._kept: dict[str, Array] = {}
        self._start, self._scale = start, scale

    def __call__(self, t: int, rows: Array, observations: Array, state: State) -> Array:
        self._record(t, rows, state)
        process = self._simulator
        each = self._look_ahead.paths_per_episode * (process.horizon + 1) * process.width
        parts = spans(len(rows), int(_BATCH_ENTRIES / each) if each else len(rows))
        stop = np.concatenate([self._decide(t, rows[part], part.start) for part in parts])
        return stop & process.plain.allowed(t, state)

    def catch_up(self, t: int, rows: Array, state: State) -> None:
        """Record a date that is already decided.

        The planner is asked only at date 0, or if it has put something in `History.kept`.
        """
        if self._kept or not t:
            self(t, rows, np.empty(0), state)
        else:
            self._record(t, rows, state)

    def _record(self, t: int, rows: Array, state: State) -> None:
        before = _Past(self._past, rows)[-1] if t else None
        process = self._simulator
        state = process.plain.concealed(t, state, process.inner(before) if t else None, self._seed)
        self._past.append((rows, process.lifted(t, state, before)))

    def _decide(self, t: int, rows: Array, first: int) -> Array:
        look_ahead, process, calls = self._look_ahead, self._simulator, count()
        seed = self._seed.child("batch", first) if first else self._seed

        def charge(paths: int, steps: int) -> None:
            look_ahead.paths_per_episode = max(look_ahead.paths_per_episode, paths / len(rows))
            spent = process.steps - self._start + steps
            look_ahead.require(process, int(spent * self._scale), at_least=True)

        def stream(given: int | None) -> np.random.Generator:
            return seed.rng(
                t, *(("call", next(calls)) if given is None else ("seed", Seed.of(given)))
            )

        kept = {name: values[rows] for name, values in self._kept.items()}
        past: Any = _Past(self._past[:], rows)
        stop = look_ahead.decide(
            t, History(process, past, charge, stream, kept, seed, self._workers)
        )
        for name, values in kept.items():
            table = self._kept.get(name)
            self._kept[name] = states.stored(table, self._n, rows, np.asarray(values))
        look_ahead.require(process, int((process.steps - self._start) * self._scale), True)
        return stop


@dataclass(frozen=True)
class _Past(Sequence[State]):
    """The states of some episodes at each date, copied out only when they are asked for."""

    _dates: list[tuple[Array, State]]
    _rows: Array

    def __len__(self) -> int:
        return len(self._dates)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[t] for t in range(len(self))[index]]
        alive, state = self._dates[index]
        return states.take(state, np.searchsorted(alive, self._rows))
