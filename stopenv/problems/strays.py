"""Finds methods that belong to another kind of problem, and would silently be ignored."""

from collections.abc import Iterator
from types import CodeType
from typing import Any


def stray_method(problem: Any, names: tuple[str, ...]) -> str | None:
    """The first of `names` that the user defines and that none of their own methods calls."""
    scopes = [vars(c) for c in type(problem).__mro__ if not c.__module__.startswith("stopenv.")]
    members = [member for scope in scopes for member in scope.values()]
    functions = [getattr(member, "__func__", member) for member in members]
    used = {name for f in functions for name in _names(getattr(f, "__code__", None))}
    defined = (name for name in names if any(name in scope for scope in scopes))
    return next((x for x in defined if x not in used and callable(getattr(problem, x))), None)


def _names(code: Any) -> Iterator[str]:
    """The global and attribute names that `code` uses, also in its nested functions."""
    if isinstance(code, CodeType):
        yield from code.co_names
        for inner in code.co_consts:
            yield from _names(inner)
