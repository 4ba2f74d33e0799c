"""The keys under which an object's fields are stored, so that a field can be renamed safely."""

from collections.abc import Mapping
from typing import Any


class Schema:
    """Each key of a stored record, and the field that it fills. A key never changes.

    A key that is given alone fills the field of the same name. A file from an earlier release may
    lack the later keys, whose fields then take their defaults.
    """

    def __init__(self, *keys: str, **fields: str) -> None:
        self._fields = {key: key for key in keys} | fields

    def stored(self, value: object) -> dict[str, Any]:
        return {key: getattr(value, field) for key, field in self._fields.items()}

    def fields(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that rebuild the object. An unknown key raises a `KeyError`."""
        return {self._fields[key]: value for key, value in stored.items()}
