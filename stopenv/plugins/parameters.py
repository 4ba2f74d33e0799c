"""Parameters of problems and settings of agents: checked against their names and annotations."""

import dataclasses
import datetime
import inspect
import json
import math
import re
import typing
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic
from pydantic import Field

from stopenv.errors import StopEnvError, unknown
from stopenv.runtime import limits

Built = TypeVar("Built")

Positive = Annotated[float, Field(gt=0, le=1e15)]
"""The annotation of a `Checked` field for a number above 0, up to 1e15."""

NonNegative = Annotated[float, Field(ge=0, le=1e15)]
"""The annotation of a `Checked` field for a number from 0 to 1e15."""

Probability = Annotated[float, Field(ge=0, le=1)]
"""The annotation of a `Checked` field for a number from 0 to 1, both included."""

Horizon = Annotated[int, Field(ge=0, le=limits.HORIZON)]
"""The annotation of a `Checked` field for a last date: an integer from 0 to 20,000."""

Dates = Annotated[int, Field(ge=1, le=limits.HORIZON + 1)]
"""The annotation of a `Checked` field for a number of dates: an integer from 1 to 20,001."""

Depth = Annotated[int, Field(ge=1, le=limits.DEPTH)]
"""The annotation of a `Checked` field for a number of terms: an integer from 1 to 10,000."""

Hinges = Annotated[int, Field(ge=0, le=limits.HINGES)]
"""The annotation of a `Checked` field for a regression's hinges: an integer from 0 to 128."""

Inner = Annotated[int, Field(ge=1, le=limits.INNER)]
"""The annotation of a `Checked` field for inner samples: an integer from 1 to 65,536."""

Share = Annotated[float, Field(ge=1e-12, lt=1)]
"""The annotation of a `Checked` field for a number from 1e-12 up to, but not including, 1."""

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
"""The annotation of a `Checked` field for two numbers, which are stored as a list."""

PathCount = Annotated[int, Field(ge=2, le=limits.PATHS)]
"""The annotation of a `Checked` field for a number of paths: an integer from 2 to 10^9."""


# A list of names, such as [a,b], whose quotes a shell has removed.
_UNQUOTED_LIST = re.compile(r"\[[^\[\]\"]*[a-zA-Z][^\[\]\"]*\]")
_STRICT = pydantic.ConfigDict(strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)


class Checked:
    """A mixin that makes a dataclass check its fields against their annotations.

    The check runs when an instance is created, and pydantic's annotations work too. It is strict:
    text is not read as a number, and NaN and infinity are refused. numpy's numbers become Python's,
    and arrays and tuples become lists. A subclass with its own `__post_init__` must call
    `super().__post_init__()`.

    Raises
    ------
    StopEnvError
        If a field has the wrong type or is out of range. The message names the field.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from stopenv.toolkit import Checked, Positive
    >>> @dataclass
    ... class Settings(Checked):
    ...     width: Positive = 1.0
    >>> Settings(width=-1)
    Traceback (most recent call last):
        ...
    stopenv.errors.StopEnvError: Settings: width should be greater than 0; got -1.
    """

    def __post_init__(self) -> None:
        hints = typing.get_type_hints(type(self), include_extras=True)
        for name, value in values(self).items():
            setattr(self, name, validated(f"{type(self).__name__}: {name}", hints[name], value))


def validated(label: str, annotation: Any, value: Any) -> Any:
    """Return `value` checked against `annotation`. An error message starts with `label`."""
    value = plain(value)
    try:
        return _adapter(annotation).validate_python(value)
    except pydantic.ValidationError as error:
        # Of a union's complaints, one about the value says more than one about the type.
        faults = sorted(error.errors(), key=lambda fault: fault["type"].endswith("_type"))
        rule = faults[0]["msg"].removeprefix("Input ")
        raise StopEnvError(f"{label} {rule}; got {value!r:.80}.") from None


def _adapter(annotation: Any) -> pydantic.TypeAdapter[Any]:
    try:
        return _kept_adapter(annotation)
    except TypeError:  # an annotation need not be hashable
        return _kept_adapter.__wrapped__(annotation)


@lru_cache(maxsize=256)
def _kept_adapter(annotation: Any) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(annotation, config=_STRICT)


def plain(value: Any) -> Any:
    """Convert numpy's numbers and arrays, and tuples, into the types that JSON and TOML have."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def values(instance: Any) -> dict[str, Any]:
    """Return the constructor arguments of a dataclass, or an empty dict for any other object."""
    if not dataclasses.is_dataclass(instance):
        return {}
    return {f.name: getattr(instance, f.name) for f in dataclasses.fields(instance) if f.init}


def jsonable(value: Any) -> Any:
    """Convert `value` for a JSON file. Whatever JSON cannot hold becomes its text."""
    value = plain(value)
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value if isinstance(value, str | int | float | None) else repr(value)


def defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    """Return each named parameter's default, with None for a required one."""
    return {
        name: None if parameter.default is parameter.empty else parameter.default
        for name, parameter in _named(factory).items()
    }


def build(factory: Callable[..., Built], given: Mapping[str, Any]) -> Built:
    """Call `factory(**given)`, with a clear error for an unknown, mistyped or missing argument."""
    owner = getattr(factory, "__name__", "the problem")
    named = _named(factory)
    open_ended = any(p.kind is p.VAR_KEYWORD for p in _signature(factory).values())
    for name, value in given.items():
        if name not in named and not open_ended:
            raise unknown(f"parameter of {owner}", name, named)
        # In a class that does not check itself, text in place of a numeric default is a mistake.
        default = named[name].default if name in named else None
        checks_itself = isinstance(factory, type) and issubclass(factory, Checked)
        if isinstance(value, str) and type(default) in (int, float) and not checks_itself:
            raise StopEnvError(f"{owner}: {name} should be a number; got {value!r}.")
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in given:
            raise StopEnvError(f"{owner} needs its parameter {name!r}. Give it a value.")
    if inspect.isabstract(factory):
        missing = ", ".join(sorted(factory.__abstractmethods__))  # type: ignore[attr-defined]
        raise StopEnvError(f"{owner} lacks {missing}. Define each as a method of the class.")
    return factory(**given)


def parse_assignment(text: str) -> tuple[str, Any]:
    """`name=value`, where the value is a number, a list, true, false, none, or else text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise StopEnvError(f"Cannot read {text!r}. Write name=value, or name=[0.1,0.2] for a list.")
    return name, _parse_value(value)


def _parse_value(text: str) -> Any:
    words = {"true": True, "false": False, "none": None, "null": None}
    if text.lower() in words:
        return words[text.lower()]
    for reader in (int, float, json.loads):
        try:
            return reader(text)
        except ValueError:
            continue
    if _UNQUOTED_LIST.fullmatch(text):
        return [_parse_value(item.strip()) for item in text[1:-1].split(",")]
    if text.startswith("["):
        raise StopEnvError(f"Cannot read the list {text!r}. Write it like [0.1,0.2].")
    return text


def _signature(factory: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    if isinstance(factory, type):
        initialiser = inspect.getattr_static(factory, "__init__")
        if initialiser is object.__init__:
            return {}
        return dict(list(inspect.signature(initialiser).parameters.items())[1:])
    return inspect.signature(factory).parameters


def _named(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return {
        name: parameter
        for name, parameter in _signature(factory).items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }
