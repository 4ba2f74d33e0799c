"""The report's charts. Each takes one problem's results and gives a figure, or None."""

from collections.abc import Callable
from itertools import cycle, zip_longest
from typing import Any

import numpy as np
from matplotlib import ticker

from stopenv.display.action_charts import action_key
from stopenv.display.grids import LOG_DATE
from stopenv.display.leaderboard import (
    TOO_FEW_EPISODES,
    TOO_FEW_SEEDS,
    Record,
    estimate_in,
    is_log,
    ranked,
    standing,
)
from stopenv.display.plot_style import logarithmic, new_axes, new_panels, short, styled
from stopenv.display.regions import draw_regions
from stopenv.runtime.estimates import Z_95

Styles = dict[str, dict[str, str]]

# Okabe and Ito's colours, which colour-blind readers can tell apart, and a few darker ones.
_COLOURS = (
    "#0072B2 #D55E00 #009E73 #CC79A7 #E69F00 #56B4E9 "
    "#882255 #332288 #999933 #555555 #AAAAAA #44AA99"
)
_MARKERS = "osD^vP<>Xph*"
_DASHES = ("-", "--", "-.", ":")  # so that a line shows through another that lies on it
_ABOVE = 0.1  # of a row's height, from an agent's bar to a remark on it


def styles(names: list[str]) -> Styles:
    """One look for each agent, the same in every chart."""
    colours = _COLOURS.split()
    return {
        name: {
            "color": colours[i % len(colours)],
            "marker": _MARKERS[(i + i // len(colours)) % len(_MARKERS)],
        }
        for i, name in enumerate(dict.fromkeys(names))
    }


@styled()
def leaderboards(problems: list[Record]) -> Any:
    """One figure, with a panel for each problem."""
    looks = styles([agent["name"] for problem in problems for agent in problem["agents"]])
    columns, most = min(len(problems), 2), max(len(problem["agents"]) for problem in problems)
    panels = new_panels(-(-len(problems) // columns), columns, 5.2, 1.7 + 0.22 * most)
    for axes, problem in zip_longest(panels, problems):
        if problem and _scored(problem):
            leaderboard(problem, looks, axes)
        else:
            axes.set_axis_off()
        if problem:
            axes.set_title(short(problem["name"], 50), pad=24)
    return panels[0].figure


def leaderboard(problem: Record, looks: Styles, axes: Any = None) -> Any:
    """Each agent's value with its 95% interval, beside the upper bound and any known value."""
    agents, upper, known = _scored(problem), problem["upper"], problem["known"]
    # A bound of another kind may lie so far off that it would squeeze the agents together.
    bounded = problem.get("upper_kind", "observed") == "observed"
    upper = upper if bounded else agents[0]["value"]
    axes = axes or new_axes(height=max(3.3, 1.3 + 0.19 * len(agents)))
    # Zoom in on the contenders: agents far behind would squeeze them into one dot.
    losses = np.array([upper["mean"] - agent["value"]["low"] for agent in agents])
    reach = max(6 * np.quantile(losses, 0.4), 3 * (upper["high"] - upper["low"]))
    marks = [known["low"], known["high"] or known["low"]] if known else []
    left = min(
        [upper["low"], upper["mean"] - losses[losses <= max(reach, losses.min())].max(), *marks]
    )
    right = max(
        [
            upper["high"],
            *(agent["value"]["high"] for agent in agents if agent["value"]["mean"] >= left),
            *marks,
        ]
    )
    pad = 0.06 * ((right - left) or abs(right) or 1)
    for row, agent in enumerate(agents):
        value, look = agent["value"], looks[agent["name"]]
        if value["mean"] >= left:
            reaches = np.abs([[value[end] - value["mean"]] for end in ("low", "high")])
            axes.errorbar(value["mean"], row, xerr=reaches, ms=5, capsize=2.5, lw=1.2, **look)
        else:
            axes.text(
                left - 0.7 * pad, row, f"← {value['mean']:.4g}", va="center", size=8, color="#444"
            )
        if (words := standing(agent, problem)) in (TOO_FEW_EPISODES, TOO_FEW_SEEDS):
            axes.text(
                right,
                row - _ABOVE,
                words,
                ha="right",
                va="bottom",
                size=7,
                color="#444",
                bbox={"fc": "white", "lw": 0, "pad": 1},
            )
    label = "upper bound" + ", for some policies only" * bool(problem.get("upper_only_for"))
    handles = {label if bounded else "best agent": axes.axvline(upper["mean"], color="black", lw=1)}
    axes.axvspan(upper["low"], upper["high"], color="black", alpha=0.08, lw=0)
    for mark in marks:
        handles["known value"] = axes.axvline(mark, color="#009E73", lw=1.1, ls="--")
    axes.set_yticks(range(len(agents)), [short(agent["name"]) for agent in agents])
    axes.set(xlim=(left - pad, right + pad), ylim=(len(agents) - 0.4, -0.6))
    axes.set_xlabel("value, with its 95% interval")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.legend(
        handles.values(),
        handles,
        ncols=2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
    )
    return axes.figure


def regret_against(cost: str, label: str) -> Callable[[Record, Styles], Any]:
    """The chart of regret bounds against the agents' entry `cost`."""

    def draw(problem: Record, looks: Styles) -> Any:
        agents = [a for a in _scored(problem) if a["fit_steps"] and a["regret"]]
        agents = [agent for agent in agents if estimate_in(agent["regret"], problem).mean > 0]
        if not agents:
            return None
        axes, handles = new_axes(), {}
        bottom = min(agent["regret"]["mean"] for agent in agents) / 4
        for agent in agents:
            regret, look = agent["regret"], looks[agent["name"]]
            axes.plot(
                [agent[cost]] * 2,
                [max(regret["low"], bottom), regret["high"]],
                color=look["color"],
                lw=1,
            )
            handles[agent["name"]] = axes.plot(agent[cost], regret["mean"], ms=5, ls="", **look)[0]
        axes.set_yscale("log")
        axes.set_ylim(bottom=bottom)
        axes.set(xlabel=label, ylabel="regret bound")
        costs = [agent[cost] for agent in agents]
        if (
            min(costs) > 0
        ):  # The margin gives round ticks, and keeps like costs from looking unlike.
            axes.set_xlim(min(costs) / 2, 2 * max(costs))
        logarithmic(axes, "x", "y")
        return _with_legend(axes, handles)

    return draw


def learning_curves(problem: Record, looks: Styles) -> Any:
    """What each agent earned during reinforcement learning, with a line for each seed."""
    axes, handles, late = new_axes(), {}, []
    for agent in _scored(problem):
        for seed in agent["seeds"]:
            if seed["curve"]:
                steps, earned = np.transpose(seed["curve"])
                line = {"color": looks[agent["name"]]["color"], "lw": 1.2, "alpha": 0.8}
                (handles[agent["name"]],) = axes.plot(steps, earned, **line)
                late += list(earned[len(earned) // 8 :])
    if not handles:
        return None
    if span := np.ptp(late):
        axes.set_ylim(min(late) - span, max(late) + 0.15 * span)
    axes.set(xlabel="environment steps", ylabel="mean reward on training paths")
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.ticklabel_format(axis="y", useOffset=False)
    return _with_legend(axes, handles)


def stopping_dates(problem: Record, looks: Styles) -> Any:
    """The cumulative distribution of the dates on which each agent stops."""
    axes, handles = new_axes(), {}
    # A horizon far beyond the last stop would squeeze the steps together.
    used = max(len(np.trim_zeros(agent["stopping_counts"], "b")) for agent in _scored(problem))
    for agent, dashes in zip(_scored(problem), cycle(_DASHES)):
        counts = agent["stopping_counts"][: used + 1 if used else None]
        shares = np.cumsum(counts) / max(sum(counts), 1)
        look = {"color": looks[agent["name"]]["color"], "ls": dashes, "lw": 1.4}
        dates = [0, *range(len(shares))]
        (handles[agent["name"]],) = axes.step(dates, [0, *shares], where="post", **look)
    axes.set_xlabel(LOG_DATE if is_log(problem) else "date")
    axes.set_ylabel("cumulative share of " + ("actions" if problem.get("actions") else "stops"))
    axes.set_ylim(-0.04, 1.04)
    axes.xaxis.get_major_locator().set_params(integer=True)
    return _with_legend(axes, handles) if len(problem["agents"]) > 1 else axes.figure


def convergence(problem: Record, looks: Styles) -> Any:
    """The partial sums of the expansion, beside the best agent's value."""
    if not (sums := problem["convergence"]):
        return None
    axes = new_axes()
    means, errors = np.transpose([(total["mean"], Z_95 * total["stderr"]) for total in sums])
    axes.errorbar(
        range(1, len(sums) + 1), means, errors, marker="o", ms=3, lw=1.2, label="partial sum"
    )
    best = _scored(problem)[0]["value"]["mean"]
    axes.axhline(best, color="black", ls="--", lw=1, label="best agent")
    axes.set(xlabel="depth of the expansion", ylabel="value")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False)
    return axes.figure


def has_boundary(agent: Record) -> bool:
    """Whether the agent has regions to show: it does not take one action everywhere."""
    return bool(agent["regions"]) and len(set("".join(agent["regions"]["rows"])) - {" "}) > 1


def region(agent: Record) -> Any:
    """A small chart of the agent's action in each state."""
    regions, axes = agent["regions"], new_axes(2.6, 2.3)
    draw_regions(axes, regions)
    axes.set_title(
        ", ".join(filter(None, [short(agent["name"]), short(regions["title"], 36)])), size=9
    )
    if key := action_key(regions.get("actions", []), "".join(regions["rows"])):
        axes.figure.legend(handles=key, loc="outside lower center", ncols=3, frameon=False)
    return axes.figure


def _scored(problem: Record) -> list[Record]:
    return [agent for agent in ranked(problem) if agent["status"] == "ok"]


def _with_legend(axes: Any, handles: dict[str, Any]) -> Any:
    labels = [f" {short(name)}" for name in handles]  # a leading underscore would hide a name
    axes.legend(
        handles.values(),
        labels,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        handlelength=1.8,
        handletextpad=0.5,
    )
    return axes.figure
