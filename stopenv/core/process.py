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

# The upper bound is for someone who knows what has been observed, the whole state, or the whole
# path. It is None where there is no bound.
UpperKind: TypeAlias = Literal["observed", "informed", "hindsight"] | None
# The seconds that one step takes, and the further seconds that its true reward takes.
Costs: TypeAlias = tuple[float, float]

# A batch aims at so many numbers, which fit the cache, and never passes the second figure.
_BATCH_NUMBERS, _MOST_BATCH_NUMBERS = 400_000, 4_000_000
# Fewer rows than the first leave Python's overhead visible. More than the second gain nothing.
_BATCH_ROWS = (2_048, 65_536)
# With many modes a batch is cut to so many values, rows times modes, but keeps so many rows.
_BATCH_VALUES, _FEWEST_VALUED = 500_000, 8_192


@dataclass(frozen=True)
class Workload:
    """What the budget and the samplers need to know about the code behind a process."""

    loops: bool = False  # It steps one path at a time, so no draw can reach another path.
    is_python: bool = False  # It holds the interpreter lock, so threads gain nothing.
    uses_threads: bool = True  # It is safe to run on several threads at once.
    is_portable: bool = True  # It is worth sending to worker processes, and gives the same paths.
    states_travel: bool = True  # Its states can be sent back from a worker process intact.
    call_cost: float = 1.0  # The fixed cost of a call, as a multiple of that of numpy code.
    share: float = 1.0  # The share of the effort's time that the fit and its evaluation get.
    episodes: tuple[int, int] | None = None  # For a log, the numbers to train on and to score.
    entries_held: int = 0  # The numbers that a state holds inside objects, for planning memory.
    outcomes: int | None = None  # The most outcomes of a step, if they replace inner samples.
    is_one_sample: bool = False  # The paths' scores depend on each other, so they are one chunk.
    overlap: int = 1  # A scored path depends on fewer than this many of those that follow it.


class Baseline(NamedTuple):
    """A simple baseline rule, such as the best fixed date, that a log's scores are shown beside."""

    words: dict[str, Any]  # The fields that describe the rule in a result.
    dates: Array  # The dates of its stops, shape (stops, episodes).


class Process(ABC):
    """A source of paths, and of the observations and rewards along them.

    An adapter defines the abstract methods, and overrides any default that does not suit it. An
    *inner sample* is a further draw of the next state from a state that a path has reached.
    """

    name: str
    horizon: int
    pace: Pace
    upper_kind: UpperKind = "observed"
    upper_only_for: str | None = None  # The policies that the upper bound covers, if not all.
    information: InformationState = OBSERVED
    workload = Workload()
    column_major = False  # Whether it asks for column-major states and draws.
    lists_transitions = False  # Whether it defines `outcomes`.
    shows_continuation = False  # Whether the last observed column is a model's continuation value.
    shows_earnings = False  # Whether the column after the coordinates is the total paid so far.
    fading = 0.0  # The mean of 1 - discount if scores go on past the horizon, and else 0.
    steps = 0  # The number of states that it has advanced.
    costs: Costs | None = None  # The budget sets this once it has measured them.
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
        """Like `advance`, but it may overwrite `state`. It counts the steps."""

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        """The states at date `t + 1`. `state` is left as it is."""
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
        """The probabilities and the states of all the outcomes of the step to date `t`.

        The probabilities have shape (outcomes, n), and the states are one batch in that order. At
        date 0, `state` is None and the probabilities have shape (outcomes,).
        """
        raise NotImplementedError

    def lists_few_outcomes(self) -> bool:
        """Whether picking among the `outcomes` costs little more than a step does."""
        return False

    @property
    def continues(self) -> bool:
        """Whether it has inner samples, so that advancing a state twice gives two futures."""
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
        """States with the same observations as `state`, from which a planner may simulate.

        A state may hold random draws that its own path will use later, and a planner must not see
        those. `before` is this method's result for the previous date.
        """
        return state

    def again(self) -> Self:
        """A copy of the process that counts its steps separately."""
        twin = copy.copy(self)
        twin.steps = 0
        return twin

    def count(self, steps: int) -> None:
        """Add to the count of steps. Any thread may call this."""
        with self._counting:
            self.steps += steps

    # Observations

    @abstractmethod
    def reward(self, t: int, state: State) -> Array:
        """The true reward of the best way to stop, shape (n,). A switching problem gives 0."""

    def stakes(self, t: int, state: State) -> Array:
        """A number for each path, shape (n,), that moves when any reward of date `t` does.

        The search for rare events watches it.
        """
        return self.reward(t, state)

    def stakes_along(self, walk: Iterable[tuple[int, State]]) -> Iterator[Array]:
        """The `stakes` at each date of a `walk`, as discounted totals since its first date."""
        return self.graph.totals(walk, self.stakes)

    @abstractmethod
    def seen(self, t: int, state: State) -> Array:
        """The observed columns, which follow the date and the reward, shape (n, d)."""

    @property
    @abstractmethod
    def observation_size(self) -> int:
        """The length of an observation, without the graph's columns."""

    @abstractmethod
    def column_names(self) -> list[str]:
        """A name for each column that is seen."""

    def shown(self, t: int, state: State) -> Array:
        """The reward that agents are shown, shape (n,). It is an estimate if that is hidden."""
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
        """Which episodes have visibly ended by themselves, or None if none can.

        Such an episode keeps its reward to the horizon.
        """
        return None

    def has_ended(self, t: int, state: State) -> Array | None:
        """Which episodes have ended, visibly or not, or None if all run to the horizon."""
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
        """The observation before any memory or estimate is added, as a `Policy` takes it."""
        return self.observation(t, state)

    def best_actions(
        self, t: int, observations: Array, later: Array, bonus: float = 0.0, floor: float = -np.inf
    ) -> tuple[Array, Array]:
        """Each row's best action and its margin, both of shape (n,).

        `later` holds the continuation values, shape (modes, n). `bonus` is as in `bellman.decide`,
        and `floor` as in `Edges.above`.
        """
        from stopenv.core import bellman

        graph = self.graph
        if len(later) != graph.modes:  # The kernel does not check its indices.
            raise ValueError(f"a rule has {len(later)} continuation values for {graph.modes} modes")
        rewards = np.ascontiguousarray(graph.rewards_in(t, observations), float)
        edges, modes = graph.edges(t).above(floor), graph.modes_in(observations)[None]
        later = np.ascontiguousarray(later, float)
        actions, margins = bellman.decide(*edges, rewards, later, modes, bonus)
        return actions[0], margins[0]

    def seen_in(self, observations: Array) -> Array:
        """The observed columns of these observations, without the graph's columns."""
        return observations[:, SEEN.start : self.observation_size]

    @property
    def coordinates(self) -> int:
        """How many of the observed columns are the problem's own. Any others come after them."""
        return self.observation_size - SEEN.start

    @property
    def last_date(self) -> int | None:
        """The horizon as the problem states it, which is None if it has none."""
        return None if self.graph.is_endless else self.horizon

    @property
    def shape(self) -> tuple[int | None, int]:
        """What a fitted policy depends on: the horizon and the size of an observation."""
        return self.last_date, self.observation_size + self.graph.columns

    def finite(self, method: str, t: int, values: Array) -> Array:
        """Return `values`, or raise an error that names this `method` if any is not finite."""
        if not np.isfinite(values).all():
            fault = "NaN" if np.isnan(values).any() else "an infinite value"
            forbids = method in ("reward", "stopping_reward") and -np.inf in values
            hint = " To forbid a stop, define may_stop." if forbids else ""
            raise StopEnvError(
                f"{self.name}.{method} gave {fault} at date {t}. Every value must be finite: look "
                "for an overflow, a division by zero, or the log or root of a negative "
                f"number.{hint}"
            )
        return values

    # A process whose states also carry an information state wraps a plain one.

    @property
    def plain(self) -> "Process":
        """The process of the problem itself, without any information state."""
        return self

    def inner(self, state: State) -> State:
        """The part of `state` that is a state of `plain`."""
        return state

    def lifted(self, t: int, state: State, before: State | None) -> State:
        """The inverse of `inner`, given this process's state at the date before."""
        return state

    # Batches, and what they cost

    @cached_property
    def specimen(self) -> State:
        """Two initial states, from which the structure and the size of a state are read."""
        return self.initial(2, Seed(0).rng("specimen"))

    @cached_property
    def width(self) -> int:
        """The numbers that one path needs at one date, for planning time and memory."""
        own = max(states.width(self.specimen), self.observation_size - SEEN.start)
        return own + self.workload.entries_held

    @cached_property
    def batch_rows(self) -> int:
        """The number of states to pass to the problem in one call."""
        fewest = min(_BATCH_ROWS[0], _MOST_BATCH_NUMBERS // max(self.width, 1))
        return min(max(_BATCH_NUMBERS // (self.width + 4), fewest), _BATCH_ROWS[1])

    def families(self, parents: int, siblings: int) -> list[slice]:
        """Split `parents` states into groups whose inner samples fill one batch.

        Each state has `siblings` inner samples.
        """
        limits.refuse_to_hold(
            4 * siblings * self.width, f"{siblings:,} inner samples", "Use fewer."
        )
        rows = min(self.batch_rows, max(_BATCH_VALUES // self.graph.modes, _FEWEST_VALUED))
        return spans(parents, rows // siblings)

    def own_objects(self) -> tuple[Any, ...]:
        """The user's objects, which are sent to a worker process once and not with every call."""
        return ()

    def to_read(self, state: State) -> State:
        """The same batch, in the memory layout that the problem reads fastest."""
        return state

    @property
    @abstractmethod
    def regular_draws(self) -> float:
        """How many of a step's first calls to the generator have the path as their first axis."""

    @abstractmethod
    def counted_costs(self) -> Costs:
        """The costs as estimated from counts, which are the same on any machine."""

    @abstractmethod
    def timed_costs(self, counted: Costs) -> Costs:
        """The costs as measured by the clock. `pace` keeps the timings."""

    # Results

    def notes(self) -> list[str]:
        """The notes to print with the results."""
        return []

    def warnings(self, has_rare_events: bool) -> list[str]:
        """The warnings to give once a run has ended."""
        return []

    def baselines(self) -> dict[str, Baseline]:
        """The baseline rules by name. Only a log has any."""
        return {}

    def completed(self, start: State, dates: Array | None, samples: Array) -> Array:
        """Correct `samples` for episodes that were censored before they stopped or ended.

        `start` has the episodes' first states. `dates` has their stopping dates, or is None if the
        samples depend on whole episodes.
        """
        return samples

    def real_episodes(self, chooses: bool, reads_masks: bool) -> "RealEpisodes | None":
        """How to play an agent in the user's own env, or None if there is no env.

        `chooses` says whether the agent picks among the env's own actions, and `reads_masks`
        whether it reads action masks.
        """
        return None

    def overrun(self, state: State, paths: Array) -> Array:
        """What these paths earn by continuing at the horizon, which only an env may allow."""
        raise NotImplementedError


@dataclass(frozen=True)
class RealPlay:
    """What a controller did in real episodes, or in the cycles of a renewal. Arrays are (n,)."""

    dates: Array  # The dates of the stops.
    rewards: Array
    seconds: float  # The time that the controller took in all.
    lengths: Array  # The lengths of the cycles, without `Prices.head`.


@dataclass(frozen=True)
class RealEpisodes:
    """A way to score an agent by playing the user's own env.

    `play` takes a function that makes a controller for an env, the number of episodes, and a
    generator.
    """

    play: Callable[[Callable[[Any], Any], int, np.random.Generator], RealPlay]
    is_only_score: bool  # Whether simulated paths cannot tell what this agent earns.
    decision_seconds: float  # The time of one decision of a controller, for planning.
    averaged_range: float = 0.0  # The range of the real stopping rewards, if paths pay their means.
