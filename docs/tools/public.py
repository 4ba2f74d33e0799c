"""The public names, their members and their parsed docstrings."""

import ast
import inspect
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

from numpydoc.docscrape import NumpyDocString
from sphinx.pycode import ModuleAnalyzer

import stopenv
import stopenv.expansion
import stopenv.toolkit
import stopenv_agents
from stopenv.plugins import registry
from stopenv.policies.controller import Controller

MODULES = (stopenv, stopenv_agents, stopenv.expansion, stopenv.toolkit)


@dataclass(frozen=True)
class Entry:
    """One heading of the reference: a function, a class, a method or a constant."""

    name: str
    module: str  # what a user imports it from; empty if it is reached in another way
    value: object
    text: str

    @cached_property
    def doc(self) -> NumpyDocString:
        return NumpyDocString(self.text)

    @property
    def is_class(self) -> bool:
        return inspect.isclass(self.value) and self.value.__module__.startswith("stopenv")

    @cached_property
    def parameters(self) -> list[inspect.Parameter] | None:
        """The arguments that a user passes, or None if it is not called."""
        if not (self.is_class or inspect.isfunction(self.value)):
            return None
        if self.is_class and not inspect.isfunction(self.value.__init__):
            return None
        every = inspect.signature(
            self.value.__init__ if self.is_class else self.value
        ).parameters.values()
        return [p for p in every if p.name not in ("self", "cls") and not p.name.startswith("_")]

    def own_members(self) -> dict[str, object]:
        """The members with no underscore, but for those that a public base class documents."""
        bases = [base for base in self.value.__mro__[1:] if base in public_classes()]
        return {
            name: member
            for base in self.value.__mro__[::-1]
            if base.__module__.startswith("stopenv") and not any(base in b.__mro__ for b in bases)
            for name, member in vars(base).items()
            if not name.startswith("_")
            and not (any(hasattr(b, name) for b in bases) and not _has_sections(member))
        }

    def methods(self) -> list["Entry"]:
        """Those that the `Methods` section names, or all if there is no such section."""
        if not self.is_class:
            return []
        names = [(line.name or line.type).partition("(")[0] for line in self.doc["Methods"]]
        names = names or [name for name, member in self.own_members().items() if is_method(member)]
        functions = {name: _function(inspect.getattr_static(self.value, name)) for name in names}
        return [
            Entry(f"{self.name}.{name}", "", function, inspect.getdoc(function) or "")
            for name, function in functions.items()
        ]


def _function(member: object) -> object:
    return member.__func__ if isinstance(member, classmethod | staticmethod) else member


def is_method(member: object) -> bool:
    return inspect.isfunction(_function(member))


def _has_sections(member: object) -> bool:
    return is_method(member) and "\n---" in inspect.cleandoc(_function(member).__doc__ or "")


def public_classes() -> list[type]:
    values = (getattr(module, name) for module in MODULES for name in module.__all__)
    return [value for value in values if inspect.isclass(value)]


def _text_of_constant(module: ModuleType, name: str) -> str:
    """A constant is documented by the string that follows its assignment."""
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
            lines = ModuleAnalyzer.for_module(node.module).find_attr_docs().get(("", name), [])
            return "\n".join(lines)
    return ""


def entries_of(module: ModuleType) -> dict[str, Entry]:
    entries = {}
    for name in module.__all__:
        value = getattr(module, name)
        is_ours = getattr(value, "__module__", "").startswith("stopenv")
        has_doc = is_ours and (inspect.isclass(value) or inspect.isfunction(value))
        text = inspect.cleandoc(value.__doc__ or "") if has_doc else _text_of_constant(module, name)
        entries[name] = Entry(name, module.__name__, value, text)
    return entries


def controller() -> Entry:
    return Entry("Controller", "", Controller, inspect.getdoc(Controller) or "")


def catalogue() -> list[Entry]:
    """The built-in problems, by their ids."""
    built_in = {id: entry.load() for id, entry in registry.problems.items() if "stopenv/" in id}
    return [
        Entry(id.removeprefix("stopenv/"), "", value, inspect.cleandoc(value.__doc__ or ""))
        for id, value in built_in.items()
    ]


def everything() -> list[Entry]:
    """Every entry of the reference, with each class's methods after it."""
    names = [*(entry for module in MODULES for entry in entries_of(module).values()), controller()]
    return [each for entry in names for each in (entry, *entry.methods())] + catalogue()
