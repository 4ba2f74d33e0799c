"""When to stop, as a picture: a boundary, regions, or the margin against what matters most."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stopenv.core.process import REWARD, SEEN
from stopenv.display.action_charts import which_action
from stopenv.display.boundaries import changes_in
from stopenv.display.decisions import Decisions, Switches
from stopenv.display.plot_style import CONTINUE, STOP, new_axes, new_panels, short, styled
from stopenv.display.regions import draw_regions
from stopenv.policies.runner import AgentRunner
from stopenv.regression.inputs import largest
from stopenv.runtime.states import Array

# The most sample paths, scattered points, panels of inputs, and boundaries that a chart draws.
_PATHS, _POINTS, _PANELS, _LEVELS = 5, 2_500, 3, 4
_CLEAN = 0.01  # the share of decisions that may lie on the wrong side of a boundary
_TELLING = 0.002  # the share of the margin's variance that a further input must explain
_INK, _CONTINUING = "#333333", "#6FA8CF"
_RANKED = ("largest", "second largest", "third largest", "smallest")
_AS_TELLING = 1.05  # an input ties with the best if it leaves at most this times the variance


@styled()
def when_to_stop(runner: AgentRunner, title: str) -> Any:
    decisions = Decisions.sampled(runner, runner.fitting.process)
    if isinstance(decisions, Switches):
        return which_action(decisions, title)
    process, varying = decisions.process, decisions.varying
    # A memory, or a recorded reward, may tell more than today's coordinates do.
    is_whole = not process.workload.episodes and not process.information.remembers
    if len(varying) == 1 and (is_whole or _is_settled(decisions)):
        figure = _boundary(decisions, varying[0])
    elif len(varying) == 2 and is_whole:
        figure = _regions(decisions)
    else:
        figure = _margins(decisions)
    at_once = process.horizon and process.graph.is_one_stop and decisions.stops[0].all()
    figure.suptitle(f"When to stop: {short(title, 50)}" + " (at once)" * bool(at_once))
    return figure


def _boundary(decisions: Decisions, column: int) -> Any:
    axes, values = new_axes(7.2, 3.9), decisions.observations[..., column]
    regions, graph = decisions.over_time(column, 160), decisions.process.graph
    draw_regions(axes, regions)
    handles: list[Any] = _key()
    lefts = np.unique(np.geomspace(1, graph.choosing_modes, _LEVELS).round().astype(int))[::-1]
    for mode, style in zip(graph.choosing_modes - lefts, ("-", "--", "-.", ":"), strict=False):
        line = _thresholds(decisions, column, decisions.stops_in(mode) if mode else decisions.stops)
        if np.isfinite(line).any():
            label = ", ".join(filter(None, ["boundary", graph.label(mode)]))
            look = {
                "marker": "_" if np.isfinite(line).sum() < 3 else "",
                "ls": style,
                "label": label,
            }
            handles += axes.plot(line, color="#7A2E00", lw=1.5, **look)
    # Paths that stop at unlike dates tell more than the first few would.
    order = np.argsort(decisions.last_dates[:200], kind="stable")
    for path in np.unique(order[(np.linspace(0.1, 0.9, _PATHS) * len(order)).astype(int)]):
        last = decisions.last_dates[path]
        axes.plot(values[: last + 1, path], color=_INK, lw=0.8, alpha=0.75)
        axes.plot(last, values[last, path], "o", color=_INK, ms=4)
    label = "a path, to its " + ("end" if graph.is_one_stop else "first stop")
    handles.append(Line2D([], [], color=_INK, lw=0.8, marker="o", ms=4, label=label))
    axes.set_ylim(regions["edges"][1][0], regions["edges"][1][-1])
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set_title(regions["title"], size=9)
    axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes.figure


def _thresholds(decisions: Decisions, column: int, stops: Array) -> Array:
    """The level that parts stopping from continuing at each date, or NaN if no one level does."""
    line = np.full(decisions.reached + 1, np.nan)
    for t, running in enumerate(decisions.running[: len(line)]):
        values = decisions.observations[t, running, column]
        values, chosen = np.sort(values), stops[t, running][np.argsort(values)]
        if chosen.any() and not chosen.all():
            found = changes_in(chosen, is_blurred=not decisions.process.hides_nothing)
            if len(found.places) == 1 and found.are_clean(len(chosen)):
                line[t] = values[found.places[0] :][:2].mean()
    return line


def _is_settled(decisions: Decisions) -> bool:
    """Whether the one coordinate and the date tell the decision, as far as a picture can show."""
    wrong = total = 0
    for t, running in enumerate(decisions.running[:-1]):
        order = np.argsort(decisions.observations[t, running, decisions.varying[0]])
        wrong += int(np.count_nonzero(np.diff(decisions.stops[t, running][order]))) // 2
        total += len(order)
    return wrong <= _CLEAN * total + len(decisions.running)


def _regions(decisions: Decisions) -> Any:
    usual = decisions.process.graph.is_one_stop * np.quantile(decisions.last_dates, 0.95)
    last = min(int(usual) or decisions.reached, decisions.reached)
    dates = np.unique(np.ceil(last * np.array([0.25, 0.6, 1])).astype(int)).tolist()
    panels = new_panels(1, len(dates), 3.1, 3.4, sharex=True, sharey=True)
    for axes, t in zip(panels, dates, strict=True):
        regions = decisions.at_date(t, decisions.varying)
        draw_regions(axes, regions)
        axes.set_title(regions["title"], size=9)
        axes.label_outer()
    blank = Patch(fc="white", ec="#bbbbbb", label="no sampled path came here")
    figure = panels[0].figure
    figure.legend(handles=[*_key(), blank], loc="outside lower center", ncols=3, frameon=False)
    return figure


def _margins(decisions: Decisions) -> Any:
    """A figure of the margins on the paths under way, at the median date of the early stops."""
    dates, last = decisions.last_dates, decisions.reached
    early = np.sort(dates[dates <= last])
    t = int(early[len(early) // 2]) if len(early) else last
    rows = np.flatnonzero(dates >= t)[:_POINTS]
    shown, stops = decisions.observations[t, rows], decisions.stops[t, rows]
    margins = decisions.runner.agent.margins(t, shown.copy())
    margins = np.where(np.isfinite(margins), margins, 0.0)
    inputs = _candidates(decisions, shown)
    names = _most_telling(inputs, margins)
    *panels, timing = new_panels(1, len(names) + 1, 2.9, 3.3)
    for axes, name in zip(panels, names, strict=True):
        colours = np.where(stops, STOP, _CONTINUING)
        axes.scatter(inputs[name], margins, 6, colours, lw=0, alpha=0.7, rasterized=True)
        axes.axhline(0, color=_INK, lw=0.8)
        axes.set_xlabel(short(name, 36))
    panels[0].set_ylabel(f"margin for stopping at date {t}")
    shares = np.bincount(dates, minlength=len(decisions.running)).cumsum() / len(dates)
    timing.step(range(len(shares)), shares, where="post", color=_INK)
    timing.set(xlabel="date", ylabel="share of paths stopped", ylim=(0, 1.02))
    timing.xaxis.get_major_locator().set_params(integer=True)
    timing.figure.legend(
        handles=_key(_CONTINUING), loc="outside lower center", ncols=2, frameon=False
    )
    return timing.figure


def _candidates(decisions: Decisions, shown: Array) -> dict[str, Array]:
    """The inputs to plot the margin against, by name. A tie goes to the earlier one."""
    process, names = decisions.process, decisions.names
    inputs = {name: shown[:, i] for i, name in enumerate(names) if i >= SEEN.start}
    if len(decisions.varying) > 2:
        own = shown[:, decisions.varying]
        ranked = [*largest(own, 3).T, own.min(axis=1)]
        inputs |= {f"{rank} coordinate": x for rank, x in zip(_RANKED, ranked, strict=True)}
    inputs.setdefault(names[REWARD], shown[:, REWARD])
    t, seen = int(shown[0, 0]), shown[:, SEEN][:, : process.coordinates]
    if (features := process.features(t, seen)) is not None:
        inputs |= {f"features[{i}]": x for i, x in enumerate(features.T)}
    return inputs


def _most_telling(inputs: dict[str, Array], margins: Array) -> list[str]:
    """The names of the inputs that explain most of the `margins`, by forward selection."""
    chosen, curves = list[str](), [np.ones((len(margins), 1))]
    left, whole = margins - margins.mean(), np.var(margins)

    def unexplained(design: list[Array], targets: Array) -> Array:
        return targets - (x := np.hstack(design)) @ np.linalg.lstsq(x, targets, rcond=1e-9)[0]

    for _ in range(_PANELS):
        rest = {
            name: np.var(unexplained([*curves, _curve(x)], left))
            for name, x in inputs.items()
            if name not in chosen
        }
        best = min(rest.values(), default=np.inf)
        if chosen and np.var(left) - best <= _TELLING * whole:
            break
        chosen.append(next(name for name in rest if rest[name] <= best * _AS_TELLING))
        curves.append(_curve(inputs[chosen[-1]]))
        left = unexplained(curves, margins)
    return chosen


def _curve(x: Array) -> Array:
    """A basis of piecewise linear functions of `x`, shape (n, knots)."""
    knots = np.quantile(x, [0, 0.2, 0.4, 0.6, 0.8, 0.93])
    return np.maximum(x[:, None] - knots, 0) / (x.std() or 1)


def _key(continuing: str = CONTINUE) -> list[Any]:
    return [Patch(color=STOP, label="stop"), Patch(color=continuing, label="continue")]
