"""How an object was built, so that it can be built again with one number changed."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

_recipes: dict[int, "Recipe"] = {}


@dataclass(frozen=True)
class Recipe:
    """The class or function that built an object, and its arguments."""

    factory: Callable[..., Any]
    arguments: Mapping[str, Any]

    def build(self, name: str, value: Any) -> Any:
        """Build the object again with `value` for the argument, or else the attribute, `name`."""
        if name in self.arguments:
            return self.factory(**{**self.arguments, name: value})
        kind: Any = self.factory

        def pinned(own: Any, key: str, given: Any) -> None:
            kind.__setattr__(own, key, value if key == name else given)

        # A temporary subclass pins the attribute, so that whatever `__init__` derives from it
        # uses the new value.
        members = {"__slots__": (), "__setattr__": pinned, name: value}
        built = type(kind)(kind.__name__, (kind,), members)(**self.arguments)
        object.__setattr__(built, "__class__", kind)
        object.__setattr__(built, name, value)
        return built


def remember(built: Any, factory: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Record how `built` was made, for as long as it lives."""
    with suppress(TypeError):  # an object with slots may allow no weak reference
        weakref.finalize(built, _recipes.pop, id(built), None)
        _recipes[id(built)] = Recipe(factory, dict(arguments))


def remembered(built: Any) -> Recipe | None:
    return _recipes.get(id(built))
