"""Finds members of a user's problem that look meant for stopenv, but that nothing would read."""

import dataclasses
import difflib
from collections.abc import Iterator
from functools import cached_property
from types import CodeType
from typing import Any

_OF_A_RUNNING_PROBLEM = ("running_reward", "stopping_reward", "discount", "ends")
_OPTIONAL = ("may_stop", "observe", "features", "final_reward", *_OF_A_RUNNING_PROBLEM)
_GENERATED = ("__init__", "__eq__", "__hash__", "__repr__")  # by a dataclass, from all its fields
_ALIKE = 0.75  # a name that shares this much of its letters with another is taken for a slip


def stray_method(problem: Any, names: tuple[str, ...]) -> str | None:
    """The first of `names` that the user defines and that none of their own methods calls."""
    unread = _unread(problem)
    return next((name for name in names if callable(unread.get(name))), None)


def ignored_members(problem: Any, title: str) -> list[str]:
    """A message for each member that is misspelt, or that only a `RunningProblem` would read."""
    ours = {name for scope in _scopes(problem, of_the_user=False) for name in scope}
    undefined = [name for name in _OPTIONAL if name in ours and not _defines(problem, name)]
    messages = []
    for name, member in _unread(problem).items():
        if name in ours or name.startswith("_"):
            continue
        opening = f"{title} defines `{name}`, which is ignored"
        if name in _OF_A_RUNNING_PROBLEM:
            messages.append(
                f"{opening} unless it is a RunningProblem. Make it one, or use `{name}` in "
                "your other methods."
            )
        elif callable(member) and (meant := difflib.get_close_matches(name, undefined, 1, _ALIKE)):
            messages.append(f"{opening}. If you mean `{meant[0]}`, rename it.")
    return messages


def _scopes(problem: Any, of_the_user: bool = True) -> list[dict[str, Any]]:
    classes = type(problem).__mro__[-2::-1]
    return [dict(vars(c)) for c in classes if c.__module__.startswith("stopenv.") != of_the_user]


def _defines(problem: Any, name: str) -> bool:
    return any(name in scope for scope in _scopes(problem))


def _unread(problem: Any) -> dict[str, Any]:
    """The members of the user's classes that none of their methods mentions."""
    skipped = _GENERATED if dataclasses.is_dataclass(problem) else ()
    members = [pair for scope in _scopes(problem) for pair in scope.items()]
    codes = [_code(member) for name, member in members if name not in skipped]
    used = {name for code in codes for name in _names(code)}
    return {name: getattr(type(problem), name, None) for name, _ in members if name not in used}


def _code(member: Any) -> Any:
    if isinstance(member, property | cached_property):
        member = member.fget if isinstance(member, property) else member.func
    function = getattr(member, "__func__", member)
    return getattr(getattr(function, "__wrapped__", function), "__code__", None)


def _names(code: Any) -> Iterator[str]:
    """The global and attribute names that `code` uses, also in its nested functions."""
    if isinstance(code, CodeType):
        yield from code.co_names
        for inner in code.co_consts:
            yield from _names(inner)
