"""The sensitivities that a user asks for, checked before any work is done."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stopenv.environments.varying import Blueprint, Parameter
from stopenv.errors import StopEnvError
from stopenv.harness.results.solution import SECOND
from stopenv.harness.sensitivities.steps import immovable, moved_simulator
from stopenv.problems.simulator import Simulator

_SPOTS = ("spot", "s0", "s_0", "spot_price")  # these always get a second derivative too
_MOST_ENTRIES = 12  # the entries of a longer list are moved together, and not one by one
_NUDGE = 2.0**-10  # a fractional step, which a parameter that is a count will refuse


class Request(NamedTuple):
    """One derivative to find. With `second`, the second derivative is wanted too."""

    parameter: Parameter
    second: bool
    sum_of: str | None  # the list of which it is an entry, if that was asked for


def requests(plain: Simulator, names: Iterable[str] | str | None) -> list[Request]:
    given = [*names] if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    texts = [name for name in given if isinstance(name, str)]
    if names is not None and len(texts) < len(given):
        raise StopEnvError(f"sensitivities must be a list of parameters' names; got {names!r:.60}.")
    found: dict[str, Request] = {}
    for name in texts:
        if re.search(r"(\^|\*\*)\d+$", name.removesuffix(SECOND)):
            raise StopEnvError(
                f"There is no sensitivity {name:.60}. Ask for NAME to get the first derivative, or "
                f"for NAME{SECOND} to get the first and the second."
            )
        whole = Blueprint(plain.stated).parameter(name.removesuffix(SECOND))
        _require_movable(plain, whole)
        second = name.endswith(SECOND) or whole.base.lower() in _SPOTS
        entries = list(whole.entries()) if whole.values.size <= 2 * _MOST_ENTRIES else []
        for entry in entries if 0 < len(entries) <= _MOST_ENTRIES else [whole]:
            before = found.get(entry.name, Request(entry, False, None))
            listed = whole.name if len(whole.index) < len(entry.index) else before.sum_of
            found[entry.name] = Request(entry, second or before.second, listed)
    return list(found.values())


def _require_movable(plain: Simulator, parameter: Parameter) -> None:
    """Refuse a parameter that is infinite or a count.

    A whole number need not be a count, since a spot price may be 100. So a fractional step is
    tried.
    """
    if not np.isfinite(parameter.values).all():
        raise StopEnvError(f"{parameter.name} is infinite, so it has no sensitivity.")
    if np.asarray(parameter.whole).dtype.kind == "f":
        return
    errors = []
    for step in (_NUDGE, -_NUDGE):
        try:
            moved_simulator(plain, parameter, step)
            return
        except Exception as error:
            errors.append(error)
    raise immovable(parameter, errors[0])
