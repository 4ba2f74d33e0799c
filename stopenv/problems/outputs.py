"""Checks on what a problem's methods return. Each `label` names the problem and the method."""

from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

_FLOAT = np.dtype(np.float64)


def as_array(values: Any) -> Array:
    """`values` as an array. A ragged list gives one object, which any check of the type refuses."""
    try:
        return np.asarray(values)
    except ValueError:
        return np.empty((), object)


def as_floats(values: Any) -> Array | None:
    """`values` as an array of floats, or None if they are not all real numbers."""
    if values is None or isinstance(values, str | bytes):
        return None
    # numpy would drop the mask, and use whatever lies under it.
    if _is_masked(values):
        return None
    try:
        return None if np.iscomplexobj(values) else np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return None


def _is_masked(values: Any) -> bool:
    return isinstance(values, np.ndarray) and hasattr(values, "mask") and np.ma.is_masked(values)


def described(values: Any) -> str:
    """Words for a result that `as_floats` refused."""
    if isinstance(values, int):
        return "an int that is too large for a float"
    return "an array with masked entries" if _is_masked(values) else type(values).__name__


def numbers(label: str, t: int, values: Any) -> Array:
    if (floats := as_floats(values)) is None:
        raise StopEnvError(
            f"{label} gave {described(values)} at date {t}. Return an array of real numbers."
        )
    return floats


def per_path(label: str, t: int, values: Any, n: int) -> Array:
    """`values` with shape (n,). A single number is repeated for every path."""
    amounts = numbers(label, t, values)
    if amounts.shape not in ((n,), ()):
        raise not_per_path(label, t, amounts, n)
    return amounts if amounts.ndim else np.full(n, amounts)


def not_per_path(label: str, t: int, amounts: Array, n: int) -> StopEnvError:
    return StopEnvError(
        f"{label} gave shape {amounts.shape} for {n} paths at date {t}. "
        f"Return one number per path, shape ({n},): `state[:, 0]`, not `state[:, :1]`."
    )


def booleans(label: str, t: int, values: Any, n: int) -> Array:
    flags = as_array(values)
    if flags.dtype != bool or flags.shape not in ((n,), ()):
        raise StopEnvError(
            f"{label} gave {flags.dtype} of shape {flags.shape} for {n} paths at date {t}. Return "
            "one True or False for each path."
        )
    return np.broadcast_to(flags, n)


def is_matrix(values: Any, n: int) -> bool:
    """Whether `matrix` would give `values` back as they are."""
    return type(values) is np.ndarray and values.dtype is _FLOAT and values.shape[:-1] == (n,)


def matrix(label: str, t: int, values: Any, n: int) -> Array:
    """`values` as floats with a row for each path, shape (n, d)."""
    rows = numbers(label, t, values)
    if rows.shape[:1] != (n,):
        raise StopEnvError(
            f"{label} gave shape {rows.shape} for {n} paths at date {t}. Return one row per path."
        )
    return rows if rows.ndim == 2 else rows.reshape(n, -1)


def batch(label: str, state: State, n: int) -> State:
    """Return `state`, or raise if it is not a batch of `n` states."""
    for leaf in states.leaves(state) or [state]:
        if not isinstance(leaf, np.ndarray) or leaf.shape[:1] != (n,):
            found = f"shape {leaf.shape}" if hasattr(leaf, "shape") else type(leaf).__name__
            raise StopEnvError(
                f"{label} gave {found} for {n} paths. Return a numpy array whose "
                f"first axis is the path, shape ({n}, ...), or a tuple or dict of such arrays."
            )
    return state
