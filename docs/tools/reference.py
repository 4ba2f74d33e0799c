"""Writes the pages of docs/reference/ from the docstrings and the command line's help."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import public
import stopenv
import stopenv.expansion
import stopenv.toolkit
import stopenv_agents
from public import Entry
from stopenv.cli.app import app
from stopenv.plugins import parameters, registry
from stopenv.plugins.known_values import known_values

FOLDER = Path(__file__).parent.parent / "reference"
NOTICE = "<!-- `make docs` writes this page from the source. Edit the docstrings, not the page. -->"

# The names of `stopenv`, by page.
TOPICS = {
    "running": "solve compare evaluate expand benchmark check assert_conforms available",
    "problems": "Problem RunningProblem Switching END FiniteProblem MarkovChain ScenarioTree "
    "HistoryProblem MultipleStopping Renewal Recorded register",
    "envs": "make make_vec clone_and_continue Paths StoppingEnv StoppingVectorEnv",
    "agents": "Agent Controller Planner Training make_agent register_agent load decide",
    "results": "Estimate Solution Score Comparison Series Benchmark Conformance load_results "
    "write_report StopEnvError StopEnvWarning",
}
INTRODUCTIONS = {
    "running": ("Running", "These functions of `stopenv` solve, compare and check."),
    "problems": ("Problems", "These are the ways to state a problem, from a model or a log."),
    "envs": ("Envs", "These names of `stopenv` turn a problem into a Gymnasium env."),
    "agents": ("Agents", "These names of `stopenv` define, load and play policies."),
    "results": ("Results and errors", "These are what the functions of `stopenv` return or raise."),
    "built-in-agents": ("Built-in agents", "These are the classes of `stopenv_agents`."),
    "expansion": ("The paper's objects", "These are the names of `stopenv.expansion`."),
    "toolkit": ("Toolkit", "These are the names of `stopenv.toolkit`, for authors of plugins."),
    "catalogue": (
        "Built-in problems",
        "Each id begins with `stopenv/`, which `stopenv.make` and the command line let you leave "
        "off. Give parameters as `stopenv.make(id, name=value)` or `--set name=value`. A result "
        "shows a known value when its parameters match one of those listed here.",
    ),
}
LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")


class Reference:
    """The entries by page, and the links between them."""

    def __init__(self) -> None:
        names = public.entries_of(stopenv) | {"Controller": public.controller()}
        self.pages = {page: [names.pop(n) for n in text.split()] for page, text in TOPICS.items()}
        if names:
            raise SystemExit(f"Give each of these a page in TOPICS: {', '.join(names)}.")
        self.pages |= {
            "built-in-agents": [*public.entries_of(stopenv_agents).values()],
            "expansion": [*public.entries_of(stopenv.expansion).values()],
            "toolkit": [*public.entries_of(stopenv.toolkit).values()],
            "catalogue": public.catalogue(),
        }
        self.targets = {
            spelling: f"{page}.md#{anchor(each.name)}"
            for page, entries in self.pages.items()
            for entry in entries
            for each in (entry, *entry.methods())
            for spelling in spellings(each.name, entry.module)
        }

    def linked(self, text: str, own: Entry) -> str:
        def link(found: re.Match[str]) -> str:
            target = self.targets.get(found[1])
            return f"[{found[0]}]({target})" if target and found[1] != own.name else found[0]

        return re.sub(r"`([^`\n]+)`", link, text)

    def prose(self, lines: list[str], own: Entry) -> str:
        """Doctests and indented lines become code blocks."""
        parts = []
        for paragraph in re.split(r"\n\s*\n", "\n".join(lines).strip("\n")):
            words, prompt, session = paragraph.partition(">>>")
            if words.startswith("    "):
                parts.append(f"```text\n{inspect.cleandoc(chr(10) + words)}\n```")
            elif words.strip():
                parts.append(self.linked(words.strip(), own))
            if prompt:
                parts.append(f"```pycon\n>>>{session}\n```")
        return "\n\n".join(parts).replace("\n```\n\n```pycon\n", "\n\n")

    def item(self, line: Any, own: Entry) -> str:
        names = ", ".join(f"`{name.strip()}`" for name in line.name.replace("\\", "").split(","))
        kind = re.sub(r"\w+", lambda word: self.as_type(word[0]), line.type.replace("*", r"\*"))
        head = f"{names} ({kind})" if line.name and kind else kind or names
        return f"- {head}: " + self.prose(line.desc, own).replace("\n", "\n  ").replace(
            "  \n", "\n"
        )

    def as_type(self, word: str) -> str:
        return f"[{word}]({self.targets[word]})" if word in self.targets and word[0] < "a" else word

    def entry(self, entry: Entry, level: int, call: str) -> Iterator[str]:
        yield f"{'#' * level} {entry.name}"
        yield f"```python\n{call}\n```"
        yield self.prose([*entry.doc["Summary"], "", *entry.doc["Extended Summary"]], entry)
        for section in LISTS:
            if entry.doc[section]:
                yield f"**{section}**"
                yield "\n".join(self.item(line, entry) for line in entry.doc[section])
        for section in ("Notes", "References", "Examples"):
            if entry.doc[section]:
                yield f"**{section}**"
                yield self.prose(entry.doc[section], entry)

    def name(self, entry: Entry) -> Iterator[str]:
        yield from self.entry(entry, 2, declaration(entry))
        bases = entry.value.__mro__[1:] if entry.is_class else ()
        if base := next((base for base in bases if base in public.public_classes()), None):
            yield self.linked(f"It inherits the members of `{base.__name__}`.", entry)
        for method in entry.methods():
            yield from self.entry(method, 3, signature(method.name, method.parameters or []))

    def problem(self, entry: Entry) -> Iterator[str]:
        id = f"stopenv/{entry.name}"
        defaults = parameters.defaults(registry.problems[id].load())
        given = [f'"{entry.name}"', *(f"{name}={value!r}" for name, value in defaults.items())]
        yield from self.entry(entry, 2, call_of("stopenv.make", given))
        if known := known_values(id):
            yield "**Known values**"
            rows = ["| parameters | optimum | source |", "| --- | --- | --- |"]
            for params, value in known:
                changed = " ".join(f"`{name}={value}`" for name, value in params.items())
                optimum = str(value).removesuffix(f" ({value.source})")
                rows.append(f"| {changed or 'the defaults'} | {optimum} | {value.source} |")
            yield "\n".join(rows)

    def page(self, page: str) -> Iterator[str]:
        title, introduction = INTRODUCTIONS[page]
        yield from (f"# {title}", NOTICE, introduction)
        rows = [
            f"| [`{entry.name}`](#{anchor(entry.name)}) | {' '.join(entry.doc['Summary'])} |"
            for entry in self.pages[page]
        ]
        yield "\n".join(["| name | summary |", "| --- | --- |", *rows])
        for entry in self.pages[page]:
            yield from self.problem(entry) if page == "catalogue" else self.name(entry)


def anchor(heading: str) -> str:
    return re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-"))


def spellings(name: str, module: str) -> list[str]:
    """A bare name in lower case is linked only if no argument or method is likely to share it."""
    is_clear = name[0].isupper() or "_" in name or name in TOPICS["running"].split()
    return [f"{module}.{name}", *[name] * is_clear]


def call_of(name: str, arguments: list[str]) -> str:
    """Texts get double quotes, because ruff checks the code in the pages too."""
    arguments = [re.sub(r"'([^'\"]*)'", r'"\1"', argument) for argument in arguments]
    line = f"{name}({', '.join(arguments)})"
    return (
        line if len(line) <= 80 else "\n".join([f"{name}(", *(f"    {a}," for a in arguments), ")"])
    )


def signature(name: str, given: list[inspect.Parameter]) -> str:
    """Types are left to the docstring, which gives them in words."""
    arguments = [str(parameter.replace(annotation=parameter.empty)) for parameter in given]
    kinds = [parameter.kind for parameter in given]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        arguments.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    return call_of(name, [re.sub(r"=<.*>$", "=...", argument) for argument in arguments])


def declaration(entry: Entry) -> str:
    name = f"{entry.module}.{entry.name}".lstrip(".")
    if entry.is_class:
        is_constructed = entry.parameters is not None and entry.doc["Parameters"]
        return signature(f"class {name}", entry.parameters) if is_constructed else f"class {name}"
    return name if entry.parameters is None else signature(name, entry.parameters)


def commands() -> Iterator[str]:
    yield from ("# Commands", NOTICE)
    yield "This is the text of `--help`. [The guide](../command-line.md) has examples."
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        usage = ["stopenv", name, *(argument.name.upper() for argument in arguments), "[OPTIONS]"]
        yield from (f"## stopenv {name}", f"```text\n{' '.join(usage)}\n```")
        yield inspect.cleandoc(command.help)
        rows = ["| argument | meaning |", "| --- | --- |"]
        for p in (p for p in command.params if not p.hidden):
            is_flag = p in arguments or p.is_flag
            written = p.name.upper() if p in arguments else p.opts[0]
            written += "" if is_flag else f" {p.metavar or p.name.upper()}"
            default = "" if p.default is None or is_flag else f" The default is `{p.default}`."
            rows.append(
                f"| `{written}` | {' '.join(p.help.split())}{default} |".replace("\\[", "[")
            )
        yield "\n".join(rows)


def pages() -> dict[Path, str]:
    reference = Reference()
    parts = {page: reference.page(page) for page in reference.pages} | {"commands": commands()}
    return {FOLDER / f"{page}.md": "\n\n".join(each) + "\n" for page, each in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
