"""Logs that an env keeps across episodes. Copies that carried them would get slower and slower."""

from collections import deque
from typing import Any, TypeAlias

from stopenv.environments import wrappers
from stopenv.environments.ordinary.driver import Env, is_fixed_law

Address: TypeAlias = tuple[Any, ...]  # a layer's index from the inside, then attributes and keys

_DEPTH = 3  # the levels of attributes and keys that are searched
_WIDEST = 64  # a dict with more keys is data, and is not searched


def containers(env: Env) -> dict[Address, Any]:
    """The lists and dicts that an env holds."""
    found: dict[Address, Any] = {}

    def search(address: Address, scope: dict[Any, Any]) -> None:
        for key, value in scope.items() if len(scope) <= _WIDEST or not address[1:] else ():
            if isinstance(value, list | deque | dict):
                found[*address, key] = value
            inner = value if isinstance(value, dict) else getattr(value, "__dict__", None)
            skipped = key == "env" or callable(value) or is_fixed_law(value)
            if isinstance(inner, dict) and len(address) < _DEPTH and not skipped:
                search((*address, key), inner)

    kept = [layer for layer in wrappers.layers(env)[::-1] if not wrappers.is_watcher(layer)]
    for place, layer in enumerate(kept):
        search((place,), getattr(layer, "__dict__", {}))
    return found


def lengths(env: Env) -> dict[Address, int]:
    return {address: len(container) for address, container in containers(env).items()}


def clear(env: Env, logs: list[Address]) -> None:
    found = containers(env) if logs else {}
    for log in filter(None, map(found.get, logs)):
        log.clear()
