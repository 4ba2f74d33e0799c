"""The docs' examples run, their links lead somewhere, and what is generated is up to date."""

import re
import shlex

import pytest
import typer

import outputs
import reference
import stopenv
import tables
from helpers import ROOT
from outputs import PAGES
from scripts import output_of
from stopenv.cli.app import app


def text_of(page):
    return page.read_text("utf-8")


def name_of(path):
    return str(path.relative_to(ROOT))


def test_every_command_is_one_that_the_command_line_takes():
    commands = typer.main.get_command(app).commands
    blocks = [block for page in PAGES for block in outputs.BLOCK.findall(text_of(page))]
    lines = "".join(code for kind, code, _ in blocks if kind == "sh").replace("\\\n", "")
    ours = [shlex.split(line, comments=True) for line in re.findall(r"(?m)^stopenv .*", lines)]
    assert len(ours) > 10
    for _, name, *arguments in ours:
        commands[name].make_context(name, arguments)


def words(text):
    return set(re.findall(r"[A-Za-z]{3,}", text))


@pytest.mark.long
@pytest.mark.parametrize("page", [p for p in PAGES if outputs.shown(text_of(p))], ids=name_of)
def test_a_page_prints_what_it_shows(page, tmp_path):
    """Another processor may give other digits, verdicts and notes, so most words must agree."""
    (tmp_path / "page.py").write_text(outputs.script(text_of(page)), "utf-8")
    printed = outputs.by_block(output_of("page.py", cwd=tmp_path))
    shown = outputs.shown(text_of(page))
    assert len(printed) == len(shown)
    expected = words("".join(shown))
    assert len(expected & words("".join(printed))) >= 0.7 * len(expected)
    assert "```text\n```" not in text_of(page), "Run `make docs-outputs`."


@pytest.mark.long
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=name_of)
def test_an_example_runs(example, tmp_path):
    assert output_of(example, cwd=tmp_path)


@pytest.mark.parametrize("page", [*PAGES, *sorted(reference.FOLDER.glob("*.md"))], ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?ms)^```.*?^```", "", text_of(page))
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text_of(linked))
            assert anchor in map(reference.anchor, headings), f"{target}#{anchor}"


def test_the_files_that_the_docs_name_exist():
    for page in PAGES:
        for name in re.findall(r"`([\w.]+/[\w/]+\.(?:py|ipynb|toml))`", text_of(page)):
            assert any((ROOT / top / name).exists() for top in ("", "stopenv")), (page.name, name)


def test_the_reference_is_that_of_todays_docstrings():
    stale = [path.name for path, text in reference.pages().items() if text_of(path) != text]
    assert not stale, "Run `make docs`."


def test_the_tables_are_those_of_the_stored_results():
    stale = [page.name for page in PAGES if tables.filled(text_of(page)) != text_of(page)]
    assert not stale, "Run `make docs`."


def test_filling_the_tables_keeps_the_text_between_them():
    marks = '<!-- machine -->\n<!-- end -->\nProse.\n<!-- table {"name": "peers"} -->\n<!-- end -->'
    machine, table = tables.filled(marks).split("Prose.")
    assert "cores of" in machine
    assert "QuantLib" in table


def test_the_guide_names_every_built_in_agent():
    guide = text_of(ROOT / "docs" / "agents.md")
    assert all(f"`{agent['name']}`" in guide for agent in stopenv.available()["agents"])
