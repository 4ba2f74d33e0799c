"""torch's generators, found without importing torch. Any code that uses one has imported it."""

import importlib
import sys
from typing import Any


def loaded() -> Any:
    """The global generator, or None if this process has not imported torch."""
    return getattr(sys.modules.get("torch"), "default_generator", None)


def imported() -> Any:
    """The global generator, for a process that has been sent work which uses it."""
    return importlib.import_module("torch").default_generator


def is_generator(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Generator", ()))
