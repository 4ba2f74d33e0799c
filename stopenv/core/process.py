"""The process: batches of paths that no decision affects, with inner samples where it can."""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from stopenv.core.budget.pace import Pace
from stopenv.core.graph import DecisionGraph
from stopenv.core.information import OBSERVED, InformationState
from stopenv.errors import StopEnvError
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import spans

# An observation is the row [date, reward of stopping now, what is seen]. Agents and envs also get
# the graph's `columns` after these.
DATE, SEEN = 0, slice(2, None)
REWARD = 1
"""The column of an observation that holds the reward of stopping now.

An observation is `[date, reward of stopping now, *observed]`. In a `Switching` problem this column
holds the mode.
"""

# Whom the upper bound holds for. It is None where there is no bound.
UpperKind: TypeAlias = Literal["observed", "informed", "hindsight"] | None
Costs: TypeAlias = tuple[float, float]  # the seconds of a step, and what its true reward adds

_BATCH_NUMBERS, _MOST_BATCH_NUMBERS = 400_000, 4_000_000  # in a call: to fit the cache, and memory
_BATCH_ROWS = (2_048, 65_536)  # enough to hide Python's cost, and no more than helps
_BATCH_VALUES, _FEWEST_VALUED = 500_000, 8_192  # the same for values, over all the modes


@dataclass(frozen=True)
class Workload:
    """What the budget and the samplers need to know about the code behind a process."""

    loops: bool = False  # it steps one path at a time, so no draw can reach another path
    is_python: bool = False  # it is known to gain nothing from threads
    uses_threads: bool = True  # it may run on several threads at once
    is_portable: bool = True  # it is worth sending to other processes, and gives the same paths
    states_travel: bool = True  # its states are whole after they come back from another process
    call_cost: float = 1.0  # what a call costs however few its paths, in calls of numpy code
    share: float = 1.0  # of the effort's time, that the fit and its evaluation get
    episodes: tuple[int, int] | None = None  # to train on and to score, if there are only so many
    entries_held: int = 0  # the numbers that a state holds inside objects, for planning memory
    outcomes: int | None = None  # the most that a step has, if it lists them in place of samples
    is_one_sample: bool = False  # its paths' figures depend on each other, so they make one chunk
    overlap: int = 1  # a scored path depends on fewer than this many of those that follow it


class Yardstick(NamedTuple):
    words: dict[str, Any]  # that describe it
    dates: Array  # of its uses, shape (uses, paths), for each first state


class Process(ABC):
    """An adapter defines the abstract methods, and overrides any default that does not suit it."""

    name: str
    horizon: int
    pace: Pace
    upper_kind: UpperKind = "observed"
    upper_only_for: str | None = None  # the policies that the upper bound covers, if not all
    information: InformationState = OBSERVED
    workload = Workload()
    column_major = False  # whether it asks for column-major states and draws
    lists_transitions = False  # whether it defines `outcomes`
    shows_continuation = False  # whether what is seen ends with a model's continuation value
    shows_earnings = False  # whether what has been paid so far comes right after the coordinates
    fading = 0.0  # the mean share that a date's discount takes, if scores go on past the horizon
    steps = 0  # the states that it has advanced
    costs: Costs | None = None  # once the budget has settled them
    _counting = threading.Lock()

    @property
    @abstractmethod
    def graph(self) -> DecisionGraph:
        """The decisions that are taken along its paths."""

    # Paths

    @abstractmethod
    def initial(self, n: int, rng: np.random.Generator) -> State:
        """The states of `n` paths at date 0."""

    @abstractmethod
    def consume(self, t: int, state: State, rng: np.random.Generator) -> State:
        """`advance`, for a state that the caller will not use again. It counts the steps."""

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        """The states at date `t + 1`."""
        return self.consume(t, states.copy(state), rng)

    def walk(self, t: int, state: State, rng: np.random.Generator) -> Iterator[tuple[int, State]]:
        """The date and the states, from date `t` to the horizon."""
        yield t, state
        for date in range(t, self.horizon):
            state = self.advance(date, state, rng)
            yield date + 1, state

    def path(self, n: int, rng: np.random.Generator) -> list[State]:
        """The states of `n` fresh paths at every date."""
        return [state for _, state in self.walk(0, self.initial(n, rng), rng)]

    def training_starts(self, n: int, rng: np.random.Generator) -> State | None:
        """The first states of `n` paths to learn from, or None if `initial` draws them."""
        return None

    def evaluation_starts(self, paths: range) -> State | None:
        """The first states of these paths to score, or None if `initial` draws them."""
        return None

    def outcomes(self, t: int, state: State | None) -> tuple[Array, State]:
        """Each way in which the step to date `t` can go. `state` is None at date 0.

        The chances have shape (outcomes, n), or (outcomes,) at date 0. The states are one batch.
        """
        raise NotImplementedError

    def lists_few_outcomes(self) -> bool:
        """Whether picking among the `outcomes` costs little more than a step does."""
        return False

    @property
    def continues(self) -> bool:
        """Whether it has inner samples: advancing a state twice gives two futures."""
        return self.upper_kind in ("observed", "informed")

    @property
    def hides_nothing(self) -> bool:
        """Whether inner samples have the law of the future given what has been observed."""
        return self.upper_kind == "observed"

    @property
    def has_series(self) -> bool:
        """Whether the paper's series sums to its value."""
        return self.graph.is_one_stop and not (self.graph.is_endless or self.graph.prices)

    def concealed(self, t: int, state: State, before: State | None, seed: Seed) -> State:
        """States that show what `state` does, and are safe to look ahead from.

        A state may hold draws that its own path will go on to use. `before` is the result for the
        date before.
        """
        return state

    def again(self) -> Self:
        """The same process, with a count of steps of its own."""
        twin = copy.copy(self)
        twin.steps = 0
        return twin

    def count(self, steps: int) -> None:
        with self._counting:
            self.steps += steps

    # Observations

    @abstractmethod
    def reward(self, t: int, state: State) -> Array:
        """The most that a stop truly pays, shape (n,), or another graph's leading amount."""

    def stakes(self, t: int, state: State) -> Array:
        """An amount, shape (n,), that shows any great change in what date `t` pays."""
        return self.reward(t, state)

    def stakes_along(self, walk: Iterable[tuple[int, State]]) -> Iterator[Array]:
        """The `stakes` at each date of a `walk`, with the carry since its first date."""
        if not self.graph.carries:
            return (self.stakes(*step) for step in walk)
        return (past.of(self.stakes(t, state)) for t, state, past in self.graph.accrued(walk))

    @abstractmethod
    def seen(self, t: int, state: State) -> Array:
        """What an observation shows after the date and the reward, shape (n, d)."""

    @property
    @abstractmethod
    def observation_size(self) -> int:
        """The length of an observation, without the graph's columns."""

    @abstractmethod
    def column_names(self) -> list[str]:
        """A name for each column that is seen."""

    def shown(self, t: int, state: State) -> Array:
        """The reward as an observation gives it, shape (n,)."""
        return self.reward(t, state)

    def allowed(self, t: int, state: State) -> Array:
        """Which paths may stop, shape (n,)."""
        return np.ones(states.count(state), bool)

    def available(self, t: int, state: State) -> Array:
        """The reward, or -inf where no stop is allowed. With no carry it is the paper's `Z_t`."""
        return self.graph.rewards(t, state).max(axis=0)

    def features(self, t: int, seen: Array) -> Array | None:
        """The inputs for regression, shape (n, k), or None for the generic ones."""
        return None

    def ended(self, seen: Array) -> Array | None:
        """Which episodes show that they have ended by themselves, or None if none can.

        Such an episode keeps its reward to the horizon.
        """
        return None

    def has_ended(self, t: int, state: State) -> Array | None:
        """Which episodes have no later date, shown or not, or None if all go to the horizon."""
        return None

    def running(self, observations: Array, allowed: Array) -> Array:
        """Where the paths of `Training.sample_with_mask` have not ended, shape (dates, n)."""
        running = np.ones(allowed.shape, bool)
        for t, batch in enumerate(observations):
            if (ended := self.ended(self.seen_in(batch))) is not None:
                running[t] = ~ended
        return running

    def observation(self, t: int, state: State, out: Array | None = None) -> Array:
        """What agents know of these states, shape (n, observation_size)."""
        seen = self.finite("state (or observe)", t, self.seen(t, state))
        observation = np.empty((len(seen), self.observation_size)) if out is None else out
        observation[:, DATE] = t
        observation[:, REWARD] = self.shown(t, state)
        observation[:, SEEN] = seen
        return observation

    def raw_observation(self, t: int, state: State) -> Array:
        """What a `Policy` is handed, from which its information state makes an `observation`."""
        return self.observation(t, state)

    def best_actions(
        self, t: int, observations: Array, later: Array, bonus: float = 0.0, floor: float = -np.inf
    ) -> tuple[Array, Array]:
        """Each row's best action and its margin, given the continuation values, (modes, n)."""
        from stopenv.core import bellman

        graph = self.graph
        if len(later) != graph.modes:  # the kernel checks no index
            raise ValueError(f"a rule has {len(later)} continuation values for {graph.modes} modes")
        rewards = np.ascontiguousarray(graph.rewards_in(t, observations), float)
        edges, modes = graph.edges(t).above(floor), graph.modes_in(observations)[None]
        later = np.ascontiguousarray(later, float)
        actions, margins = bellman.decide(*edges, rewards, later, modes, bonus)
        return actions[0], margins[0]

    def seen_in(self, observations: Array) -> Array:
        return observations[:, SEEN.start : self.observation_size]

    @property
    def coordinates(self) -> int:
        """How many of the columns seen are the problem's own. Any others come after them."""
        return self.observation_size - SEEN.start

    @property
    def last_date(self) -> int | None:
        """The horizon as the problem states it."""
        return None if self.graph.is_endless else self.horizon

    @property
    def shape(self) -> tuple[int | None, int]:
        """What a fitted policy depends on: the horizon and the size of an observation."""
        return self.last_date, self.observation_size + self.graph.columns

    def finite(self, method: str, t: int, values: Array) -> Array:
        """`values`, or an error that blames this `method` of the problem."""
        if not np.isfinite(values).all():
            fault = "NaN" if np.isnan(values).any() else "an infinite value"
            raise StopEnvError(
                f"{self.name}.{method} gave {fault} at date {t}. Every value must be finite: look "
                "for an overflow, a division by zero, or the log or root of a negative number."
                + " To forbid a stop, define may_stop."
                * (method in ("reward", "stopping_reward") and -np.inf in values)
            )
        return values

    # A process whose states also carry an information state wraps a plain one.

    @property
    def plain(self) -> "Process":
        """The process of the problem itself."""
        return self

    def inner(self, state: State) -> State:
        """The state of `plain`."""
        return state

    def lifted(self, t: int, state: State, before: State | None) -> State:
        """The inverse of `inner`, given this process's state at the date before."""
        return state

    # Batches, and what they cost

    @cached_property
    def specimen(self) -> State:
        """Two initial states, for their structure and size."""
        return self.initial(2, Seed(0).rng("specimen"))

    @cached_property
    def width(self) -> int:
        """The numbers that one path needs at one date, for planning time and memory."""
        own = max(states.width(self.specimen), self.observation_size - SEEN.start)
        return own + self.workload.entries_held

    @cached_property
    def batch_rows(self) -> int:
        """The number of states in one call."""
        fewest = min(_BATCH_ROWS[0], _MOST_BATCH_NUMBERS // max(self.width, 1))
        return min(max(_BATCH_NUMBERS // (self.width + 4), fewest), _BATCH_ROWS[1])

    def families(self, parents: int, siblings: int) -> list[slice]:
        """The parents in groups that fill one batch, with so many inner samples of each."""
        limits.refuse_to_hold(
            4 * siblings * self.width, f"{siblings:,} inner samples", "Use fewer."
        )
        rows = min(self.batch_rows, max(_BATCH_VALUES // self.graph.modes, _FEWEST_VALUED))
        return spans(parents, rows // siblings)

    def own_objects(self) -> tuple[Any, ...]:
        """The user's objects, which go to another process once and not with every call."""
        return ()

    def to_read(self, state: State) -> State:
        """A batch that will only be read, in the layout on which that is fastest."""
        return state

    @property
    @abstractmethod
    def regular_draws(self) -> float:
        """How many of a step's first calls to the generator have the path as their first axis."""

    @abstractmethod
    def counted_costs(self) -> Costs:
        """The costs by a count, which is the same on any machine."""

    @abstractmethod
    def timed_costs(self, counted: Costs) -> Costs:
        """The costs by the timings that `pace` keeps."""

    # Results

    def notes(self) -> list[str]:
        """What a reader of the results should know."""
        return []

    def warnings(self, has_rare_events: bool) -> list[str]:
        """What a run warns of, once it has ended."""
        return []

    def yardsticks(self) -> dict[str, "Yardstick"]:
        """The simple rules that scores are shown beside, where the paths are a fixed set."""
        return {}

    def completed(self, start: State, dates: Array | None, samples: Array) -> Array:
        """`samples` made good for paths that were lost before their stop `dates`, or their ends.

        `start` has the paths' first states.
        """
        return samples

    def real_episodes(self, chooses: bool, reads_masks: bool) -> "RealEpisodes | None":
        """How to play the user's own env, if there is one, for an agent with these habits."""
        return None

    def overrun(self, state: State, paths: Array) -> Array:
        """What these paths earn by going on at the horizon, as only an env may let them."""
        raise NotImplementedError


@dataclass(frozen=True)
class RealPlay:
    """What a controller did in real episodes, or in the cycles of a renewal. Arrays are (n,)."""

    dates: Array  # of their stops
    rewards: Array
    seconds: float  # that the controller took
    lengths: Array  # as cycles, without the `head` of the prices


@dataclass(frozen=True)
class RealEpisodes:
    """`play` takes a function from the env to a controller, how many to play, and a generator."""

    play: Callable[[Callable[[Any], Any], int, np.random.Generator], RealPlay]
    is_only_score: bool  # whether drawn paths cannot tell what this agent earns
    decision_seconds: float  # of a controller, for planning
    averaged_range: float = 0.0  # of the real rewards for stopping, if paths pay only their means
