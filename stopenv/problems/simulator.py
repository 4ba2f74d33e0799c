"""A problem as a process. Every call to its code is made, checked and counted here."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from stopenv.core.graph import Carry
from stopenv.core.prices import Prices
from stopenv.core.process import Costs, Process, Workload
from stopenv.errors import StopEnvError, StopEnvWarning, unknown
from stopenv.problems import finite, outputs, probes, signatures, step_costs
from stopenv.problems.priced import PricedGraph
from stopenv.problems.problem import Problem, Traits
from stopenv.problems.rights import Rights
from stopenv.problems.several import Renewed, WithRights, underlying, unsure_deadline
from stopenv.problems.stopping import EndingRights, StoppingGraph
from stopenv.problems.strays import stray_method
from stopenv.problems.timings import pace_of
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

INFORMED = (
    "The reward is not seen, so the upper bound is for someone who knows the whole state. That "
    "bound may lie far above the optimum; for a tight one, keep beliefs in the state in place of "
    "what is hidden, and pay the expected reward."
)
WINDOW = 16  # the dates on which a problem with no horizon is first looked at
_FEW_OUTCOMES = 128  # past which listing them all costs far more than drawing one
_SECONDS_PER_SUMMARY = 2e-7  # to remember one state, and estimate its reward


class Simulator(Process):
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

    _adapters: ClassVar[dict[type, type["Simulator"]]] = {}
    _methods: ClassVar[tuple[str, ...]] = ("reward", "may_stop")  # those of its kind of problem
    view: Any = None  # the `Summary` that is its information state, if it has one
    ways = 1  # the number of ways to stop
    reward_name = "reward"  # in charts
    reward_is_settled = False  # whether checks found that what is seen settles a hidden reward
    is_examined = False  # whether the adapter checked the problem as it was made
    carries = False  # whether going on pays or discounts anything
    can_end = False  # whether an episode may end by itself, whatever rights it has left

    is_discounted = False  # whether a later unit is worth less than today's
    may_be_endless = False  # whether its kind of problem may have no horizon
    stops_take_a_step = False  # whether a renewal counts the stop itself as a date

    optional_columns = 0  # the last of an observation, without which an older policy may play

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
        self.stated, self.problem = stated, problem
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
        self.restricts = getattr(problem.may_stop, "__func__", None) is not Problem.may_stop
        self.upper_kind = "observed" if problem.reward_is_seen else "informed"
        loops = self.traits.one_at_a_time
        self.workload = Workload(loops=loops, is_python=loops)
        self.pace = pace_of(problem)

    def _checked_horizon(self) -> int:
        return limits.whole(f"{self.name}.horizon", self.problem.horizon, 0, limits.HORIZON)

    def _first_window(self) -> int:
        if not self.may_be_endless:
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
        return WINDOW

    def priced(self, prices: Prices) -> Self:
        """The same process, whose graph has these prices."""
        twin = self._twin()
        twin.prices = prices
        return twin

    def windowed(self, dates: int, fading: float = 0.0) -> Self:
        """The same process with no horizon, seen through a window of so many `dates`.

        With no `fading`, scores end with the window.
        """
        twin = self._twin()
        twin.fading, twin.upper_only_for = (
            fading,
            None if fading else f"policies that end by date {dates:,}",
        )
        twin.horizon, twin.rights = dates, replace(self.rights, horizon=dates, latest=(dates,))
        return twin

    def _twin(self) -> Self:
        twin = self.again()
        for name in ("graph", "_specimen_path"):
            vars(twin).pop(name, None)
        return twin

    @property
    def first_stop(self) -> int:
        """The first date on which an episode may stop. A cycle needs some length."""
        return int(self.prices.renews and not self.prices.head)

    @cached_property
    def graph(self) -> StoppingGraph:
        if self.prices:
            return PricedGraph(self.rights, self)
        return (EndingRights if self.can_end and self.rights.several else StoppingGraph)(
            self.rights, self
        )

    @property
    def plain(self) -> "Simulator":
        return self

    # Paths

    def initial(self, n: int, rng: np.random.Generator) -> State:
        self._require_width(self._width_of_no_paths)  # before even one path takes the memory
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

    def replaying(self, episodes: Array) -> State:
        """The states at date 0 of these episodes of a log."""
        return self.lifted(0, episodes, None)

    def must_stop(self, t: int, state: State) -> Array | None:
        """Which episodes end now whatever is done, as at a log's last row, or None if none can."""
        return None

    # Rewards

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
        n = states.count(state)
        if not self.restricts or t == self.horizon or t < self.first_stop:
            return np.full(n, t >= self.first_stop)
        given = self.problem.may_stop(t, self.inner(state))
        allowed = outputs.booleans(f"{self.name}.may_stop", t, given, n)
        if self.rights.several and t in self.rights.deadlines and not allowed.all():
            raise unsure_deadline(self.rights.at_least, t)
        return allowed

    def carry(self, t: int, state: State) -> Carry:
        """The carry of its graph. A subclass that overrides this `carries`."""
        return Carry.none(states.count(state))

    def discount_until(self, t: int) -> float:
        """What a unit at date `t` is worth at date 0. It raises if that depends on the path."""
        return 1.0

    def measure(self, source: Callable[[int, State], Any] | str) -> Callable[[int, State], Any]:
        """A user's measure as a function of this process's states. A name is that of a method."""
        if not isinstance(source, str):
            return source
        if source.startswith("_") or not callable(method := getattr(self.problem, source, None)):
            names = [name for name in dir(self.problem) if name[0] != "_"]
            own = [name for name in names if callable(getattr(type(self.problem), name, None))]
            raise unknown(f"method of {self.name} to measure", source, own)
        found: Callable[[int, State], Any] = method
        return found

    def durations(self, t: int, state: State) -> Array:
        """The time from date `t` to the next, by which a renewal's rate is measured, shape (n,)."""
        return np.ones(states.count(state))

    def folds(self) -> list[tuple[Problem, Array]]:
        """If each scored path needs an agent that has not learned from it: their problems."""
        return []

    def payoffs(self, t: int, state: State) -> Array:
        """What each way to stop truly pays, shape (n, ways)."""
        return self.reward(t, state)[:, None]

    def expected_payoffs(self, t: int, state: State) -> Array:
        """What agents expect each way to stop to pay, shape (ways, n)."""
        return self.payoffs(t, state).T

    def earned(self, t: int, state: State) -> Array:
        """What the way to stop that looks best truly pays, shape (n,)."""
        return self.reward(t, state)

    def examples(self, n: int, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """What `n` episodes show and pay, if whole paths do not give their payoffs.

        The shapes are (dates, n, observed) and (dates, n, ways), with NaN for what is unknown.
        """
        return None

    def exact_memory(self) -> Any:
        """A memory that holds all that the past tells, or None if one must be learned."""
        return None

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
        return (
            2
            + outputs.matrix(
                f"{self.name}.observe", 0, self.problem.observe(0, self.specimen), 2
            ).shape[1]
        )

    def valuations(self, t: int) -> dict[str, Callable[[State], Array]]:
        """What each method of the problem that only reads a state gives, a row to a path."""

        def features(state: State) -> Array:
            found = self.features(t, self.seen(t, state))
            return np.zeros(states.count(state)) if found is None else found

        valuations = {"reward": partial(self.reward, t), "observe": partial(self.seen, t)}
        if t == self.horizon:
            return dict(valuations)
        return {**valuations, "features": features, "may_stop": partial(self.allowed, t)}

    def readings(self, t: int, state: State) -> dict[str, list[Array]]:
        """What those methods give at any date, which need not be one of the graph's."""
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
        if names is not None:  # no error, since a subclass may show more than its base names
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
        """Which rows may stop, or None if observations do not tell. An env ignores other stops."""
        if not self.restricts or type(self.problem).observe is not Problem.observe:
            return None
        return self.allowed(t, self.state_seen(t, self.seen_in(observations)))

    def state_seen(self, t: int, seen: Array) -> State:
        """The states that show `seen`, in the structure and the types that date `t` has."""
        return states.unflatten(seen, self._specimen_path[t])

    def state_reader(self, env: Any, view: "Simulator") -> Callable[[int, Array], State]:
        """How a planner that sees `view` gets today's state from what is seen, shape (1, d)."""
        if type(self.problem).observe is not Problem.observe:
            raise StopEnvError(
                f"A planner simulates ahead from the state, but {self.name} defines `observe`, so "
                "an observation does not give its state. Call agent.act(env) or "
                "agent.controller(env) in place of agent.predict."
            )
        return self.state_seen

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

    # What it admits, and what a reader should know

    def require_look_ahead(self, what: str) -> None:
        """Refuse `what` unless inner samples have the law of the future given what was seen."""
        if not self.hides_nothing:
            raise StopEnvError(
                f"{what} looks ahead from the state, but a state of {self.name} "
                f"{'holds more than agents observe' if self.upper_kind else 'cannot be copied'}. "
                "Use a method that does not look ahead; `stopenv check` tells the cause."
            )

    def require_one_stop(self, what: str) -> None:
        if self.rights.several:
            raise StopEnvError(
                f"{what} is for one stop, but this problem has {self.rights}. Several stops work "
                "with `solve`, and with agents such as expansion, lsm and ppo."
            )

    def require_series(self, what: str) -> None:
        self.require_one_stop(what)
        if not self.has_series:
            raise StopEnvError(
                f"{what} is for one stop by a last date, with no renewal and no `at_most`. For "
                f"{self.name}, call `solve` without `terms`, or use an agent such as lsm."
            )

    def provenance(self) -> dict[str, Any]:
        """What a fitted agent keeps about the data that it learned from."""
        return {}

    def admit(self, agent: str, sketch: list[str], stops: list[Any] | None) -> None:
        """Refuse an agent that was fitted to other `stops`, or to data that is held out here.

        `sketch` comes from the `provenance` that the agent kept.
        """
        if stops is not None and stops != (own := (self.env_spec() or {"stops": [1]})["stops"]):
            raise StopEnvError(
                f"{agent} was fitted to an env whose stopping actions are {stops}, but those of "
                f"{self.name} are {own}. Fit it again."
            )

    def env_spec(self) -> dict[str, Any] | None:
        """Plain data that tells a controller how to act in the user's own env, if there is one."""
        return None

    def for_several_stops(self, at_least: int) -> Problem:
        """The problem in a form that allows several stops. It raises if there is none."""
        return self.problem

    def findings(self) -> tuple[list[str], list[str]]:
        """The faults and the notes that `check` reports without trials of its own."""
        return [INFORMED] * (not self.problem.reward_is_seen), []

    def warnings(self, has_rare_events: bool) -> list[str]:
        stray = stray_method(self.problem, ("running_reward", "stopping_reward"))
        ignored = f"{self.name} defines `{stray}`, which is ignored unless it is a RunningProblem."
        return [ignored] if stray else []

    def notes(self) -> list[str]:
        rights = [f"Terms: {self.rights}."] * self.rights.several
        return [*rights, *[INFORMED] * (not self.problem.reward_is_seen)]
