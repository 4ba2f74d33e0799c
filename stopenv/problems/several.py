"""The wrappers that give a problem several stops: `WithRights`, and `Renewed` for a renewal."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.plugins import registry
from stopenv.problems.problem import Problem
from stopenv.problems.rights import Rights
from stopenv.runtime import limits
from stopenv.runtime.states import Array, State

CONSTRAINTS = {"rights": None, "refraction": 1, "at_least": 0}  # The values are the defaults.


class Restated(Problem):
    """A wrapper that changes the stops of a `problem`, and keeps its paths and rewards.

    A `Simulator` unwraps it.
    """

    problem: Problem

    def initial(self, n: int, rng: np.random.Generator) -> State:
        return self.problem.initial(n, rng)

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        return self.problem.advance(t, state, rng)

    def reward(self, t: int, state: State) -> Any:
        return self.problem.reward(t, state)

    def may_stop(self, t: int, state: State) -> Any:
        return self.problem.may_stop(t, state)

    def observe(self, t: int, state: State) -> Array:
        return self.problem.observe(t, state)

    def features(self, t: int, seen: Array) -> Array | None:
        return self.problem.features(t, seen)

    def starts(self) -> tuple[Any, State]:
        return self.problem.starts()

    def transitions(self, t: int, state: State) -> Sequence[tuple[Any, State]]:
        return self.problem.transitions(t, state)


class Renewed(Restated):
    """A `problem` each of whose stops starts a fresh episode."""


class WithRights(Restated):
    """A `problem` with constraints on its stops."""

    rights: int
    refraction: int
    at_least: int
    open_dates: Array | None  # At each date, every path may stop (2), some (1) or none (0).

    def terms(self) -> Rights:
        """Return the constraints in the form that agents use.

        Returns
        -------
        Rights
            The number of rights, the refraction and the least number of uses.

        Raises
        ------
        StopEnvError
            If the constraints cannot be met within the horizon.
        """
        horizon, apart, latest = self.problem.horizon, self.refraction, list[int]()
        chances = np.full(horizon + 1, 2) if self.open_dates is None else self.open_dates
        for t in np.flatnonzero(chances)[::-1].tolist():
            if len(latest) < self.rights and (not latest or t <= latest[-1] - apart):
                latest.append(t)
        if self.at_least > self.rights:
            raise StopEnvError(f"at_least is {self.at_least}, but rights is only {self.rights}.")
        if self.at_least > len(latest):
            causes = [f"a refraction of {apart}"] * (apart > 1) + ["may_stop"] * (0 in chances)
            raise StopEnvError(
                f"at_least is {self.at_least}, but at most {len(latest)} uses fit in dates 0 to "
                f"{horizon}{' with ' * bool(causes)}{' and '.join(causes)}. Lower at_least."
            )
        if unsure := [t for t in latest[: self.at_least] if chances[t] < 2]:
            raise unsure_deadline(self.at_least, unsure[0])
        rights = Rights(horizon, self.rights, apart, self.at_least, tuple(latest))
        if rights.modes * (horizon + 1) > limits.MODE_DATES:
            raise StopEnvError(
                f"Rights times refraction times dates is {rights.modes * (horizon + 1):,}, and "
                f"the limit is {limits.MODE_DATES:,}. Use fewer rights or dates."
            )
        return rights


def unsure_deadline(at_least: int, t: int) -> StopEnvError:
    """The error for a use that `at_least` may force on a date when `may_stop` may forbid it."""
    return StopEnvError(
        f"at_least is {at_least}, which may need a use at date {t}, but may_stop forbids that on "
        "some paths. Lower at_least, or let may_stop depend on the date alone."
    )


def underlying(problem: Problem) -> Problem:
    """The problem without any rights or renewal around it."""
    return problem.problem if isinstance(problem, Restated) else problem


def restated(stated: Problem, problem: Problem) -> Problem:
    """`problem` with the same rights or renewal around it as `stated` has."""
    if not isinstance(stated, Restated):
        return problem
    twin = copy.copy(stated)
    twin.problem = problem
    return twin


def identity(problem: Problem) -> tuple[str | None, dict[str, Any]]:
    """The registered id, if any, and the parameters with which `make` gives this problem."""
    from stopenv.plugins import parameters

    id = registry.name_in(registry.problems, problem)
    if id or not isinstance(problem, Restated):
        return id, parameters.values(problem)
    id, params = identity(problem.problem)
    if isinstance(problem, Renewed):
        return id, params | {"renew": True}
    given = {name: getattr(problem, name) for name in CONSTRAINTS}
    return id, params | {name: value for name, value in given.items() if value != CONSTRAINTS[name]}
