"""An env's actions: as plain values, which a policy file can hold, and as the env takes them."""

from collections.abc import Sized
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stopenv.errors import StopEnvError

# The name of the numpy type in which an env takes its actions, or None for plain values.
ActionType: TypeAlias = str | None

_MOST = 100  # the most actions that an env may have, since each is tried in turn


class Actions(NamedTuple):
    values: list[Any]
    types: list[ActionType]  # the env gets the first that it does not refuse


def actions_of(env: Any, name: str) -> Actions:
    """Return the env's actions, and the types in which it may take them.

    Arrays are passed as `action_space.sample()` gives them. A whole number is passed as an `int`,
    which more code accepts, unless the env needs the numpy integer that `sample()` gives.
    """
    space: Any = getattr(env, "action_space", None)
    if space is None:
        known = (getattr(env, attribute, None) for attribute in ("actions", "n_actions"))
        space = next((found for found in known if isinstance(found, np.ndarray) or found), 2)
    kinds = {kind.__name__ for kind in type(space).__mro__}
    sampled = np.dtype(getattr(space, "dtype", None) or np.int64).name
    values: Any = None
    types: list[ActionType] = [None]
    if isinstance(space, int | np.integer):
        values = range(space)
    elif kinds & {"MultiBinary", "MultiDiscrete"}:
        if np.prod(space.shape) == 1:
            numbers = _numbers(space, getattr(space, "nvec", 2))[: _MOST + 1]
            values, types = [np.full(space.shape, i).tolist() for i in numbers], [sampled, None]
    elif isinstance(getattr(space, "n", None), int | np.integer):
        if not getattr(space, "shape", None):
            values, types = _numbers(space, space.n), [None, sampled]
    elif isinstance(space, list | tuple | range | np.ndarray):
        values = space.tolist() if isinstance(space, np.ndarray) else space
    if not isinstance(values, Sized) or not 2 <= len(values) <= _MOST:
        raise StopEnvError(
            f"{name} has the actions {space!r:.80}, but stopenv needs from 2 to {_MOST} discrete "
            "actions: one that continues, and others that stop. If it is a stopping problem, wrap "
            "it so that its action_space is a Discrete."
        )
    return Actions(list(values), types)  # type: ignore[call-overload]


def typed(action: Any, action_type: ActionType) -> Any:
    """The action as the env takes it. An array is new each time, since the env may change it."""
    return action if action_type is None else np.array(action, action_type)[()]


def is_called(action: Any, name: Any) -> bool:
    """Whether a user who writes `name` means this action. The brackets of an array are optional."""
    return str(action).strip("[]") == str(name).strip("[]")


def _numbers(space: Any, count: Any) -> range:
    start = int(np.ravel(getattr(space, "start", 0))[0])
    return range(start, start + int(np.ravel(count)[0]))
