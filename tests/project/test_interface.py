"""The public interface holds all of each release, and grows only on purpose."""

import dataclasses
import hashlib
import inspect
import json

import gymnasium
import pytest
import typer
from gymnasium.envs.registration import EnvSpec

import stopenv
import stopenv.expansion
import stopenv.toolkit
import stopenv_agents
from helpers import ROOT
from stopenv.cli.app import app

FIXTURES = ROOT / "tests" / "fixtures"
# Each record is frozen by its digest.
RELEASES = {"3e4c5a9": "76d103265ef9be58", "e53b1c9": "65e4260e8b1e229f"}


def parameters(function):
    return [
        f"{p.name}:{p.kind.name.lower()}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def describe(value):
    if not inspect.isclass(value):
        return parameters(value) if inspect.isfunction(value) else "value"
    own = {
        name: member
        for base in value.__mro__[::-1]
        if base.__module__.startswith("stopenv")
        for name, member in vars(base).items()
    }
    members = {
        name: parameters(member) if inspect.isfunction(member) else "attribute"
        for name, member in own.items()
        if not name.startswith("_") or (name == "__init__" and inspect.isfunction(member))
    }
    if dataclasses.is_dataclass(value):
        members |= {f.name: "attribute" for f in dataclasses.fields(value) if f.name[0] != "_"}
    return members


def interface():
    listing = stopenv.available()
    return {
        **{
            module.__name__: {name: describe(getattr(module, name)) for name in module.__all__}
            for module in (stopenv, stopenv.expansion, stopenv.toolkit, stopenv_agents)
        },
        "commands": {
            name: sorted(option for parameter in command.params for option in parameter.opts)
            for name, command in typer.main.get_command(app).commands.items()
        },
        "problems": {
            env["id"]: env["params"] for env in listing["envs"] if env["id"].startswith("stopenv/")
        },
        "agents": {agent["name"]: sorted(agent["params"]) for agent in listing["agents"]},
    }


def lost(then, now, place=""):
    """What a program written against `then` could miss in `now`."""
    if isinstance(then, dict) and isinstance(now, dict):
        gone = [f"{place}.{key}" for key in then if key not in now]
        kept = (lost(then[key], now[key], f"{place}.{key}") for key in then if key in now)
        return gone + [fault for faults in kept for fault in faults]
    if not isinstance(then, list) or not isinstance(now, list) or place.startswith(".problems"):
        return [] if then == now else [place]
    ordered = [item for item in then if ":positional" in item]
    required = [item for item in now if ":" in item and "=" not in item and ":var_" not in item]
    fine = set(required) <= set(then) <= set(now) and now[: len(ordered)] == ordered
    return [] if fine else [place]


@pytest.mark.parametrize("release", RELEASES)
def test_todays_interface_contains_each_release(release):
    record = json.loads((FIXTURES / f"interface-{release}.json").read_text())
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
    assert digest.startswith(RELEASES[release])
    assert lost(record, interface()) == []


@pytest.mark.parametrize(
    "now",
    [
        {},
        {"f": ["b:positional_or_keyword=1", "a:positional_or_keyword"]},
        {"f": ["a:positional_or_keyword", "b:positional_or_keyword=2"]},
        {"f": ["a:positional_or_keyword", "b:positional_or_keyword=1", "c:keyword_only"]},
    ],
)
def test_a_break_would_be_noticed(now):
    assert lost({"f": ["a:positional_or_keyword", "b:positional_or_keyword=1"]}, now) == [".f"]


def test_a_gymnasium_spec_of_the_first_release_still_makes_its_env():
    spec = EnvSpec.from_json((FIXTURES / "spec-3e4c5a9.json").read_text())
    assert gymnasium.make(spec).unwrapped.horizon == 2
    assert gymnasium.make_vec(spec, 3, "vector_entry_point").reset(seed=0)[0].shape == (3, 3)


def test_nothing_is_added_by_accident():
    """After adding to the interface on purpose, run this file to rewrite today's record."""
    assert interface() == json.loads((FIXTURES / "interface.json").read_text())


if __name__ == "__main__":
    (FIXTURES / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
