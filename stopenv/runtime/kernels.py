"""How every kernel is compiled: cached on disk, and free of the interpreter lock."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

from stopenv.runtime import progress

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math but the assumption that values are finite: a NaN must reach the checks.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def _sources(function: Any) -> tuple[int, ...]:
    """Checksums of the files of all the kernels that `function` calls, directly or not."""
    found, waiting = {function}, [function]
    while waiting:
        caller = waiting.pop()
        named = (caller.__globals__.get(name) for name in caller.__code__.co_names)
        called = {each.py_func for each in named if isinstance(each, Dispatcher)}
        waiting, found = [*waiting, *(called - found)], found | called
    files = {each.__code__.co_filename for each in found} - {function.__code__.co_filename}
    return tuple(zlib.crc32(Path(file).read_bytes()) for file in sorted(files))


class _Cache(FunctionCache):
    """numba's cache, but one that is damaged or cannot be written only costs a compilation."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """numba notices changes to a kernel's own file. This adds the files of those it calls."""
        return *super()._index_key(sig, codegen), _sources(self._py_func)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        except Exception:
            with suppress(OSError):
                self.flush()
        progress.say_once("Compiling for this machine. This takes a few seconds, and only once.")
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile a function with numba, so that it is cached on disk and releases the GIL.

    Use it as a decorator. The function is compiled at its first call with each set of argument
    types. It is compiled again if its file changes, or the file of a kernel that it calls by name.

    Parameters
    ----------
    function : callable
        A function that numba can compile in nopython mode.

    Returns
    -------
    callable
        The compiled function, which Python code and other kernels can call.

    Notes
    -----
    Floating-point operations may be reordered, so the last digits may differ from numpy's. NaN
    and infinity are kept, and division by zero gives one of them, as in numpy. Indices are not
    checked against the bounds of an array.

    Examples
    --------
    >>> from stopenv.toolkit import kernel
    >>> def total(values):
    ...     result = 0.0
    ...     for value in values:
    ...         result += value
    ...     return result
    >>> kernel(total)(np.arange(4.0))
    6.0
    """
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # numba found no writable folder for its cache
        compiled._cache = _Cache(function)
    return cast(Function, compiled)
