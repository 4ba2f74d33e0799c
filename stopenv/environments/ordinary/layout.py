"""An env's own observations as rows of numbers."""

import math
import zlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.runtime.states import names_under

# Plain data, so that a policy file can hold it: None for numbers, {"keys": [[key, layout], ...]}
# for a dict, and {"parts": [layout, ...]} for a tuple or a list of unlike things.
Layout: TypeAlias = dict[str, Any] | None


def layout_of(observation: Any, space: Any) -> Layout:
    """The layout of a real observation. The `space` is often wrong, so it only orders the keys."""
    declared = getattr(space, "spaces", None)
    if isinstance(observation, Mapping):
        spaces = declared if isinstance(declared, Mapping) else {}
        keys = list(spaces) if spaces and spaces.keys() <= observation.keys() else None
        return {
            "keys": [
                [key, layout_of(observation[key], spaces.get(key))]
                for key in keys or sorted(observation, key=str)
            ]
        }
    if isinstance(observation, tuple | list) and not all(map(np.isscalar, observation)):
        fits = isinstance(declared, tuple) and len(declared) == len(observation)
        inner = declared if fits and declared else [None] * len(observation)
        return {"parts": list(map(layout_of, observation, inner))}
    return None


def key_names(layout: Layout, observation: Any) -> list[str] | None:
    """A name for each number of a dict observation."""
    if layout is None or "keys" not in layout:
        return None
    names: list[str] = []
    for key, part in layout["keys"]:
        value = observation[key]
        names += names_under(key, len(_flat(part, value)), key_names(part, value))
    return names


def flatten(layout: Layout, observation: Any) -> list[float]:
    try:
        return _flat(layout, observation)
    except (TypeError, ValueError, LookupError):
        raise StopEnvError(
            f"Cannot read the observation {observation!r:.80}. It must be numbers or strings, or "
            "arrays, tuples or dicts of them, in the same form at every step."
        ) from None


def _number(item: Any) -> float:
    """Return the item as a number. A string gets a hash that is the same in every process."""
    return zlib.crc32(item.encode()) / 2**32 if isinstance(item, str) else _flat(None, item)[0]


def _flat(layout: Layout, value: Any) -> list[float]:
    if layout is None:
        try:
            numbers = np.asarray(value, dtype=float).ravel().tolist()
        except ValueError:
            return [_number(item) for item in np.asarray(value, dtype=object).ravel()]
        # None, NaN and infinity are how envs say that there is no value yet.
        return (
            numbers
            if math.isfinite(sum(numbers))
            else np.nan_to_num(numbers, posinf=0, neginf=0).tolist()
        )
    if "keys" in layout:
        return [x for key, part in layout["keys"] for x in _flat(part, value[key])]
    return [x for pair in zip(layout["parts"], value, strict=True) for x in _flat(*pair)]
