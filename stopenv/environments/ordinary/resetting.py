"""What an env's `reset` takes and gives, where the usual APIs leave that open."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from stopenv.environments.ordinary.layout import flatten, layout_of
from stopenv.errors import NonconformingError, StopEnvError

_WRAPPER = """Give stopenv a subclass such as this one in its place:

    class Episodes({name}):
        def reset(self):
            {body}
"""


def takes_seed(layer: Any) -> bool:
    return any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in _parameters(layer))


def refuse_needed_arguments(layers: list[Any]) -> None:
    """Raise if the `reset` of one of an env's layers cannot be called without arguments."""
    for layer in layers:
        named = [p for p in _parameters(layer) if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if needed := [p for p in named if p.default is p.empty]:
            name = type(layer).__name__
            listed = " and ".join(f"`{p.name}`" for p in needed)
            given = ", ".join(
                f"{p.name}=..." if p.kind is not p.POSITIONAL_ONLY else "..." for p in needed
            )
            body = f"return super().reset({given})  # draw at random what differs between episodes"
            raise NonconformingError(
                f"{name}.reset needs {listed}, but stopenv starts episodes with no argument. "
                + _WRAPPER.format(name=name, body=body)
            ) from None


def missing_reset(env: Any) -> StopEnvError:
    """The error for an object that has `step` but no `reset`."""
    name = type(env).__name__
    body = (
        "self.__init__()  # with the arguments that it needs\n"
        "            return ...  # the first observation"
    )
    return StopEnvError(
        f"{name} has `step` but no `reset`, so stopenv cannot start an episode. "
        + _WRAPPER.format(name=name, body=body)
    )


def holds_an_info(pair: tuple[Any, Any], later: Iterable[Any]) -> bool:
    """Whether a `pair` from `reset` is an observation and an info, rather than one observation.

    `later` holds observations from `step`. The first that has the size of the pair, or of its first
    item, settles it.
    """
    whole, first = _size(pair), _size(pair[0])
    for size in map(_size, later):
        if size is not None and size in (whole, first):
            return size != whole
    return pair[1] is None


def _size(observation: Any) -> int | None:
    """How many numbers an observation holds, or None if it is no observation."""
    with suppress(StopEnvError):
        return (
            None if observation is None else len(flatten(layout_of(observation, None), observation))
        )
    return None


def _parameters(layer: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(layer.reset).parameters.values())
    except (TypeError, ValueError):
        return []
