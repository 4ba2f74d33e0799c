"""The HTML page, with its charts inline."""

import re
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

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
            dates = report_charts.stopping_dates(problem, looks)
            charts = [
                *policy.charts,
                Captioned(
                    dates,
                    _about_dates(problem),
                    "Dates of the decisions" if problem.get("actions") else "Stopping dates",
                ),
            ]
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
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    page = template.render(
        results=results,
        sections=sections,
        is_one_policy=policy is not None,
        columns=leaderboard.about_the_columns(problems),
        errors=leaderboard.about_the_errors(results["suite"]["seeds"]),
    )
    write_atomically(path, page.encode(errors="replace"))


def _about_dates(problem: Record) -> str:
    if problem.get("actions"):
        return "How the actions other than the default one are spread over the dates."
    return (
        "How the stops are spread over the dates. An episode that ends by itself counts as a stop, "
        "and with one stop so does any that reaches the last date."
    )


def _svg(figure: Any, number: int) -> Markup:
    blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    settings = {"svg.hashsalt": str(number), "svg.fonttype": "none"}
    svg = rendered(figure, "svg", settings, dpi=200, metadata=blank).decode()
    # Group ids repeat from chart to chart, and a page may hold each only once.
    return Markup(re.sub(r'<g id="', f'<g id="chart{number}-', svg[svg.index("<svg") :]))
