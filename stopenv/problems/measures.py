"""Measures: numbers that describe a stop, such as whether the machine had failed."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from stopenv.core.prices import Limit, Measure
from stopenv.errors import StopEnvError, unknown
from stopenv.problems import outputs, signatures
from stopenv.problems.simulator import Simulator
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

Measures: TypeAlias = Mapping[str, Callable[[int, State], Any] | str] | Iterable[str] | str
_LARGEST = 1e100  # A limit must be smaller than this, so that its fine stays finite.


def measures_of(
    plain: Simulator, given: Measures | None, at_most: Mapping[str, float] | None
) -> dict[str, Measure]:
    """The checked measures by name. If none is `given`, `at_most` names one.

    Each is tried on a few paths, so that a fault shows before any work.
    """
    if given is None:
        given = list(checked_limits(at_most))
    given = given.tolist() if isinstance(given, np.ndarray) else given
    named: Any = [given] if isinstance(given, str) else given
    if isinstance(named, Iterable) and not isinstance(named, Mapping):
        named = {name if isinstance(name, str) else None: name for name in named}
    if not isinstance(named, Mapping) or not all(isinstance(name, str) and name for name in named):
        raise StopEnvError(
            "measures must be names, or a dict from names to functions of (t, state), as in "
            f'measures={{"failed": lambda t, wear: wear >= 1}}; got {given!r:.60}.'
        )
    if named and plain.upper_kind is None:
        raise StopEnvError(
            f"{plain.name} cannot be copied or replayed, so `measures` cannot be used with it. "
            "`stopenv check` tells the cause."
        )
    found = {}
    for name, source in named.items():
        if not (isinstance(source, str) or signatures.accepts(source, 2)):
            raise StopEnvError(
                f"The measure {name!r} must be a function of (t, state); got {source!r:.60}."
            )
        found[name] = partial(_measured, name, plain.measure(source))
        found[name](0, plain.specimen)
    return dict(found)


def _measured(name: str, function: Callable[[int, State], Any], t: int, state: State) -> Array:
    label = f"The measure {name!r}"
    values = outputs.per_path(label, t, function(t, states.copy(state)), states.count(state))
    if not np.isfinite(values).all():
        raise StopEnvError(
            f"{label} gave {values[~np.isfinite(values)][0]} at date {t}. Return a "
            "finite number for each path."
        )
    return values


def measure_of_seen(
    plain: Simulator, source: Callable[[int, Array], Any] | str, width: int | None = None
) -> Callable[[int, State], Any]:
    """A measure of a log or an env, whose states mean nothing to the user.

    A function gets the first `width` observed columns in place of the state. A string names one of
    those columns.
    """
    if not isinstance(source, str):
        return lambda t, state: source(t, plain.seen(t, state)[:, :width].copy())
    names = plain.column_names()[:width]
    if source not in names:
        raise unknown(f"column of {plain.name} to measure", source, names)
    return lambda t, state: plain.seen(t, state)[:, names.index(source)]


def checked_limits(at_most: Any) -> Mapping[str, float]:
    """The argument `at_most` as a mapping that has at most one name."""
    limits = {} if at_most is None else at_most
    is_named = isinstance(limits, Mapping) and all(isinstance(name, str) for name in limits)
    if not is_named or len(limits) > 1:
        raise StopEnvError(
            f'at_most limits one measure, as in at_most={{"failed": 0.01}}; got {at_most!r:.60}.'
        )
    return limits


def limit_of(measures: dict[str, Measure], at_most: Mapping[str, float] | None) -> Limit | None:
    """The checked argument `at_most` as a `Limit`, or None if it is empty."""
    if not (limits := checked_limits(at_most)):
        return None
    ((name, most),) = limits.items()
    if name not in measures:
        raise unknown("measure in at_most", name, measures)
    is_number = isinstance(most, int | float | np.integer | np.floating)
    if not is_number or isinstance(most, bool) or not abs(most) < _LARGEST:
        raise StopEnvError(
            f"The limit on {name!r} must be a finite number between {-_LARGEST:g} and "
            f"{_LARGEST:g}; got {most!r:.60}."
        )
    return Limit(name, float(most), measures[name])
