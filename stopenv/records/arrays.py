"""Episodes given as arrays or lists, laid end to end."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.runtime import limits
from stopenv.runtime.states import Array

_SHAPES = "Give rewards of shape (episodes, dates), and observed of shape (episodes, dates, d)"


def flattened(rewards: Any, observed: Any) -> tuple[Array, Array, Array]:
    """The rewards, (rows,), what is observed, (rows, d), and the episodes' lengths."""
    paid = padded("rewards", rewards)
    if paid.ndim != 2 or not paid.size:
        raise StopEnvError(
            f"{_SHAPES}; got rewards of shape {paid.shape}. For one long series, use "
            "Recorded.from_series."
        )
    seen = np.empty((*paid.shape, 0)) if observed is None else padded("observed", observed)
    if seen.shape[:2] != paid.shape:
        raise StopEnvError(f"{_SHAPES}; got {paid.shape} and {seen.shape}.")
    lengths = paid.shape[1] - np.argmax(~np.isnan(paid[:, ::-1]), axis=1)
    inside = np.arange(paid.shape[1]) < lengths[:, None]
    seen = seen.reshape(*paid.shape, seen[0, 0].size)
    for name, values in (("rewards", paid[..., None]), ("observed", seen)):
        if (faulty := inside[..., None] & ~np.isfinite(values)).any():
            place = np.unravel_index(faulty.argmax(), faulty.shape)
            column = f", column {place[2]}" * (name == "observed")
            raise StopEnvError(
                f"{name} has {values[place]} in episode {place[0]} at date {place[1]}{column}. "
                "Every value must be finite, except for NaN after an episode's end."
            )
    return paid[inside], seen[inside], lengths


def padded(name: str, given: Any) -> Array:
    """`given` as floats, with NaN for what is masked and after the ends of shorter episodes."""
    size = len(given) if isinstance(given, Sequence) else np.prod(getattr(given, "shape", 0))
    limits.refuse_to_hold(int(size), name, "Give less data.")
    try:
        if np.ma.isMaskedArray(given):
            return np.ma.filled(given.astype(float), np.nan)
        is_ragged = isinstance(given, list | tuple) or str(getattr(given, "dtype", "")) == "object"
        if not is_ragged or not len(given) or not np.ndim(next(iter(given))):
            return np.asarray(given, float)
        episodes = [np.asarray(episode, float) for episode in given]
        shape = len(episodes), max(map(len, episodes)), *episodes[0].shape[1:]
        limits.refuse_to_hold(int(np.prod(shape)), name, "Give a table, or fewer episodes.")
        result = np.full(shape, np.nan)
        for row, episode in zip(result, episodes, strict=True):
            if episode.shape[1:] != shape[2:]:
                raise ValueError("its episodes have different columns")
            row[: len(episode)] = episode
        return result
    except StopEnvError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise StopEnvError(
            f"{name} must hold numbers ({error}). For a table or a file, use Recorded.from_table."
        ) from None


def flags(name: str, given: Any, episodes: int) -> Array:
    """`given` as a boolean for each episode."""
    with suppress(TypeError, ValueError):
        if len(given) == episodes:
            found = np.asarray(given)
            if found.ndim == 1 and found.dtype.kind in "biuf" and np.isin(found, (0, 1)).all():
                return found.astype(bool)
    raise StopEnvError(
        f"{name} must hold True or False for each of the {episodes:,} episodes; got {given!r:.60}."
    )
