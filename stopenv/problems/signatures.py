"""Checks that a user's functions take the arguments with which they will be called."""

import inspect
from collections.abc import Iterable
from typing import Any

from stopenv.errors import NonconformingError

_ARGUMENTS = {
    "initial": ("n", "rng"),
    "advance": ("t", "state", "rng"),
    "features": ("t", "seen"),
    "starts": (),
    "choices": ("t", "mode", "state"),
    "final_reward": ("mode", "state"),
}
_USUAL_ARGUMENTS = ("t", "state")  # Every other method takes these.
_MAY_BE_NUMBERS = ("discount", "running_reward", "stopping_reward")


def accepts(function: Any, count: int) -> bool:
    """Whether `function` can be called with `count` positional arguments."""
    try:
        # A decorator may change the arguments, so the function that it wraps proves nothing.
        inspect.signature(function, follow_wrapped=False).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature.
        pass
    return True


def takes_date_and_state(problem: Any, method: str) -> bool:
    """Whether this member of the problem is a public method that can be called as `(t, state)`."""
    if method.startswith("_") or method in _ARGUMENTS:
        return False
    return accepts(getattr(problem, method, None), len(_USUAL_ARGUMENTS))


def require_methods(problem: Any, name: str, methods: Iterable[str]) -> None:
    """Raise if one of these methods of the problem called `name` takes the wrong arguments."""
    for method in methods:
        member, arguments = getattr(problem, method), _ARGUMENTS.get(method, _USUAL_ARGUMENTS)
        if accepts(member, len(arguments)) or (method in _MAY_BE_NUMBERS and not callable(member)):
            continue
        fault = f"is {member!r:.40}, which is not a method"
        if callable(member):
            # The plain function shows `self` too, which may be the argument that was forgotten.
            own = inspect.signature(getattr(member, "__func__", member), follow_wrapped=False)
            fault = f"has the wrong arguments, ({', '.join(own.parameters)})"
        right = ", ".join(["self", *arguments])
        raise NonconformingError(f"{name}.{method} {fault}. Define it as `def {method}({right})`.")
