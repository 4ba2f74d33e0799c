"""*Carriers*: the attributes in which an env keeps the draws that `reset` made in advance."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from stopenv.environments.conditioned.snapshots import Snapshots
from stopenv.environments.ordinary.deep_copy import is_plain
from stopenv.environments.ordinary.driver import Env

Address: TypeAlias = tuple[Any, ...]  # attributes and keys, from the outermost wrapper in

_DEPTH = 12  # the deepest nesting that is searched, which also ends a search through a cycle


def differences(one: Any, other: Any, snapshots: Snapshots, at: Address = ()) -> Iterator[Address]:
    """Yield the innermost addresses at which two envs hold different values."""
    if one is other:
        return
    scopes = _scope(one), _scope(other)
    if scopes[0] and scopes[1] and scopes[0].keys() == scopes[1].keys() and len(at) < _DEPTH:
        for key, value in scopes[0].items():
            yield from differences(value, scopes[1][key], snapshots, (*at, key))
    elif snapshots(one) != snapshots(other):
        yield at


def carry(addresses: list[Address], source: Env, target: Env) -> Env:
    """Give `target` the values that `source` holds at these `addresses`, and return it."""
    for address in addresses:
        giving, taking = source, target
        for key in address[:-1]:
            giving, taking = _opened(giving)[key], _opened(taking)[key]
        _opened(taking)[address[-1]] = _opened(giving)[address[-1]]
    return target


def _scope(value: Any) -> dict[Any, Any] | None:
    is_open = type(value) is dict or (not callable(value) and is_plain(value))
    return _opened(value) if is_open else None


def _opened(value: Any) -> dict[Any, Any]:
    return value if type(value) is dict else vars(value)
