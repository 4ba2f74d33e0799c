"""Rebuilding a problem with one numeric parameter changed, for sensitivities."""

import copy
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.environments import wrappers
from stopenv.environments.making import MultipleStopping, Renewal, as_problem
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.streams import Streams
from stopenv.errors import StopEnvError, unknown
from stopenv.plugins import parameters
from stopenv.plugins.recipes import Recipe, remembered
from stopenv.problems.probes import fixed_paths
from stopenv.problems.problem import Problem
from stopenv.problems.replayed import Replayed
from stopenv.problems.several import CONSTRAINTS, Renewed, underlying
from stopenv.problems.simulator import Simulator
from stopenv.runtime import evidence
from stopenv.runtime.states import Array

_COUNTS = ("horizon", *CONSTRAINTS)
_GREEKS = {"delta": "spot", "gamma": "spot^2", "vega": "volatility", "rho": "rate"}
_REMEDY = (
    "A sensitivity rebuilds the problem with one parameter changed, so give its class and "
    "arguments to stopenv.make, as in stopenv.make(MyClass, cost=2.0)."
)


class Blueprint:
    """Finds the user's own object inside a problem, and builds the problem around another one."""

    def __init__(self, problem: Problem) -> None:
        self._constraints = problem if type(problem) is MultipleStopping else None
        self._renews = isinstance(problem, Renewed)
        inner = underlying(problem) if self._constraints or self._renews else problem
        if isinstance(inner, Replayed):
            raise StopEnvError("Recorded episodes have no parameters, and so no sensitivities.")
        self._ordinary = inner if isinstance(inner, OrdinaryProblem) else None
        self._layers: list[Any] = self._ordinary.driver.layers if self._ordinary else [inner]
        self._core, self.name = self._layers[-1], type(self._layers[-1]).__name__

    def parameter(self, name: str) -> "Parameter":
        """The argument or attribute `name`, which may have indices as in `spot[0]`."""
        base, indices = re.fullmatch(r"(.*?)((?:\[\d+\])*)", name, re.DOTALL).groups()  # type: ignore[union-attr]
        if base in _COUNTS:
            raise StopEnvError(f"{base} is a whole number, so it has no sensitivity.")
        recipe = self._recipe(base)
        known = {**self._attributes(), **recipe.arguments}
        if base not in known:
            numeric = [key for key in known if is_numeric(known[key]) and key not in _COUNTS]
            if base.lower() in _GREEKS:
                raise StopEnvError(
                    f"To get {base}, name the parameter that it moves, such as "
                    f"{_GREEKS[base.lower()]!r}. {self.name} has: {', '.join(numeric) or 'none'}."
                )
            raise unknown(f"numeric parameter of {self.name}", base, numeric)
        if not is_numeric(value := known[base]):
            raise StopEnvError(f"A sensitivity needs a number, but {base} is {value!r:.60}.")
        self._require_faithful(recipe, base, value)
        index, shape = tuple(map(int, re.findall(r"\d+", indices))), np.shape(value)
        if len(index) > len(shape) or any(i >= n for i, n in zip(index, shape, strict=False)):
            form = f"has shape {shape}" if shape else "is one number, not a list"
            raise StopEnvError(f"There is no {name}, because {base} {form}.")
        return Parameter(self, recipe, base, value, index)

    def around(self, built: Any) -> Problem:
        """The problem, with `built` in place of the user's object."""
        if ordinary := self._ordinary:
            for layer in self._layers[: -len(wrappers.layers(built))][::-1]:
                inner, built = built, copy.copy(layer)
                vars(built)["env"] = inner
            action = (
                ordinary.driver.proceed if ordinary.driver.repeats_stops or self._renews else None
            )
            params = {"horizon": ordinary.horizon, "continue_action": action}
            problem = as_problem(built, params, ordinary.pace, renews=self._renews)
        else:
            problem = built
        if self._constraints:
            return MultipleStopping(
                problem, *(getattr(self._constraints, name) for name in CONSTRAINTS)
            )
        return Renewal(problem) if self._renews else problem

    def _attributes(self) -> dict[str, Any]:
        scopes = [*map(vars, type(self._core).__mro__[::-1]), getattr(self._core, "__dict__", {})]
        return {key: value for scope in scopes for key, value in scope.items() if key[0] != "_"}

    def _recipe(self, name: str) -> Recipe:
        """Return how to rebuild the object: by its factory if that takes `name`, or its class."""
        kind, given = type(self._core), getattr(getattr(self._core, "spec", None), "kwargs", {})
        for recipe in filter(None, map(remembered, self._layers)):
            if recipe.factory is kind:
                given = recipe.arguments
            elif name in (defaults := parameters.defaults(recipe.factory)):
                return Recipe(recipe.factory, {**defaults, **recipe.arguments})
        arguments = parameters.defaults(kind)
        for key in arguments:
            own = (getattr(self._core, at) for at in (key, f"_{key}") if hasattr(self._core, at))
            arguments[key] = next((x for x in own if not callable(x)), arguments[key])
        return Recipe(kind, {**arguments, **given})

    def _require_faithful(self, recipe: Recipe, name: str, value: Any) -> None:
        """Raise unless the recipe reproduces the object, or more than `name` would change."""
        try:
            twin = wrappers.layers(_built(recipe, name, value))[-1]
            changing = self._changing(twin) if self._ordinary else set()
        except Exception as error:
            raise StopEnvError(f"{self.name} cannot be built again ({error}). {_REMEDY}") from None
        for key, own in getattr(self._core, "__dict__", {}).items():
            again: Any = getattr(twin, key, own if self._ordinary else None)
            if key not in changing and _is_setting(own) and not np.array_equal(own, again):
                raise StopEnvError(
                    f"{self.name} has another {key} when it is built again, so its {name} cannot "
                    f"be varied alone. {_REMEDY}"
                )

        if not self._ordinary and not evidence.same(
            fixed_paths(Simulator(self._core)), fixed_paths(Simulator(twin))
        ):
            raise StopEnvError(f"{self.name} gives other paths when it is built again. {_REMEDY}")

    def _changing(self, twin: Any) -> set[str]:
        """Return the attributes that playing changes. It leaves both envs freshly reset."""
        assert self._ordinary
        original, seen = self._ordinary.driver, list[dict[str, Any]]()
        with (driver := original.for_another(twin)).real(0) as restart:
            for _ in range(3):
                restart(0)
                own = getattr(twin, "__dict__", {})
                seen.append({key: np.array(x) for key, x in own.items() if _is_setting(x)})
                with suppress(Exception):  # a wrapper may have renamed its actions
                    driver.play(twin, restart(None), self._ordinary.horizon)
            restart(0)
        with original.real(0) as restart:
            restart(0)
        first, *later = seen
        return {
            key
            for key in {*first, *later[0]}
            if any(not np.array_equal(first.get(key, ()), each.get(key, ())) for each in later)
        }


@dataclass(frozen=True)
class Parameter:
    """One parameter: a number, or all the entries of an array under `index`, moved together."""

    blueprint: Blueprint
    recipe: Recipe
    base: str
    whole: Any
    index: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.base + "".join(f"[{i}]" for i in self.index)

    @property
    def is_argument(self) -> bool:
        return self.base in self.recipe.arguments

    @property
    def values(self) -> Array:
        return np.array(self.whole, float)[self._moving()]

    def entries(self) -> Iterator["Parameter"]:
        """Yield a parameter for each entry that can be moved alone."""
        moving, mirrors = self._moving(), self._is_symmetric()
        for index in map(tuple, np.argwhere(np.triu(moving) if mirrors else moving).tolist()):
            yield Parameter(self.blueprint, self.recipe, self.base, self.whole, index)

    def moved(self, step: float) -> Problem:
        numbers = np.array(self.whole, float) + step * self._moving()
        value = numbers if isinstance(self.whole, np.ndarray) else numbers.tolist()
        value = tuple(value) if isinstance(self.whole, tuple) else value
        return self.blueprint.around(_built(self.recipe, self.base, value))

    def _moving(self) -> Array:
        """A mask of the entries that move. It keeps a matrix's symmetry and unit diagonal."""
        moving = np.zeros(np.shape(self.whole), bool)
        moving[self.index] = True
        if self._is_symmetric():
            moving |= moving.T
            if len(self.index) < 2 and np.all(np.diag(self.whole) == 1):
                np.fill_diagonal(moving, False)
        return moving

    def _is_symmetric(self) -> bool:
        matrix = np.array(self.whole)
        return matrix.ndim == 2 and len(matrix) > 1 and np.array_equal(matrix, matrix.T)


def is_numeric(value: Any) -> bool:
    if not isinstance(value, int | float | np.number | np.ndarray | list | tuple):
        return False
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return False
    return bool(array.dtype.kind in "iuf" and array.size and not np.isnan(array).any())


def _is_setting(value: Any) -> bool:
    return isinstance(value, str | bool) or is_numeric(value)


def _built(recipe: Recipe, name: str, value: Any) -> Any:
    with Streams().isolated(0):  # as `as_problem` builds it
        return recipe.build(name, value)
