"""A problem as a process, which calls its code, checks the results and counts the steps."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from stopenv.core.prices import Prices
from stopenv.core.process import Costs, Workload
from stopenv.errors import StopEnvError, StopEnvWarning, unknown
from stopenv.problems import finite, outputs, probes, signatures, step_costs
from stopenv.problems.adapter import Adapter
from stopenv.problems.priced import PricedGraph
from stopenv.problems.problem import Problem, Traits
from stopenv.problems.rights import Rights
from stopenv.problems.several import Renewed, WithRights, underlying, unsure_deadline
from stopenv.problems.stopping import EndingRights, StoppingGraph
from stopenv.problems.strays import ignored_members
from stopenv.problems.timings import pace_of
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

_INFORMED = (
    "The reward is not seen, so the upper bound is for someone who knows the whole state. That "
    "bound may lie far above the optimum. For a tight bound, keep beliefs in the state in place "
    "of what is hidden, and pay the expected reward."
)
_FIRST_WINDOW = 16  # The horizon that a problem with none is given at first.
_FEW_OUTCOMES = 128  # With more than this, listing them costs far more than drawing one.
_SECONDS_PER_SUMMARY = 2e-7  # The time to update one memory and estimate its hidden reward.


class Simulator(Adapter):
    """A problem in the form in which the solvers and agents run it.

    It makes every call to the problem's code, checks the results and counts the steps. An agent
    gets one as `training.simulator` or from `simulator_of`, and passes it on to the other parts of
    the toolkit. Members that are not listed here are internal.

    Parameters
    ----------
    problem : Problem
        An instance of any kind of problem.

    Attributes
    ----------
    name : str
        The problem's name in messages.
    horizon : int
        The last date. If the problem has none, it is the end of the window of dates that is used.
    problem : Problem
        The problem itself, without any `MultipleStopping` or `Renewal` around it.
    rights : Rights
        The constraints on its stops.

    Methods
    -------
    column_names()
        Return the names of the observed columns.

    Raises
    ------
    StopEnvError
        If the problem has no valid horizon, or if one of its methods takes the wrong arguments.
    """

    # `Simulator(problem)` gives the subclass that was declared with `adapts=` for its kind.
    _adapters: ClassVar[dict[type, type["Simulator"]]] = {}
    # The methods of that kind whose arguments are checked, besides those that every kind has.
    _methods: ClassVar[tuple[str, ...]] = ("reward", "may_stop")
    _may_be_endless = False  # Whether that kind may have no horizon.

    def __init_subclass__(cls, adapts: type | None = None) -> None:
        if adapts:
            Simulator._adapters[adapts] = cls

    def __new__(cls, problem: Any = None, *others: Any, **options: Any) -> Self:
        adapter: Any = cls._adapter_of(underlying(problem)) if cls is Simulator else cls
        made: Self = super().__new__(adapter)
        return made

    @classmethod
    def _adapter_of(cls, problem: Any) -> type["Simulator"]:
        """The subclass that `adapts` this kind of problem, or else `Simulator` itself."""
        kinds = type(problem).__mro__
        return next((cls._adapters[kind] for kind in kinds if kind in cls._adapters), Simulator)

    def __init__(self, problem: Problem) -> None:
        stated, problem = problem, underlying(problem)
        self.stated, self.problem = stated, problem  # With and without its rights or renewal.
        # A user's problem may use the name `traits` for something else.
        self.traits = problem.traits if isinstance(problem.traits, Traits) else Traits()
        self.name = self.traits.name or type(problem).__name__
        if not hasattr(problem, "horizon"):
            raise StopEnvError(f"{self.name} has no horizon. Set `horizon` to its last date.")
        self.is_endless = problem.horizon is None
        self.horizon = self._first_window() if self.is_endless else self._checked_horizon()
        renews = isinstance(stated, Renewed)
        self.prices = Prices(renews, head=float(renews and self.stops_take_a_step))
        self.rights = stated.terms() if isinstance(stated, WithRights) else Rights.one(self.horizon)
        self.column_major = self.traits.column_major and "traits" in vars(type(problem))
        self.lists_transitions = finite.lists_transitions(problem)
        methods = ["initial", "advance", "observe", *self._adapter_of(problem)._methods]
        methods += ["starts", "transitions"] * self.lists_transitions
        signatures.require_methods(problem, self.name, methods)
        # Whether some stops may be forbidden.
        self.restricts = getattr(problem.may_stop, "__func__", None) is not Problem.may_stop
        self.upper_kind = "observed" if problem.reward_is_seen else "informed"
        loops = self.traits.one_at_a_time
        self.workload = Workload(loops=loops, is_python=loops)
        self.pace = pace_of(problem)

    def _checked_horizon(self) -> int:
        return limits.whole(f"{self.name}.horizon", self.problem.horizon, 0, limits.HORIZON)

    def _first_window(self) -> int:
        if not self._may_be_endless:
            raise StopEnvError(
                f"{self.name}.horizon is None, but a Problem needs a last date. Set `horizon`, or "
                "subclass stopenv.RunningProblem, which may go on for ever."
            )
        if not self.problem.reward_is_seen:
            raise StopEnvError(
                f"{self.name} has no horizon and sets reward_is_seen to False, but a policy with "
                "no horizon cannot remember earlier observations. Set a horizon, or keep a belief "
                "in the state and pay the expected reward."
            )
        return _FIRST_WINDOW

    def priced(self, prices: Prices) -> Self:
        """A copy of the process whose graph has these multipliers."""
        twin = self._twin()
        twin.prices = prices
        return twin

    def windowed(self, dates: int, fading: float = 0.0) -> Self:
        """A copy of a process with no horizon, with `dates` as the last date of its window.

        If `fading` is 0, scores end with the window.
        """
        twin = self._twin()
        twin.fading = fading
        twin.upper_only_for = None if fading else f"policies that end by date {dates:,}"
        twin.horizon, twin.rights = dates, replace(self.rights, horizon=dates, latest=(dates,))
        return twin

    def _twin(self) -> Self:
        """A copy without the cached members that depend on the horizon or the prices."""
        twin = self.again()
        for name in ("graph", "_specimen_path"):
            vars(twin).pop(name, None)
        return twin

    @property
    def first_stop(self) -> int:
        """The first date on which an episode may stop. A renewal's cycle cannot have length 0."""
        return int(self.prices.renews and not self.prices.head)

    @cached_property
    def graph(self) -> StoppingGraph:
        if self.prices:
            return PricedGraph(self.rights, self)
        if self.can_end and self.rights.several:
            return EndingRights(self.rights, self)
        return StoppingGraph(self.rights, self)

    @property
    def plain(self) -> "Simulator":
        return self

    # Paths

    def initial(self, n: int, rng: np.random.Generator) -> State:
        self._require_width(self._width_of_no_paths)  # Even one path may exhaust the memory.
        try:
            return outputs.batch(f"{self.name}.initial", self.problem.initial(n, rng), n)
        except MemoryError as error:
            raise StopEnvError(
                f"{self.name}.initial ran out of memory for {n:,} paths ({error}). Keep less in "
                f"the state, which may hold {limits.WIDTH:,} numbers."
            ) from None

    def consume(self, t: int, state: State, rng: np.random.Generator) -> State:
        n = states.count(state)
        self.count(n)
        return outputs.batch(f"{self.name}.advance", self.problem.advance(t, state, rng), n)

    def outcomes(self, t: int, state: State | None) -> tuple[Array, State]:
        if not t:
            return finite.first_outcomes(self.problem)
        return finite.outcomes(self.problem, t - 1, states.copy(state))

    def lists_few_outcomes(self) -> bool:
        if not self.lists_transitions or type(self.problem).advance is finite.FiniteProblem.advance:
            return self.lists_transitions
        return len(self.outcomes(1, states.take(self.specimen, slice(1)))[0]) <= _FEW_OUTCOMES

    # Rewards

    def reward(self, t: int, state: State) -> Array:
        n = states.count(state)
        reward = outputs.numbers(f"{self.name}.reward", t, self.problem.reward(t, state))
        if reward.shape != (n,):
            raise outputs.not_per_path(f"{self.name}.reward", t, reward, n)
        return self.finite("reward", t, reward)

    def allowed(self, t: int, state: State) -> Array:
        n = states.count(state)
        if not self.restricts or t == self.horizon or t < self.first_stop:
            return np.full(n, t >= self.first_stop)
        given = self.problem.may_stop(t, self.inner(state))
        allowed = outputs.booleans(f"{self.name}.may_stop", t, given, n)
        if self.rights.several and t in self.rights.deadlines and not allowed.all():
            raise unsure_deadline(self.rights.at_least, t)
        return allowed

    def measure(self, source: Callable[[int, State], Any] | str) -> Callable[[int, State], Any]:
        """A user's measure as a function of this process's states. A string names a method."""
        if not isinstance(source, str):
            return source
        problem = self.problem
        if signatures.takes_date_and_state(problem, source):
            method: Callable[[int, State], Any] = getattr(problem, source)
            return method
        if not source.startswith("_") and callable(getattr(problem, source, None)):
            raise StopEnvError(
                f"{self.name}.{source} cannot be a measure, since its arguments are not "
                "(t, state). Name a method that takes those, and gives a number for each path."
            )
        methods = [name for name in dir(problem) if callable(getattr(type(problem), name, None))]
        own = [name for name in methods if signatures.takes_date_and_state(problem, name)]
        raise unknown(f"method of {self.name} to measure", source, own)

    # Observations

    def seen(self, t: int, state: State) -> Array:
        seen = outputs.matrix(
            f"{self.name}.observe", t, self.problem.observe(t, state), states.count(state)
        )
        if seen.shape[1] + 2 != self.observation_size:
            raise StopEnvError(
                f"{self.name} shows agents {seen.shape[1]} numbers at date {t}, but "
                f"{self.observation_size - 2} at date 0. Keep the state's shape the same at every "
                "date, or define `observe` to give a fixed number of columns."
            )
        return seen

    def features(self, t: int, seen: Array) -> Array | None:
        try:
            features = self.problem.features(t, seen)
        except TypeError:
            # It is checked this late because a problem that only serves as an env never needs it.
            signatures.require_methods(self.problem, self.name, ["features"])
            raise
        if features is None or outputs.is_matrix(features, len(seen)):
            return features
        return outputs.matrix(f"{self.name}.features", t, features, len(seen))

    @cached_property
    def observation_size(self) -> int:
        seen = self.problem.observe(0, self.specimen)
        return 2 + outputs.matrix(f"{self.name}.observe", 0, seen, 2).shape[1]

    def valuations(self, t: int) -> dict[str, Callable[[State], Array]]:
        """The problem's methods that only read a state, by name, for the checks to call.

        Each takes a batch of states at date `t`, and gives a row for each path.
        """

        def features(state: State) -> Array:
            found = self.features(t, self.seen(t, state))
            return np.zeros(states.count(state)) if found is None else found

        valuations = {"reward": partial(self.reward, t), "observe": partial(self.seen, t)}
        if t == self.horizon:
            return dict(valuations)
        return {**valuations, "features": features, "may_stop": partial(self.allowed, t)}

    def readings(self, t: int, state: State) -> dict[str, list[Array]]:
        """What the `valuations` give for `state`, even at a date `t` beyond the graph's."""
        return {name: [read(state)] for name, read in self.valuations(t).items()}

    def column_names(self) -> list[str]:
        """Return the names of the observed columns.

        Returns
        -------
        list of str
            A name for each column that follows the date and the reward in an observation.
        """
        names = self.problem.coordinate_names
        if names is None and getattr(self.problem.observe, "__func__", None) is Problem.observe:
            names = states.key_names(self.plain.specimen)
        listed = isinstance(names, Collection) and not isinstance(names, str)
        if names is not None and listed and len(names) == self.coordinates:
            return list(map(str, names))
        if names is not None:  # This is no error, since a subclass may add columns.
            warnings.warn(
                f"{self.name}.coordinate_names should list a name for each of the "
                f"{self.coordinates} observed columns; got {names!r:.80}.",
                StopEnvWarning,
                stacklevel=1,
            )
        return [f"observed[{i}]" for i in range(self.coordinates)]

    def observations(
        self,
        n: int,
        rng: np.random.Generator,
        out: Array | None = None,
        earned: Array | None = None,
        allowed: Array | None = None,
        ended: Array | None = None,
        start: State = None,
        carry: Array | None = None,
    ) -> Array:
        """`n` fresh whole paths, shape (horizon + 1, n, observation_size).

        `earned`, shape (horizon + 1, n), is filled with what a stop would truly pay, `allowed`
        with whether it may be taken, and `ended` as by `must_stop`. `start` gives the first states.
        `carry`, shape (2, horizon + 1, n), is filled with the running rewards and the discounts.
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
                ended[t] = False if (last := self.must_stop(t, state)) is None else last
            if carry is not None and t < self.horizon:
                carry[:, t] = self.graph.carry(t, state)
        return result

    def allowed_in(self, t: int, observations: Array) -> Array | None:
        """Which rows may stop, or None if all may or if observations do not give the state."""
        if not self.restricts or type(self.problem).observe is not Problem.observe:
            return None
        return self.allowed(t, self._state_seen(t, self.seen_in(observations)))

    def _state_seen(self, t: int, seen: Array) -> State:
        """Rebuild the states at date `t` from their observed columns."""
        return states.unflatten(seen, self._specimen_path[t])

    def state_reader(self, env: Any, view: "Simulator") -> Callable[[int, Array], State]:
        """A function from the date and the observed columns, shape (1, d), to a planner's state.

        `view` is the process as the planner sees it.
        """
        if type(self.problem).observe is not Problem.observe:
            raise StopEnvError(
                f"A planner simulates ahead from the state, but {self.name} defines `observe`, so "
                "an observation does not give its state. Call agent.act(env) or "
                "agent.controller(env) in place of agent.predict."
            )
        return self._state_seen

    @cached_property
    def _specimen_path(self) -> list[State]:
        return self.again().path(2, Seed(0).rng("specimen"))

    # Batches, and what they cost

    @cached_property
    def specimen(self) -> State:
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
    def _width_of_no_paths(self) -> int:
        return probes.width_of_no_paths(self.problem)

    @cached_property
    def regular_draws(self) -> float:
        return probes.regular_draws(self.again())

    @cached_property
    def _reads_columns(self) -> bool:
        return not self.column_major and self.width > 1 and probes.reads_columns(self.again())

    def own_objects(self) -> tuple[Any, ...]:
        return self.stated, self.problem

    def to_read(self, state: State) -> State:
        return states.by_columns(state) if self._reads_columns else state

    def counted_costs(self) -> Costs:
        summary = _SECONDS_PER_SUMMARY * (not self.problem.reward_is_seen)
        return step_costs.counted(self, self.problem, self.traits) + summary, 0.0

    def timed_costs(self, counted: Costs) -> Costs:
        return step_costs.timed(self, counted[0]), 0.0

    # Notes and warnings

    def findings(self) -> tuple[list[str], list[str]]:
        """The faults and the notes that are already known, which `check` adds to its own."""
        return [_INFORMED] * (not self.problem.reward_is_seen), self.warnings(False)

    def warnings(self, has_rare_events: bool) -> list[str]:
        return ignored_members(self.problem, self.name)

    def notes(self) -> list[str]:
        return [*self.rights.notes(), *[_INFORMED] * (not self.problem.reward_is_seen)]
