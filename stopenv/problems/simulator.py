"""The one simulator: every call to a problem passes through it, is checked, and is counted."""

import copy
import threading
import warnings
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.problems import outputs, probes
from stopenv.problems.episodic import EpisodicProblem, UpperKind
from stopenv.problems.finite import lists_transitions
from stopenv.problems.pace import pace_of
from stopenv.problems.problem import Problem, Traits
from stopenv.problems.replayed import Replayed
from stopenv.problems.rights import Rights
from stopenv.problems.several import WithRights, underlying, unsure_deadline
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import spans

# An observation is the row [date, reward of stopping now, what `Problem.observe` gives].
# With several stops, agents and envs also get `Rights.columns` after these.
DATE, REWARD, SEEN = 0, 1, slice(2, None)
_VALUES = 500_000  # in one batch, over all modes of the rights


class Simulator:
    """A problem behind checks on all that it returns. `steps` counts the states it advanced."""

    def __init__(self, problem: Problem) -> None:
        self.stated, self.problem = problem, underlying(problem)
        problem = self.problem
        # A problem from before there were traits may use that name for something else.
        self.traits = problem.traits if isinstance(problem.traits, Traits) else Traits()
        self.name = self.traits.name or type(problem).__name__
        if not hasattr(problem, "horizon"):
            raise StopEnvError(f"{self.name} has no horizon. Set `horizon` to its last date.")
        self.horizon = limits.whole(f"{self.name}.horizon", problem.horizon, 0, limits.HORIZON)
        stated = self.stated
        self.rights = stated.terms() if isinstance(stated, WithRights) else Rights.one(self.horizon)
        self.column_major = self.traits.column_major and "traits" in vars(type(problem))
        self.lists_transitions = lists_transitions(problem)
        self.restricts = getattr(problem.may_stop, "__func__", None) is not Problem.may_stop
        self.episodic = problem if isinstance(problem, EpisodicProblem) else None
        self.upper_kind: UpperKind = "observed" if problem.reward_is_seen else "informed"
        if self.episodic:
            self.upper_kind = self.episodic.upper_kind
        self.replayed = problem if isinstance(problem, Replayed) else None
        if self.replayed:
            self.upper_kind = "hindsight"
        self.steps = 0
        self.costs: tuple[float, float] | None = None  # see `effort.costs`
        self.pace = pace_of(problem)

    _counting = threading.Lock()
    view: Any = None  # the `View` of a `ViewingSimulator`

    @property
    def plain(self) -> "Simulator":
        """The simulator of the problem itself, with no view of it between."""
        return self

    def inner(self, state: State) -> State:
        """The state of `plain`."""
        return state

    def lifted(self, t: int, state: State, before: State | None) -> State:
        """The inverse of `inner`, given this simulator's state at the date before."""
        return state

    def again(self) -> "Simulator":
        """The same, with a count of steps of its own."""
        twin = copy.copy(self)
        twin.steps = 0
        return twin

    @property
    def continues(self) -> bool:
        """Whether advancing a state twice gives two futures."""
        return self.upper_kind in ("observed", "informed")

    def require_look_ahead(self, what: str) -> None:
        if self.replayed:
            raise StopEnvError(
                f"{what} looks ahead from the state, but a recorded episode has only the one "
                "future. Use a method that does not look ahead, such as expansion or lsm."
            )
        if self.upper_kind != "observed":
            raise StopEnvError(
                f"{what} looks ahead from the state, but a state of {self.name} "
                f"{'holds more than has been shown' if self.upper_kind else 'cannot be copied'}. "
                "Use a method that does not look ahead; `stopenv check` tells the cause."
            )

    def require_one_stop(self, what: str) -> None:
        if self.rights.several:
            raise StopEnvError(
                f"{what} is for one stop, but this problem has {self.rights}. Several stops work "
                "with `solve`, and with agents such as expansion, lsm and ppo."
            )

    @property
    def coordinates(self) -> int:
        """How many of the columns seen are the problem's own. Any others come after them."""
        return self.observation_size - 2

    def column_names(self) -> list[str]:
        names = self.problem.coordinate_names
        if names is None and getattr(self.problem.observe, "__func__", None) is Problem.observe:
            names = states.key_names(self.plain.specimen)
        listed = isinstance(names, Collection) and not isinstance(names, str)
        if names is not None and listed and len(names) == self.coordinates:
            return list(map(str, names))
        if names is not None:  # no error, since a subclass may show more than its base names
            warnings.warn(
                f"{self.name}.coordinate_names should list a name for each of the "
                f"{self.coordinates} numbers that it shows; got {names!r:.80}.",
                StopEnvWarning,
                stacklevel=1,
            )
        return [f"observed[{i}]" for i in range(self.coordinates)]

    @cached_property
    def specimen(self) -> State:
        """Two initial states, for their structure and size."""
        specimen = self.initial(2, Seed(0).rng("specimen"))
        self._require_width(states.width(specimen))
        return specimen

    def _require_width(self, width: int) -> None:
        if width > limits.WIDTH or width * (self.horizon + 1) > limits.PATH_ENTRIES:
            raise StopEnvError(
                f"{self.name} has {width:,} numbers in a state and {self.horizon + 1:,} dates. "
                f"The limits are {limits.WIDTH:,} in a state and {limits.PATH_ENTRIES:,} in a "
                "whole path. Keep less in the state, or use fewer dates."
            )

    @cached_property
    def observation_size(self) -> int:
        return (
            2
            + outputs.matrix(
                f"{self.name}.observe", 0, self.problem.observe(0, self.specimen), 2
            ).shape[1]
        )

    @property
    def shape(self) -> tuple[int, int]:
        """What a fitted policy depends on: the horizon and the size of an observation."""
        return self.horizon, self.observation_size + self.rights.columns

    def seen_in(self, observations: Array) -> Array:
        return observations[:, 2 : self.observation_size]

    @cached_property
    def width(self) -> int:
        """The numbers that one path needs at one date, for planning time and memory."""
        held = self.episodic.entries_held if self.episodic else 0
        return max(states.width(self.specimen), self.observation_size - 2) + held

    @cached_property
    def regular_draws(self) -> float:
        return (
            probes.regular_draws(self.again()) if self.plain is self else self.plain.regular_draws
        )

    @cached_property
    def batch_rows(self) -> int:
        """States per call: few enough for the cache, enough to hide Python's cost."""
        fewest = min(2_048, 4_000_000 // max(self.width, 1))
        return min(max(400_000 // (self.width + 4), fewest), 65_536)

    @cached_property
    def _reads_columns(self) -> bool:
        if self.plain is not self or self.column_major or self.episodic or self.width < 2:
            return False
        return probes.reads_columns(self.again())

    def to_read(self, state: State) -> State:
        """A batch for `reward`, `observe` and `may_stop`, on which their reductions run faster."""
        return states.by_columns(state) if self._reads_columns else state

    def families(self, parents: int, siblings: int) -> list[slice]:
        """The parents in groups whose continuations fill one batch."""
        limits.refuse_to_hold(
            4 * siblings * self.width, f"{siblings:,} continuations", "Use fewer."
        )
        rows = min(self.batch_rows, max(_VALUES // self.rights.modes, 8_192))
        return spans(parents, rows // siblings)

    @cached_property
    def _width_of_no_paths(self) -> int:
        return probes.width_of_no_paths(self.problem)

    def initial(self, n: int, rng: np.random.Generator) -> State:
        self._require_width(self._width_of_no_paths)  # before even one path takes the memory
        try:
            return outputs.batch(f"{self.name}.initial", self.problem.initial(n, rng), n)
        except MemoryError as error:
            raise StopEnvError(
                f"{self.name}.initial ran out of memory for {n:,} paths ({error}). Keep less in "
                f"the state, which may hold {limits.WIDTH:,} numbers."
            ) from None

    def replaying(self, episodes: Array) -> State:
        """The states at date 0 of these episodes of a `Replayed` problem."""
        return self.lifted(0, episodes, None)

    def must_stop(self, t: int, state: State) -> Array | None:
        """Which recorded episodes have no later row, if some end before the horizon."""
        return self.replayed.has_ended(t, self.inner(state)) if self.replayed else None

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        return self.consume(t, states.copy(state), rng)

    def count(self, steps: int) -> None:
        with self._counting:
            self.steps += steps

    def consume(self, t: int, state: State, rng: np.random.Generator) -> State:
        """`advance`, for a state that the caller will not use again."""
        n = states.count(state)
        self.count(n)
        return outputs.batch(f"{self.name}.advance", self.problem.advance(t, state, rng), n)

    def walk(self, t: int, state: State, rng: np.random.Generator) -> Iterator[tuple[int, State]]:
        """The date and the states, from date `t` to the horizon."""
        yield t, state
        for date in range(t, self.horizon):
            state = self.advance(date, state, rng)
            yield date + 1, state

    def path(self, n: int, rng: np.random.Generator) -> list[State]:
        """The states of `n` fresh paths at every date."""
        return [state for _, state in self.walk(0, self.initial(n, rng), rng)]

    def reward(self, t: int, state: State) -> Array:
        n = states.count(state)
        reward = outputs.numbers(f"{self.name}.reward", t, self.problem.reward(t, state))
        if reward.shape != (n,):
            raise StopEnvError(
                f"{self.name}.reward gave shape {reward.shape} for {n} paths at date {t}. "
                f"Return one number per path, shape ({n},): `state[:, 0]`, not `state[:, :1]`."
            )
        return self.finite("reward", t, reward)

    def allowed(self, t: int, state: State) -> Array:
        """Which paths may stop."""
        n = states.count(state)
        if not self.restricts or t == self.horizon:
            return np.ones(n, bool)
        allowed = np.asarray(self.problem.may_stop(t, self.inner(state)))
        if allowed.dtype != bool or allowed.shape not in ((n,), ()):
            raise StopEnvError(
                f"{self.name}.may_stop gave {allowed.dtype} of shape {allowed.shape} for {n} paths "
                f"at date {t}. Return one True or False for each path."
            )
        if self.rights.several and t in self.rights.deadlines and not allowed.all():
            raise unsure_deadline(self.rights.at_least, t)
        return np.broadcast_to(allowed, n)

    def available(self, t: int, state: State) -> Array:
        """`Z_t` for bounds and exact methods: the reward, or -inf where no stop is allowed."""
        reward = self.reward(t, state)
        return np.where(self.allowed(t, state), reward, -np.inf) if self.restricts else reward

    def payoffs(self, t: int, state: State) -> Array:
        """The reward of each way to stop, shape (n, ways)."""
        if self.episodic:
            return self.finite("reward", t, self.episodic.payoffs(t, state))
        return self.reward(t, state)[:, None]

    def shown(self, t: int, state: State) -> Array:
        """The reward as an observation gives it."""
        return self.reward(t, state)

    def earned(self, t: int, state: State) -> Array:
        """The reward of the way to stop that looks best."""
        return self.reward(t, state)

    def ended(self, seen: Array) -> Array | None:
        """Which episodes have ended by themselves, if any can."""
        return None

    def seen(self, t: int, state: State) -> Array:
        seen = outputs.matrix(
            f"{self.name}.observe", t, self.problem.observe(t, state), states.count(state)
        )
        if seen.shape[1] + 2 != self.observation_size:
            raise StopEnvError(
                f"{self.name} shows {seen.shape[1]} numbers at date {t}, but "
                f"{self.observation_size - 2} at date 0. Keep the state's shape the same at every "
                "date, or define `observe` to give a fixed number of columns."
            )
        return seen

    def features(self, t: int, seen: Array) -> Array | None:
        features = self.problem.features(t, seen)
        return (
            None
            if features is None
            else outputs.matrix(f"{self.name}.features", t, features, len(seen))
        )

    def observation(self, t: int, state: State, out: Array | None = None) -> Array:
        seen = self.finite("state (or observe)", t, self.seen(t, state))
        observation = np.empty((len(seen), self.observation_size)) if out is None else out
        observation[:, DATE] = t
        observation[:, REWARD] = self.shown(t, state)
        observation[:, SEEN] = seen
        return observation

    def observations(
        self,
        n: int,
        rng: np.random.Generator,
        out: Array | None = None,
        earned: Array | None = None,
        allowed: Array | None = None,
        ended: Array | None = None,
        start: State = None,
    ) -> Array:
        """`n` fresh whole paths, shape (horizon + 1, n, observation_size).

        `earned`, shape (horizon + 1, n), is filled with what a stop would truly pay, `allowed`
        with whether it may be taken, and `ended` as by `must_stop`. `start` gives the first states.
        """
        shape = (self.horizon + 1, n, self.observation_size)
        limits.refuse_to_hold(shape[0] * n * shape[2], f"{n:,} paths", "Ask for fewer.")
        result = np.empty(shape) if out is None else out
        for t, state in self.walk(0, self.initial(n, rng) if start is None else start, rng):
            self.observation(t, state, out=result[t])
            if earned is not None:
                earned[t] = self.earned(t, state)
            if allowed is not None:
                allowed[t] = self.allowed(t, state)
            if ended is not None:
                ended[t] = self.must_stop(t, state)
        return result

    def finite(self, method: str, t: int, values: Array) -> Array:
        if not np.isfinite(values).all():
            fault = "NaN" if np.isnan(values).any() else "an infinite value"
            raise StopEnvError(
                f"{self.name}.{method} gave {fault} at date {t}. Every value must be finite: look "
                "for an overflow, a division by zero, or the log or root of a negative number."
                + " To forbid a stop, define may_stop."
                * (method == "reward" and -np.inf in values)
            )
        return values


def not_ended(simulator: Simulator, observations: Array) -> Array:
    """Of whole paths, shape (dates, n): where the episode has not ended by itself."""
    running = np.ones(observations.shape[:2], bool)
    for t, batch in enumerate(observations):
        if (ended := simulator.ended(simulator.seen_in(batch))) is not None:
            running[t] = ~ended
    return running
