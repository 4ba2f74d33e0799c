"""A log of recorded episodes as a process. It has no inner samples, and only so many paths."""

import copy
import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.core.process import Costs, Workload
from stopenv.errors import StopEnvError
from stopenv.problems.measures import measure_of_seen
from stopenv.problems.problem import Problem, Traits
from stopenv.problems.rights import Rights
from stopenv.problems.simulator import Simulator
from stopenv.runtime.states import Array, State

_SECONDS_PER_ROW, _SECONDS_PER_NUMBER = 5e-8, 1e-8  # to look one up
_SKETCH = 48  # marks: a shared tenth of the episodes is then all but sure to show
_ROWS, _COLUMNS = 100_000, 8  # the most that are read to tell episodes apart
_VARIED = 2_000  # distinct values in a column, past which episodes are known by their numbers


class Replayed(Problem):
    """A state is the number of an episode. Only the harness ever starts a `scored` one.

    Episode `i` has rows `firsts[i]` on of `rewards`, and `places[i]` on of `values`: windows of one
    series share those. After its last row it stays as it was there.
    """

    rewards: Array  # (rows,)
    values: Array  # (rows, d)
    firsts: Array
    places: Array
    lengths: Array
    trained: Array
    scored: Array
    overlap: int = 1  # an episode shares rows with fewer than this many of those that follow
    lapses = False  # whether rewards after an episode's end are 0, as several stops need
    layout: dict[str, Any] | None = None  # how a table's columns became these
    notes: list[str]
    warnings: list[str]
    traits = Traits(one_at_a_time=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.trained, n)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return state

    def reward(self, t: int | Array, state: Array) -> Array:
        lengths = self.lengths[state]
        rewards = self.rewards[self.firsts[state] + np.minimum(t, lengths - 1)]
        return rewards * (t < lengths) if self.lapses else rewards

    def observe(self, t: int | Array, state: Array) -> Array:
        return self.values[self.places[state] + np.minimum(t, self.lengths[state] - 1)]

    def has_ended(self, t: int, state: Array) -> Array:
        return (self.lengths[state] <= t + 1) & (not self.lapses)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Training episodes in their order, with as few repeats as can be."""
        rounds, rest = divmod(n, len(self.trained))
        some = np.sort(rng.choice(self.trained, rest, replace=False))
        return np.concatenate([np.tile(self.trained, rounds), some])

    def fixed_dates(self, rights: Rights) -> list[int]:
        """The fixed dates of use that earn most on the training episodes."""
        later, plan = np.zeros((rights.modes, 1)), []
        for t in range(self.horizon, -1, -1):
            mean = self.reward(t, self.trained).mean(keepdims=True)
            plan.append(mean >= rights.prices(t, later))
            later = rights.followed(mean, later, plan[-1])
        held, dates = rights.fresh(1), list[int]()
        for t, wanted in enumerate(reversed(plan)):
            uses = rights.uses(t, held, wanted[rights.level(held), 0]) & (held[:, 0] > 0)
            held, dates = rights.after(held, uses), dates + [t] * int(uses[0])
        return dates

    @cached_property
    def sketch(self) -> list[str]:
        """Marks of some training episodes, by which to know them again."""
        picks = np.linspace(0, len(self.trained) - 1, _SKETCH).astype(int)
        return sorted(self.marks(self.trained[picks]))

    def marks(self, episodes: Array) -> set[str]:
        """A digest of each episode's numbers, or its place in this log if those could recur."""
        found = set()
        for i, n in zip(episodes.tolist(), self.lengths[episodes].tolist(), strict=True):
            own = self.rewards[self.firsts[i] :][:n], self.values[self.places[i] :][:n, :_COLUMNS]
            is_unique = self._is_varied and n > 2 and any(np.ptp(x, axis=0).any() for x in own)
            found.add(_digest(*own) if is_unique else f"{self._whole}:{i}")
        return found

    @cached_property
    def _is_varied(self) -> bool:
        columns = [self.rewards[:_ROWS], *self.values[:_ROWS, :_COLUMNS].T]
        return max(len(np.unique(column)) for column in columns) > min(len(self.firsts), _VARIED)

    @cached_property
    def _whole(self) -> str:
        return _digest(self.rewards[:_ROWS], self.lengths)


def _digest(*arrays: Array) -> str:
    data = b"".join(array.astype(np.float32).tobytes() for array in arrays)
    return hashlib.blake2b(data, digest_size=8).hexdigest()


class LogProcess(Simulator, adapts=Replayed):
    """The adapter of a log. A state is the number of an episode."""

    problem: Replayed
    is_examined = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        log, self.upper_kind = self.problem, "hindsight"
        episodes = len(log.trained), len(log.scored)
        self.workload = Workload(True, is_portable=False, episodes=episodes, overlap=log.overlap)
        self.reward_name = (log.layout or {}).get("reward", "reward")

    def training_starts(self, n: int, rng: np.random.Generator) -> Array:
        return self.problem.sample(n, rng)

    def evaluation_starts(self, paths: range) -> Array:
        return self.problem.scored[paths]

    def has_ended(self, t: int, state: State) -> Array:
        return self.problem.has_ended(t, state)

    def must_stop(self, t: int, state: State) -> Array:
        return self.has_ended(t, state)

    def measure(self, source: Callable[[int, State], Any] | str) -> Callable[[int, State], Any]:
        return measure_of_seen(self, source)

    def running(self, observations: Array, allowed: Array) -> Array:
        """An episode's rows do not show its end, but its mask does."""
        if self.rights.several:
            return np.ones(allowed.shape, bool)
        return np.vstack([allowed[:-1], allowed[max(len(allowed) - 2, 0)]])

    def counted_costs(self) -> Costs:
        return _SECONDS_PER_ROW + _SECONDS_PER_NUMBER * self.width, 0.0

    def timed_costs(self, counted: Costs) -> Costs:
        return counted

    def require_look_ahead(self, what: str) -> None:
        raise StopEnvError(
            f"{what} looks ahead from the state, but a recorded episode has only the one "
            "future. Use a method that does not look ahead, such as expansion or lsm."
        )

    def provenance(self) -> dict[str, Any]:
        return {"layout": self.problem.layout, "sketch": self.problem.sketch}

    def admit(self, agent: str, sketch: list[str], stops: list[Any] | None) -> None:
        if sketch and self.problem.marks(self.problem.scored) & {*sketch}:
            raise StopEnvError(
                f"{agent} has learned from episodes that {self.name} holds out for scoring. Hold "
                "out only later ones, or fit it again."
            )
        super().admit(agent, sketch, stops)

    def for_several_stops(self, at_least: int) -> Problem:
        """The log itself, or if episodes end early, a copy in which rights lapse with them."""
        if self.problem.lengths.min() > self.horizon:
            return self.problem
        if at_least:
            raise StopEnvError("at_least cannot be met where episodes differ in length.")
        lapsing = copy.copy(self.problem)
        lapsing.lapses = True
        return lapsing

    def findings(self) -> tuple[list[str], list[str]]:
        return self.problem.warnings, self.problem.notes

    def notes(self) -> list[str]:
        return [*self.problem.notes, *super().notes()]

    def warnings(self, has_rare_events: bool) -> list[str]:
        return self.problem.warnings

    def fixed_dates(self) -> list[int]:
        return self.problem.fixed_dates(self.rights)
