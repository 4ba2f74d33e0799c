"""Every public name has a NumPy-style docstring that agrees with its signature."""

import dataclasses
import doctest
import inspect

import numpy as np
import pytest

import public
import stopenv

ENTRIES = public.everything()
each_entry = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)


def listed(entry, *sections):
    lines = [line for section in sections for line in entry.doc[section]]
    assert all(line.desc for line in lines), "Each item needs a description."
    return {
        name.strip(" *\\") for line in lines for name in (line.name or line.type).split(",") if name
    }


@each_entry
def test_it_has_a_summary(entry):
    summary = " ".join(entry.doc["Summary"])
    assert summary.endswith(".")
    assert len(entry.doc["Summary"]) == 1


@pytest.mark.parametrize(
    "entry", [entry for entry in ENTRIES if entry.parameters], ids=lambda entry: entry.name
)
def test_it_lists_its_arguments(entry):
    arguments = {parameter.name for parameter in entry.parameters}
    if entry.is_class and not entry.doc["Parameters"]:
        # Users are handed such a class, and do not construct it.
        assert entry.doc["Attributes"] or entry.doc["Methods"]
    elif any(parameter.kind is parameter.VAR_KEYWORD for parameter in entry.parameters):
        assert listed(entry, "Parameters", "Other Parameters") >= arguments
    else:
        assert listed(entry, "Parameters", "Other Parameters") == arguments


@pytest.mark.parametrize(
    "entry", [e for e in ENTRIES if inspect.isfunction(e.value)], ids=lambda entry: entry.name
)
def test_it_says_what_it_returns(entry):
    returns = inspect.signature(entry.value).return_annotation not in (None, "None")
    assert bool(listed(entry, "Returns", "Yields")) == returns


@pytest.mark.parametrize(
    "entry", [e for e in ENTRIES if e.is_class and e.module], ids=lambda entry: entry.name
)
def test_a_class_lists_its_attributes(entry):
    """One with a `Methods` section lists only its public members."""
    documented = listed(entry, "Parameters", "Attributes")
    own = {name for name, member in entry.own_members().items() if not public.is_method(member)}
    if dataclasses.is_dataclass(entry.value):
        own |= {f.name for f in dataclasses.fields(entry.value) if not f.name.startswith("_")}
    assert entry.doc["Methods"] or own <= documented, own - documented


@pytest.mark.long
@pytest.mark.parametrize(
    "entry", [entry for entry in ENTRIES if ">>>" in entry.text], ids=lambda entry: entry.name
)
def test_its_example_runs(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in ("problems", "agents"):  # an example may register a name
        registry = stopenv.plugins.registry
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))
    names = {"stopenv": stopenv, "np": np, "__name__": "example"}
    example = doctest.DocTestParser().get_doctest(entry.text, names, entry.name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
