"""Operations on a batch of states: an array, or nested tuples and dicts of arrays."""

import copy as copying
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A numpy array of any shape and dtype, for use in type annotations."""

State: TypeAlias = Any
_BITS = 2.0**40  # states that agree to this relative precision are equal
_NARROW = range(2, 33)  # the widths of the matrices that `by_columns` makes column-major


def apply(function: Callable[..., Any], state: State, *others: State) -> State:
    """`function` of each array of `state`, and of its counterparts in `others`."""
    if isinstance(state, dict):
        return {key: apply(function, state[key], *(o[key] for o in others)) for key in state}
    if isinstance(state, tuple):
        parts = [apply(function, *group) for group in zip(state, *others, strict=True)]
        return type(state)(*parts) if hasattr(state, "_fields") else tuple(parts)
    return function(state, *others)


def leaves(state: State) -> list[Array]:
    """The arrays of `state`, in an order that does not depend on how a dict was built."""
    if isinstance(state, dict):
        return [leaf for key in sorted(state, key=str) for leaf in leaves(state[key])]
    if isinstance(state, tuple):
        return [leaf for part in state for leaf in leaves(part)]
    return [state]


def key_names(state: State) -> list[str] | None:
    """A name for each column of `flatten`, if the state is a dict."""
    if not isinstance(state, dict):
        return None
    parts = ((key, state[key]) for key in sorted(state, key=str))
    return [name for key, part in parts for name in names_under(key, width(part), key_names(part))]


def names_under(key: object, size: int, inner: list[str] | None) -> list[str]:
    """The names of the `size` numbers that a dict holds under `key`, given any `inner` names."""
    if inner:
        return [f"{key}.{name}" for name in inner]
    return [str(key)] if size == 1 else [f"{key}[{i}]" for i in range(size)]


def count(state: State) -> int:
    return len(state if type(state) is np.ndarray else leaves(state)[0])


def width(state: State) -> int:
    """The number of entries in one path's state."""
    return sum(leaf.size for leaf in leaves(state)) // count(state)


def take(state: State, rows: Array | slice) -> State:
    return apply(lambda leaf: leaf[rows], state)


def copy(state: State) -> State:
    return apply(lambda leaf: leaf.copy(order="K"), state)


def by_columns(state: State) -> State:
    """The same states, with each narrow matrix column-major."""
    return apply(
        lambda x: np.asfortranarray(x) if x.ndim == 2 and x.shape[1] in _NARROW else x, state
    )


def concatenate(batches: Sequence[State]) -> State:
    return apply(lambda *parts: np.concatenate(parts), *batches)


def tile(state: State, times: int, column_major: bool = False) -> State:
    """`times` copies of the batch, one after another."""

    def repeated(leaf: Array) -> Array:
        if leaf.ndim != 2 or not column_major:
            return np.tile(np.ascontiguousarray(leaf), (times,) + (1,) * (leaf.ndim - 1))
        n, columns = leaf.shape
        result = np.empty((columns, times, n), leaf.dtype)
        result[...] = np.ascontiguousarray(leaf.T)[:, None, :]
        return result.reshape(columns, times * n).T

    return apply(repeated, state)


def flatten(state: State) -> Array:
    """The batch as one float matrix, shape (n, width)."""
    parts = [leaf.reshape(len(leaf), -1) for leaf in leaves(state)]
    return np.asarray(parts[0] if len(parts) == 1 else np.hstack(parts), dtype=np.float64)


def rounded(state: State) -> Array:
    """The result of `flatten`, rounded so that states that differ only by rounding are equal."""
    mantissas, exponents = np.frexp(flatten(state))
    return np.ldexp(np.rint(mantissas * _BITS) / _BITS, exponents) + 0.0


def unflatten(matrix: Array, like: State) -> State:
    """The inverse of `flatten`, for states with the structure of `like`.

    Each array gets its dtype in `like`, unless that is an integer one and would change the values.
    """
    template = copying.deepcopy(apply(lambda leaf: leaf[:1], like))
    rebuilt, start = {}, 0
    for leaf in leaves(template):
        columns = matrix[:, start : start + leaf.size]
        rebuilt[id(leaf)] = _cast(columns.reshape(len(matrix), *leaf.shape[1:]), leaf.dtype)
        start += leaf.size
    return apply(lambda leaf: rebuilt[id(leaf)], template)


def stored(table: Array | None, n: int, rows: Array, values: Array) -> Array:
    """`table`, which has `n` rows, with `values` in `rows`. Its type widens to hold them."""
    if table is None:
        table = np.zeros((n, *values.shape[1:]), values.dtype)
    table = table.astype(np.result_type(table, values), copy=False)
    table[rows] = values
    return table


def _cast(values: Array, dtype: np.dtype[Any]) -> Array:
    with np.errstate(invalid="ignore"):
        cast = values.astype(dtype)
    return values.copy() if dtype.kind in "biu" and (cast != values).any() else cast
