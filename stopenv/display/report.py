"""The HTML page, with its charts inline."""

import re
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup, escape

from stopenv.display import leaderboard, report_charts
from stopenv.display.card import Card
from stopenv.display.leaderboard import Record
from stopenv.display.plot_style import Captioned, rendered, styled
from stopenv.runtime.atomic import write_atomically

_CHARTS = (
    (
        report_charts.leaderboard,
        "What each agent earns. An arrow gives a value that is off the scale.",
    ),
    (report_charts.stopping_dates, ""),  # its caption depends on the problem
    (
        report_charts.regret_against("fit_seconds", "training time (s)"),
        "Regret against training time. Agents with no training or no regret are left out.",
    ),
    (
        report_charts.regret_against("fit_steps", "simulator steps in training"),
        "Regret against the simulator steps that training took.",
    ),
    (
        report_charts.learning_curves,
        "What the greedy policy earned during reinforcement learning, with a line for each seed.",
    ),
    (
        report_charts.convergence,
        "The partial sums of Chen and Goldberg's expansion, fitted at low effort. Each is an upper "
        "bound on the optimal value.",
    ),
)
_WARNING = "Warning: "


class OnePolicy(NamedTuple):
    """What the page of a solution shows in place of a leaderboard."""

    card: Card
    charts: list[Captioned]
    has_dates: bool  # whether to add the chart of stopping dates


class _Figure(NamedTuple):
    """A chart as the template takes it."""

    svg: Markup
    inches: float  # its width, from which the page keeps the text of all charts at one size
    caption: str
    heading: str


def write_page(results: Record, path: Path, policy: OnePolicy | None = None) -> None:
    """Write the page of a benchmark's `results`, or of a solution or comparison in their form."""
    problems, numbers = results["problems"], count()
    looks = report_charts.styles([a["name"] for problem in problems for a in problem["agents"]])

    def inline(chart: Captioned) -> _Figure:
        svg = _svg(chart.figure, next(numbers))
        return _Figure(
            svg, chart.figure.get_figwidth(), chart.caption, chart.heading + chart.verdict
        )

    def section(problem: Record) -> Record:
        agents = leaderboard.ranked(problem)
        scored = [agent for agent in agents if agent["status"] == "ok"]
        card = policy.card if policy else leaderboard.card(problem)
        if policy:
            charts = [*policy.charts, *([_dates_chart(problem, looks)] if policy.has_dates else [])]
        else:
            charts = [
                Captioned(draw(problem, looks), caption or _about_dates(problem))
                for draw, caption in _CHARTS
                if scored
            ]
        regions = [report_charts.region(a) for a in scored if report_charts.has_boundary(a)]
        paths = problem.get("paths", 0)
        episodes = problem.get("episodes") or paths
        return {
            "problem": problem,
            "sample": leaderboard.sample_text(paths, episodes, leaderboard.is_log(problem)),
            "card": card,
            "warnings": [note for note in card.notes if note.startswith(_WARNING)],
            "notes": [note for note in card.notes if not note.startswith(_WARNING)],
            "verdicts": [leaderboard.standing(agent, problem) for agent in agents],
            "charts": [inline(chart) for chart in charts if chart.figure],
            "regions": [inline(Captioned(figure, "")) for figure in regions],
            "scored": scored,
        }

    with styled():
        sections = [section(problem) for problem in problems]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["with_code"] = _with_code
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    page = template.render(
        results=results,
        sections=sections,
        is_one_policy=policy is not None,
        columns=leaderboard.about_the_columns(problems),
        errors=leaderboard.about_the_errors(results["suite"]["seeds"]),
    )
    write_atomically(path, page.encode(errors="replace"))


def _dates_chart(problem: Record, looks: report_charts.Styles) -> Captioned:
    heading = "Dates of the actions" if problem.get("actions") else "Stopping dates"
    return Captioned(report_charts.stopping_dates(problem, looks), _about_dates(problem), heading)


def _about_dates(problem: Record) -> str:
    if actions := problem.get("actions"):
        return f'The share of all actions other than "{actions[0]}" that are taken by each date.'
    caption = "The share of all stops that are made by each date."
    if problem.get("is_one_stop") is False:
        return f"{caption} Each use of a right counts as a stop."
    if "is_one_stop" not in problem:  # Results files do not record it.
        caption += " If only one stop is allowed, an"
    else:
        caption += " An"
    ending = "its last row" if leaderboard.is_log(problem) else "its end"
    return f"{caption} episode that runs to {ending} counts as a stop."


def _with_code(note: str) -> Markup:
    """The note as HTML, with its `names` and --options set as code."""
    marked = re.sub(
        r"`([^`]+)`|(?<![\w-])(--[a-z][a-z-]*)", r"<code>\1\2</code>", str(escape(note))
    )
    return Markup(marked)


def _svg(figure: Any, number: int) -> Markup:
    blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    settings = {"svg.hashsalt": str(number), "svg.fonttype": "none"}
    svg = rendered(figure, "svg", settings, dpi=200, metadata=blank).decode()
    # Group ids repeat from chart to chart, and a page may hold each only once.
    return Markup(re.sub(r'<g id="', f'<g id="chart{number}-', svg[svg.index("<svg") :]))
