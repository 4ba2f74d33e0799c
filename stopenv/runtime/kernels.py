"""How every kernel is compiled: cached on disk, and free of the interpreter lock."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from stopenv.runtime import progress

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math but the assumption that values are finite: a NaN must reach the checks.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


class _Cache(FunctionCache):
    """A cache that is damaged, or cannot be written, costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        except Exception:
            with suppress(OSError):
                self.flush()
        progress.say_once("Compiling for this machine. That takes some seconds, and only once.")
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # numba found no writable folder for its cache
        compiled._cache = _Cache(function)
    return cast(Function, compiled)
