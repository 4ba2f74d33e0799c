"""A cache for each process. Its values are never sent: another process makes them from the seed."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")

_MOST_OWNERS = 4  # older caches are dropped, since a worker may never be told that one is done
_values: dict[str, dict[int, Any]] = {}


@dataclass(frozen=True)
class WorkerCache(Generic[Value]):
    """A cache that calls `make(i)` once for each `i` in a process, until the `with` block ends."""

    make: Callable[[int], Value]
    _key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __enter__(self) -> "WorkerCache[Value]":
        _values[self._key] = {}
        return self

    def __exit__(self, *error: object) -> None:
        _values.pop(self._key, None)

    def __getitem__(self, index: int) -> Value:
        if self._key not in _values:
            for key in list(_values)[:-_MOST_OWNERS]:
                _values.pop(key, None)
        own = _values.setdefault(self._key, {})
        if index not in own:
            own[index] = self.make(index)
        value: Value = own[index]
        return value
