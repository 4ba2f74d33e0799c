"""Imports run one way, and the built-in plugins are plugins like any other."""

import ast
import inspect
import re
import sys
import tomllib
from graphlib import TopologicalSorter

import pytest

import stopenv
from helpers import ROOT
from stopenv import expansion, toolkit

# Low to high. A part may import only from itself and those before it.
LAYERS = """
errors runtime plugins core sampling regression problems records information longrun environments
policies expansion display harness benchmarking cli resolve toolkit __main__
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
    rank = {part: i for i, part in enumerate(LAYERS.split())}
    for module, imported in graph.items():
        package, _, part = module.partition(".")
        assert {name.partition(".")[0] for name in imported} <= {package, "stopenv"}, module
        if package == "stopenv" and part:
            others = [rank[name.split(".")[1]] for name in imported - {"stopenv"}]
            assert max(others, default=0) <= rank[part.split(".")[0]], module
    # The package itself only gathers names. Raises on any other cycle.
    assert list(TopologicalSorter(graph | {"stopenv": set()}).static_order())


def test_the_listing_is_the_architecture():
    loose = [path for path in (ROOT / "stopenv").iterdir() if path.is_file()]
    assert len(loose) <= 8
    folders = {path.parent.name for path in (ROOT / "stopenv").glob("*/__init__.py")}
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    documented = re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)
    assert documented == [part for part in LAYERS.split()[::-1] if part in folders]
    assert folders <= {path.name for path in (ROOT / "tests").iterdir()}


PLUGINS = [
    path for folder in ("agents", "envs", "examples") for path in (ROOT / folder).rglob("*.py")
]


@pytest.mark.parametrize("path", PLUGINS, ids=lambda path: path.name)
def test_built_ins_have_no_power_that_an_outsider_lacks(path):
    public = {"stopenv": stopenv, "stopenv.toolkit": toolkit, "stopenv.expansion": expansion}
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("stopenv.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "stopenv":
            assert {alias.name for alias in node.names} <= set(public[node.module].__all__)
        elif isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
            owner = ast.unparse(node.value)
            assert owner in ("self", "model.policy"), ast.unparse(node)  # the latter is SB3's


def test_the_base_classes_leave_private_names_to_their_subclasses():
    for kind in (*stopenv.Planner.__mro__, *stopenv.FiniteProblem.__mro__):
        if kind.__module__.startswith("stopenv"):
            assert not re.findall(r"(?:self\.|def |^    )(_[^_]\w*)", inspect.getsource(kind), re.M)


def test_the_framework_finds_nothing_by_an_undeclared_name():
    for path in (ROOT / "stopenv").rglob("*.py"):
        found = re.findall(r'(?:get|has)attr\([^()]*, "(_[^_]\w*)"', path.read_text("utf-8"))
        assert set(found) <= {"_fields", "_last_obs", "_last_original_obs"}, path  # not ours


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    listed = [*project["dependencies"], *extras["rl"], *extras["cluster"]]
    known = {re.split("[<>=;]", name)[0].replace("-", "_") for name in listed}
    known = {{"scikit_learn": "sklearn"}.get(name, name) for name in known}
    known |= {*sys.stdlib_module_names, *FOLDERS}
    for package, folder in FOLDERS.items():
        for path in (folder / package).rglob("*.py"):
            pattern = r"^ *(?:import (\w+)[\w.]*(?: as \w+)?$|from (\w+)[\w.]* import )"
            found = re.findall(pattern, path.read_text("utf-8"), re.MULTILINE)
            assert set(map("".join, found)) <= known, path
