"""When to stop, as a picture. The kind of chart depends on the coordinates that matter."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stopenv.display.action_charts import action_chart
from stopenv.display.boundaries import MOST_WRONG, changes_in
from stopenv.display.decisions import ALL_RIGHTS, Decisions, Switches
from stopenv.display.margin_charts import margin_chart
from stopenv.display.plot_style import INK, Captioned, new_axes, new_panels, stop_key, styled
from stopenv.display.regions import draw_regions
from stopenv.display.strategy_tables import strategy_of, strategy_table
from stopenv.policies.runner import AgentRunner
from stopenv.runtime.states import Array

_PATHS, _BOUNDARIES = 5, 4  # the most that a chart draws
_LINE = "#7A2E00"
_BLANK = "Blank parts were not reached by the sampled paths, or leave no choice."
_MARGIN = (
    "Each dot is a state that the policy meets. Its margin is the reward for stopping less the "
    "estimated continuation value, shown against the inputs that explain it best."
)
_SUMMARIES = " A summary of the past, such as an average, may be on another scale than its column."


@styled()
def policy_chart(runner: AgentRunner) -> Captioned:
    """The chart that best shows this agent's policy."""
    decisions = Decisions.sampled(runner, runner.fitting.process)
    if isinstance(decisions, Switches):
        caption = f"The colour is the action that the policy takes in each mode. {_BLANK}"
        return Captioned(action_chart(decisions), caption, "Which action to take")
    graph, verdict = decisions.process.graph, ""
    if graph.horizon and graph.is_one_stop and decisions.stops[0].all():
        verdict = " (at once)"
    elif graph.horizon and graph.is_one_stop and not decisions.stops[: graph.horizon].any():
        verdict = " (never early)"
    figure, caption = _stopping_chart(decisions)
    if not graph.is_one_stop and ALL_RIGHTS not in figure.axes[0].get_title():
        caption += " The colours are for a holder who has all the rights left."
    return Captioned(figure, caption, "When to stop", verdict)


def _stopping_chart(decisions: Decisions) -> tuple[Any, str]:
    """A figure and its caption."""
    process, varying = decisions.process, decisions.varying
    # A memory, or a recorded reward, may tell more than today's coordinates do.
    is_markov = not process.workload.episodes and not process.information.remembers
    if len(varying) == 1 and (is_markov or _is_settled(decisions)):
        return _boundary(decisions, varying[0]), f"The decision at each date and level. {_BLANK}"
    if strategy := strategy_of(decisions):
        caption = "The decision in each state that the policy meets, at any date."
        mixed = " In some states it depends on the date or on earlier observations."
        return strategy_table(strategy), caption + mixed * bool(strategy.is_mixed.any())
    if len(varying) == 2 and is_markov:
        return _regions(decisions), f"The decision in each state, at some dates. {_BLANK}"
    if strategy := strategy_of(decisions, date := decisions.typical_date):
        figure = strategy_table(strategy)
        figure.legends[0].set_title(f"at date {date}")
        return figure, f"The decision in each state that the policy meets at date {date}."
    return margin_chart(decisions), _MARGIN + _SUMMARIES * process.information.remembers


def _boundary(decisions: Decisions, column: int) -> Any:
    """The stopping region of one coordinate over time, with its boundary and some paths."""
    axes, values = new_axes(7.2, 3.9), decisions.observations[..., column]
    graph = decisions.process.graph
    rights = np.unique(np.geomspace(1, graph.choosing_modes, _BOUNDARIES).round().astype(int))[::-1]
    stops = {
        m: decisions.stops_in(m) if m else decisions.stops for m in graph.choosing_modes - rights
    }
    regions = decisions.over_time(column, 160, np.sum(list(stops.values()), axis=0))
    draw_regions(axes, regions)
    handles: list[Any] = stop_key()
    for mode, style in zip(stops, ("-", "--", "-.", ":"), strict=False):
        line = _thresholds(decisions, column, stops[mode])
        if (is_known := np.isfinite(line)).any():
            label = ", ".join(filter(None, ["boundary", graph.label(mode)]))
            handles += axes.plot(line, color=_LINE, lw=1.5, ls=style, label=label)
            # A line cannot show a level whose neighbours are both missing.
            alone = np.flatnonzero(is_known & (np.convolve(is_known, [1, 0, 1])[1:-1] == 0))
            for t in alone:
                axes.plot([t - 0.5, t + 0.5], [line[t]] * 2, color=_LINE, lw=1.5, ls=style)
    # Paths that stop at different dates show more than the first few would.
    order = np.argsort(decisions.last_dates[:200], kind="stable")
    for path in np.unique(order[(np.linspace(0.1, 0.9, _PATHS) * len(order)).astype(int)]):
        last = decisions.last_dates[path]
        axes.plot(values[: last + 1, path], color=INK, lw=0.8, alpha=0.75)
        if not (graph.is_endless and last == graph.horizon):  # else only the chart ends there
            axes.plot(last, values[last, path], "o", color=INK, ms=4)
    label = "a path and its " + ("end" if graph.is_one_stop else "first stop")
    handles.append(Line2D([], [], color=INK, lw=0.8, marker="o", ms=4, label=label))
    axes.set_ylim(regions["edges"][1][0], regions["edges"][1][-1])
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set_xlabel(decisions.date_label)
    axes.set_title(regions["title"], size=9)
    axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes.figure


def _thresholds(decisions: Decisions, column: int, stops: Array) -> Array:
    """The level that separates stopping from continuing at each date, or NaN if none does."""
    line = np.full(decisions.reached + 1, np.nan)
    for t in range(len(line)):
        line[t] = _threshold(decisions, column, t, stops, decisions.running[t])
        if np.isnan(line[t]) and decisions.process.graph.is_one_stop:
            # Decisions may be erratic in states that the policy never meets, as it stops earlier.
            line[t] = _threshold(decisions, column, t, stops, decisions.is_met[t])
    return line


def _threshold(decisions: Decisions, column: int, t: int, stops: Array, paths: Array) -> float:
    """The one level at which the decision changes on these `paths` at date `t`, or else NaN."""
    values = decisions.observations[t, paths, column]
    values, chosen = np.sort(values), stops[t, paths][np.argsort(values)]
    if chosen.any() and not chosen.all():
        found = changes_in(chosen, is_blurred=not decisions.process.hides_nothing)
        if len(found.places) == 1 and found.are_clean(len(chosen)):
            return float(values[found.places[0] :][:2].mean())
    return np.nan


def _is_settled(decisions: Decisions) -> bool:
    """Whether the one coordinate and the date determine nearly every decision."""
    wrong = total = 0
    for t, running in enumerate(decisions.running[:-1]):
        order = np.argsort(decisions.observations[t, running, decisions.varying[0]])
        wrong += int(np.count_nonzero(np.diff(decisions.stops[t, running][order]))) // 2
        total += len(order)
    return wrong <= MOST_WRONG * total + len(decisions.running)


def _regions(decisions: Decisions) -> Any:
    """The stopping regions of two coordinates, at up to three dates."""
    usual = decisions.process.graph.is_one_stop * np.quantile(decisions.last_dates, 0.95)
    last = min(int(usual) or decisions.reached, decisions.reached)
    dates = np.unique(np.ceil(last * np.array([0.25, 0.6, 1])).astype(int)).tolist()
    panels = new_panels(1, len(dates), 3.1, 3.4, sharex=True, sharey=True)
    for axes, t in zip(panels, dates, strict=True):
        regions = decisions.at_date(t, decisions.varying)
        draw_regions(axes, regions)
        axes.set_title(regions["title"], size=9)
        axes.label_outer()
    blank = Patch(fc="white", ec="#bbbbbb", label="not reached")
    figure = panels[0].figure
    figure.legend(handles=[*stop_key(), blank], loc="outside lower center", ncols=3, frameon=False)
    return figure
