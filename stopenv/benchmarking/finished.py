"""Finished cells on disk, each under a hash of everything that it depends on."""

from pathlib import Path
from typing import Any

from stopenv.errors import StopEnvError
from stopenv.runtime import archive

_FORMAT, _VERSION = "stopenv-cell", 2  # 2 keeps the martingale apart from the rewards


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unsaved: dict[str, dict[str, Any]] = {}

    def get(self, key: str) -> dict[str, Any] | None:
        """The stored cell, or None if it is missing or damaged. It is then run again."""
        try:
            return archive.read(self._folder / f"{key}.zip", _FORMAT, _VERSION)
        except StopEnvError:
            return None

    def put(self, key: str, content: dict[str, Any]) -> None:
        archive.write(self._folder / f"{key}.zip", _FORMAT, _VERSION, content)

    def recall(self, key: str) -> Any:
        """What this run or an earlier one was asked to `remember` under `key`, or None."""
        return (self.get(key) or self._unsaved.get(key, {})).get("value")

    def remember(self, key: str, value: Any) -> None:
        """Set `value` aside for `commit` to store, unless `key` has a value already."""
        if self.recall(key) is None:
            self._unsaved[key] = {"value": value}

    def commit(self) -> None:
        while self._unsaved:
            self.put(*self._unsaved.popitem())
