"""Problems that earn or cost something while they wait, in the money of each date."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from stopenv.core.graph import Carry
from stopenv.errors import StopEnvError
from stopenv.problems import outputs
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.problems.strays import stray_method
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

_PROBED_PATHS = 256  # So many paths show whether a method `discount` ever differs from 1.
_LEAST_DISCOUNT = 1e-60  # A limit's fine is divided by the total discount, which must pass this.


class RunningProblem(Problem):
    """The base class of a stopping problem with a reward for waiting, and a discount.

    Set `horizon`, and define `initial`, `advance` and at least one of `running_reward` and
    `stopping_reward`. Give each reward in the money of its own date, and keep no running total in
    the state, since stopenv discounts and sums the rewards. An observation is
    `[date, stopping reward, *observed]`. The rest is as for any `Problem`.

    Attributes
    ----------
    horizon : int or None
        The last date, at which every episode stops. With None there is no last date, and no method
        may depend on `t`, so keep any age or season in the state.
    discount : float or method, default 1.0
        What a unit at the next date is worth today. It is a number, or a method
        `discount(t, state)` that returns one number or shape (n,). It must be finite and not
        negative.

    Examples
    --------
    A firm earns a random profit at each date, and may close for good.

    >>> class Firm(stopenv.RunningProblem):
    ...     horizon, discount = 2, 0.8
    ...
    ...     def initial(self, n, rng):
    ...         return rng.uniform(-1, 1, n)
    ...
    ...     def advance(self, t, profit, rng):
    ...         return rng.uniform(-1, 1, len(profit))
    ...
    ...     def running_reward(self, t, profit):
    ...         return profit
    >>> solution = stopenv.solve(Firm, effort="low")
    >>> print(f"{solution.lower.mean:.2f}")
    0.36
    """

    horizon: Any
    discount: Any = 1.0

    def running_reward(self, t: int, state: State) -> Any:
        """Return what is paid at date `t` for continuing to `t + 1`. The default is 0.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        float or array_like of shape (n,)
            A finite number for each path, or one for all, in the money of date `t`.
        """
        return 0.0

    def stopping_reward(self, t: int, state: State) -> Any:
        """Return what is paid for stopping at date `t`. The default is 0.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        float or array_like of shape (n,)
            A finite number for each path, or one for all, in the money of date `t`.
        """
        return 0.0

    def ends(self, t: int, state: State) -> Any:
        """Say which episodes end by themselves at date `t`, as on a failure. By default none do.

        Such an episode is paid its `stopping_reward`, and `advance` never gets its state.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        bool, or array_like of bool, shape (n,)
            An answer for each path, or one for all.
        """
        return False

    def reward(self, t: int, state: State) -> Any:
        """Return `stopping_reward(t, state)`. Override that method, and not this one.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        float or array_like of shape (n,)
            The stopping reward, without any running rewards or discount.
        """
        return self.stopping_reward(t, state)


def discounts_of(name: str, discount: Any, t: int, state: State) -> Array:
    """The factors that the member `discount` of a problem gives, shape (n,)."""
    given = discount(t, state) if callable(discount) else discount
    factors = outputs.per_path(f"{name}.discount", t, given, states.count(state))
    if not 0 <= factors.min() <= factors.max() < np.inf:
        worst = factors[np.argmin((factors >= 0) & (factors < np.inf))]
        raise StopEnvError(
            f"{name}.discount gave {worst:g} at date {t}. It is what a unit at the next date is "
            "worth today, such as 0.99, so it must be finite and not negative."
        )
    return factors


class RunningProcess(Simulator, adapts=RunningProblem):
    """The adapter of a `RunningProblem`. An episode that has ended keeps its last state."""

    problem: RunningProblem
    _methods = ("running_reward", "stopping_reward", "discount", "ends", "may_stop")
    reward_name, carries, _may_be_endless = "stopping reward", True, True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.rights = replace(self.rights, is_free=False)
        self.can_end = _defines(self.problem, "ends")
        # A plain problem that it extends may have a `reward`.
        unused = ("final_reward", *["reward"] * (not _defines(self.problem, "stopping_reward")))
        if stray := stray_method(self.problem, unused):
            raise StopEnvError(
                f"{self.name} defines `{stray}`, which a RunningProblem does not use. Call it "
                "`stopping_reward` or `running_reward`, and leave the discount out of it."
            )

    def consume(self, t: int, state: State, rng: np.random.Generator) -> State:
        if (ended := self.has_ended(t, state)) is None or not ended.any():
            return super().consume(t, state, rng)
        if ended.all():
            return state
        return _kept(ended, state, super().consume(t, _with_stand_ins(state, ended), rng))

    def outcomes(self, t: int, state: State | None) -> tuple[Array, State]:
        if not t or (ended := self.has_ended(t - 1, state)) is None or not ended.any():
            return super().outcomes(t, state)
        if ended.all():
            return np.ones((1, len(ended))), states.copy(state)
        chances, options = super().outcomes(t, _with_stand_ins(state, ended))
        ways = len(chances)
        return chances, _kept(np.tile(ended, ways), states.tile(state, ways), options)

    def reward(self, t: int, state: State) -> Array:
        return self.finite("stopping_reward", t, self._amounts("stopping_reward", t, state))

    def carry(self, t: int, state: State) -> Carry:
        """An ended episode gets its stopping reward as the running one, and a discount of 0."""
        running = self._amounts("running_reward", t, state)
        discounts = discounts_of(self.name, self.problem.discount, t, state)
        if (ended := self.has_ended(t, state)) is not None and ended.any():
            running = np.where(ended, self.reward(t, state), running)
            discounts = np.where(ended, 0.0, discounts)
        return Carry(self.finite("running_reward", t, running), discounts)

    @cached_property
    def is_discounted(self) -> bool:  # type: ignore[override]
        if not callable(self.problem.discount):
            return not np.array_equal(self.problem.discount, 1)
        rng, probe = Seed(0).rng("discounts"), self.again()
        *walk, _ = probe.walk(0, probe.initial(_PROBED_PATHS, rng), rng)
        factors = (discounts_of(self.name, self.problem.discount, *step) for step in walk)
        return any((each != 1).any() for each in factors)

    def discount_until(self, t: int) -> float:
        discount = self.problem.discount
        if not self.is_discounted:
            return 1.0
        if callable(discount) or self.is_endless or not discount**self.horizon > _LEAST_DISCOUNT:
            raise StopEnvError(
                f"at_most cannot be used with the discount of {self.name}. Rewards are discounted "
                "and measures are not, so the best policy depends on the discount since date 0. "
                "Give the problem a horizon and a constant discount that is not close to 0 over "
                "that horizon, or write it as a Problem that keeps the discount in its state."
            )
        return float(discount**t)

    def stakes(self, t: int, state: State) -> Array:
        # No running reward falls at the horizon, so the problem need not give one there.
        if t == self.horizon:
            return self.reward(t, state)
        return self.reward(t, state) + self.carry(t, state).running

    def _amounts(self, method: str, t: int, state: State) -> Array:
        given = member(t, state) if callable(member := getattr(self.problem, method)) else member
        return outputs.per_path(f"{self.name}.{method}", t, given, states.count(state))

    def has_ended(self, t: int, state: State) -> Array | None:
        if not self.can_end:
            return None
        label, n = f"{self.name}.ends", states.count(state)
        return outputs.booleans(label, t, self.problem.ends(t, state), n)

    must_stop = has_ended

    def allowed(self, t: int, state: State) -> Array:
        allowed = super().allowed(t, state)
        ended = self.has_ended(t, state) if self.restricts else None
        return allowed if ended is None else allowed | ended

    def valuations(self, t: int) -> dict[str, Callable[[State], Array]]:
        own: dict[str, Callable[[State], Any]] = {"stopping_reward": partial(self.reward, t)}
        if self.can_end:
            own["ends"] = partial(self.has_ended, t)
        if t < self.horizon:
            own["running_reward"] = lambda state: self.carry(t, state).running
            own["discount"] = lambda state: self.carry(t, state).discounts
        return own | {name: f for name, f in super().valuations(t).items() if name != "reward"}


def _defines(problem: RunningProblem, method: str) -> bool:
    """Whether the problem overrides this method of `RunningProblem`."""
    own = getattr(problem, method)
    return getattr(own, "__func__", own) is not getattr(RunningProblem, method)


def _with_stand_ins(state: State, ended: Array) -> State:
    """A copy with a running episode's state in each ended row, so that rows keep their draws."""
    return states.take(state, np.where(ended, ended.argmin(), np.arange(len(ended))))


def _kept(ended: Array, before: State, after: State) -> State:
    """The states `before` where an episode has ended, and those `after` elsewhere."""

    def merged(old: Array, new: Array) -> Array:
        return np.where(ended.reshape(-1, *[1] * (new.ndim - 1)), old, new)

    return states.apply(merged, before, after)
