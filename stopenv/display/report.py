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
from stopenv.display.plot_style import rendered, styled
from stopenv.runtime.atomic import write_atomically

_DATES = report_charts.stopping_dates, "When the agents stop, or take any action but the first."
_CHARTS = (
    (
        report_charts.leaderboard,
        "An arrow gives a value that is off the scale.",
    ),
    _DATES,
    (
        report_charts.regret_against("fit_seconds", "training time (s)"),
        "Regret against training time. Agents with no training or no regret are left out.",
    ),
    (
        report_charts.regret_against("fit_steps", "simulator steps in training"),
        "Regret against simulator steps.",
    ),
    (
        report_charts.learning_curves,
        "The greedy policy during reinforcement learning, one line for each seed.",
    ),
    (
        report_charts.convergence,
        "The fitted expansion's partial sums, at low effort. Each is an upper bound.",
    ),
)


class Alone(NamedTuple):
    """What the page of one policy shows in place of a leaderboard."""

    card: Card
    figures: list[Any]  # of when to stop, and for a log of its episodes


def write_page(results: Record, path: Path, alone: Alone | None = None) -> None:
    looks = report_charts.styles(
        [a["name"] for problem in results["problems"] for a in problem["agents"]]
    )
    numbers = count()

    def inline(figure: Any) -> Markup:
        number, blank = next(numbers), dict.fromkeys(("Date", "Creator", "Format", "Type"))
        settings = {"svg.hashsalt": str(number), "svg.fonttype": "none"}
        svg = rendered(figure, "svg", settings, dpi=200, metadata=blank).decode()
        # Group ids repeat from chart to chart, and a page may hold each only once.
        return Markup(re.sub(r'<g id="', f'<g id="chart{number}-', svg[svg.index("<svg") :]))

    def section(problem: Record) -> Record:
        agents = leaderboard.ranked(problem)
        scored = [agent for agent in agents if agent["status"] == "ok"]
        card, charts = (alone.card, [_DATES]) if alone else (leaderboard.card(problem), _CHARTS)
        drawn = [(draw(problem, looks), caption) for draw, caption in charts if scored]
        paths = problem.get("paths", 0)
        return {
            "problem": problem,
            "sample": leaderboard.sample_text(paths, problem.get("episodes") or paths),
            "card": card,
            "verdicts": [leaderboard.standing(agent, problem) for agent in agents],
            "policy": list(map(inline, alone.figures if alone else ())),
            "charts": [(inline(figure), caption) for figure, caption in drawn if figure],
            "regions": [
                inline(report_charts.region(a)) for a in scored if report_charts.has_boundary(a)
            ],
            "scored": scored,
        }

    with styled():
        sections = [section(problem) for problem in results["problems"]]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    page = template.render(
        results=results,
        sections=sections,
        errors=leaderboard.about_the_errors(results["suite"]["seeds"]),
    )
    write_atomically(path, page.encode(errors="replace"))
