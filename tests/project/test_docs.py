"""Every example, and every Python block of the docs, runs."""

import re
import shlex

import pytest
import typer

import stopenv
import stopenv.toolkit
from helpers import ROOT
from scripts import output_of
from stopenv.cli.app import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, kind="python"):
    return re.findall(rf"(?ms)^```{kind}\n(.*?)^```", page.read_text("utf-8"))


def test_every_command_is_one_that_the_command_line_takes():
    commands = typer.main.get_command(app).commands
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    ours = [shlex.split(line, comments=True) for line in lines if line.startswith("stopenv ")]
    assert len(ours) > 10
    for _, name, *arguments in ours:
        commands[name].make_context(name, arguments)


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_blocks_run_in_order(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join([*blocks(page), "print('the end')"]), "utf-8")
    assert output_of("page.py", cwd=tmp_path).endswith("the end\n")


@pytest.mark.long
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs(example, tmp_path):
    assert output_of(example, cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            text = linked.read_text("utf-8").lower().replace(",", "").replace("'", "")
            assert f"# {anchor.replace('-', ' ')}\n" in text


def test_the_docs_name_every_problem_parameter_agent_and_public_name():
    listing, text = stopenv.available(), {page.stem: page.read_text("utf-8") for page in PAGES}
    for env in listing["envs"]:
        _, found, entry = text["catalogue"].partition(f"### {env['id'].removeprefix('stopenv/')}\n")
        assert found
        assert all(f"{name}=" in entry.partition("###")[0] for name in env["params"]), env["id"]
    assert all(f"`{agent['name']}`" in text["agents"] for agent in listing["agents"])
    assert all(f"`{name}" in text["toolkit"] for name in stopenv.toolkit.__all__)
    assert all(f"`{name}`" in text["development"] for name in stopenv.__all__)
