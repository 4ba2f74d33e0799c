"""Imports run one way, and the public interface stays as released."""

import ast
import dataclasses
import inspect
import json
from graphlib import TopologicalSorter

import typer

import stopenv
import stopenv.expansion
import stopenv_agents
from helpers import ROOT
from stopenv.cli.app import app

# Low to high. A part may import only from its own line and those above it.
LAYERS = """
errors states jit limits seeds files progress workers estimates evidence tables figures
parameters loading failures archive registry plugins listing
problem finite episodic simulator sampling paths rendering known effort
regression
sight
env vector wrappers adapters ordinary
resolve playing training saving agent storage
fitted checks
harness
expansion report
benchmarking
cli __main__
"""
FOLDERS = {"stopenv": ROOT, "stopenv_agents": ROOT / "agents", "stopenv_envs": ROOT / "envs"}


def import_graph():
    """Each of our modules, and those of ours that it imports, even inside a function."""
    files = {
        ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): path
        for package, folder in FOLDERS.items()
        for path in (folder / package).rglob("*.py")
    }
    graph = {module: set() for module in files}
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & files.keys()
            elif isinstance(node, ast.ImportFrom) and node.module in files:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in inner}
    return graph


def test_imports_run_one_way():
    graph = import_graph()
    rank = {part: i for i, line in enumerate(LAYERS.splitlines()) for part in line.split()}
    for module, imported in graph.items():
        package, _, part = module.partition(".")
        assert {name.partition(".")[0] for name in imported} <= {package, "stopenv"}, module
        if package == "stopenv" and part:
            others = [rank[name.split(".")[1]] for name in imported - {"stopenv"}]
            assert max(others, default=0) <= rank[part.split(".")[0]], module
    # The package itself only gathers names. Raises on any other cycle.
    assert list(TopologicalSorter(graph | {"stopenv": set()}).static_order())


def parameters(function):
    return [
        f"{p.name}:{p.kind.name.lower()}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def describe(value):
    if not inspect.isclass(value):
        return parameters(value)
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
            for module in (stopenv, stopenv.expansion, stopenv_agents)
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


def test_the_public_interface_is_the_released_one():
    """After adding to it on purpose, run this file to rewrite the record. Never take away."""
    assert interface() == json.loads((ROOT / "tests/fixtures/interface.json").read_text())


if __name__ == "__main__":
    (ROOT / "tests/fixtures/interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
