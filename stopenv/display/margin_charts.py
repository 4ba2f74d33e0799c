"""A policy on many coordinates: its margin for stopping, against the inputs that explain it."""

from typing import Any

import numpy as np

from stopenv.core.process import DATE, REWARD, SEEN
from stopenv.display.decisions import Decisions
from stopenv.display.grids import around_boundary, is_skewed
from stopenv.display.plot_style import INK, STOP, logarithmic, new_panels, short, stop_key
from stopenv.regression.inputs import largest
from stopenv.runtime.states import Array

_MOST_POINTS, _MOST_PANELS = 2_500, 3
_FEW_POINTS = 200  # if one date has fewer, as in a small log, all dates are drawn together
_LEAST_GAIN = 0.002  # the share of the margin's variance that a further input must explain
_TIE = 1.05  # an input ties with the best if it leaves at most this times the variance
_CONTINUING = "#6FA8CF"
_RANKS = ("largest", "second largest", "third largest", "smallest")


def margin_chart(decisions: Decisions) -> Any:
    """A scatter plot for each of up to three inputs, on the paths that have not yet stopped."""
    date = decisions.typical_date
    rows = {date: np.flatnonzero(decisions.last_dates >= date)[:_MOST_POINTS]}
    if len(rows[date]) < _FEW_POINTS and decisions.is_met.any():
        rows = _of_all_dates(decisions)
    shown = {t: decisions.observations[t, own] for t, own in rows.items()}
    agent = decisions.runner.agent
    margins = np.concatenate([agent.margins(t, own.copy()) for t, own in shown.items()])
    margins = np.where(np.isfinite(margins), margins, 0.0)
    stops = np.concatenate([decisions.stops[t, own] for t, own in rows.items()])
    inputs = _candidates(decisions, shown)
    names = _best_inputs(inputs, margins)
    panels = new_panels(1, len(names), 4.8 if len(names) == 1 else 3.1, 3.4, sharey=True)
    for axes, name in zip(panels, names, strict=True):
        colours = np.where(stops, STOP, _CONTINUING)
        axes.scatter(inputs[name], margins, 6, colours, lw=0, alpha=0.7, rasterized=True)
        axes.axhline(0, color=INK, lw=0.8)
        axes.set_xlabel(short(name, 36))
        axes.locator_params(axis="x", nbins=5)
        if zoom := around_boundary(inputs[name], stops):
            axes.set_xlim(zoom)
        elif is_skewed(inputs[name], inputs[name].min(), inputs[name].max()):
            logarithmic(axes, "x")
    if zoom := around_boundary(margins, stops):
        panels[0].set_ylim(zoom)
    when = f" at date {next(iter(rows))}" if len(rows) == 1 else ", at all dates"
    panels[0].set_ylabel(f"margin for stopping{when}")
    figure = panels[0].figure
    figure.legend(handles=stop_key(_CONTINUING), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _of_all_dates(decisions: Decisions) -> dict[int, Array]:
    """The paths to draw at each date: as many whole episodes as a chart has room for."""
    counts = decisions.is_met.sum(axis=0).cumsum()
    is_met = decisions.is_met[:, : max(int(np.sum(counts <= 2 * _MOST_POINTS)), 1)]
    return {t: np.flatnonzero(own) for t, own in enumerate(is_met) if own.any()}


def _candidates(decisions: Decisions, shown: dict[int, Array]) -> dict[str, Array]:
    """The inputs to plot the margin against, by name. A tie goes to the earlier one."""
    process, names = decisions.process, decisions.names
    rows = np.vstack(list(shown.values()))
    inputs = {name: rows[:, i] for i, name in enumerate(names) if i >= SEEN.start}
    own = rows[:, decisions.varying]
    if len(decisions.varying) > 2 and _are_alike(own):
        ranked, noun = [*largest(own, 3).T, own.min(axis=1)], _common_name(decisions)
        inputs |= {f"{rank} {noun}": x for rank, x in zip(_RANKS, ranked, strict=True)}
    inputs.setdefault(names[REWARD], rows[:, REWARD])
    if len(shown) > 1:
        inputs.setdefault(decisions.date_label, rows[:, DATE])
        return inputs
    features = process.features(next(iter(shown)), rows[:, SEEN][:, : process.coordinates])
    if features is not None:
        inputs |= {f"features[{i}]": x for i, x in enumerate(features.T)}
    return inputs


def _are_alike(columns: Array) -> bool:
    """Whether the columns are on one scale, so that it makes sense to rank them."""
    deviations = columns.std(axis=0)
    is_level = np.ptp(columns.mean(axis=0)) <= 2 * deviations.max()
    return bool(is_level and deviations.max() <= 2 * deviations.min())


def _common_name(decisions: Decisions) -> str:
    """What to call any one of the coordinates: "price" for `price[0]`, `price[1]` and so on."""
    stems = {decisions.names[column].partition("[")[0] for column in decisions.varying}
    if len(stems) == 1 and stems != {"observed"}:
        return stems.pop()
    return f"of the {len(decisions.varying)} columns"


def _best_inputs(inputs: dict[str, Array], margins: Array) -> list[str]:
    """The names of the inputs that explain most of the `margins`, by forward selection."""
    chosen, curves = list[str](), [np.ones((len(margins), 1))]
    left, whole = margins - margins.mean(), np.var(margins)

    def unexplained(design: list[Array], targets: Array) -> Array:
        return targets - (x := np.hstack(design)) @ np.linalg.lstsq(x, targets, rcond=1e-9)[0]

    for _ in range(_MOST_PANELS):
        rest = {
            name: np.var(unexplained([*curves, _curve(x)], left))
            for name, x in inputs.items()
            if name not in chosen
        }
        best = min(rest.values(), default=np.inf)
        if chosen and np.var(left) - best <= _LEAST_GAIN * whole:
            break
        chosen.append(next(name for name in rest if rest[name] <= best * _TIE))
        curves.append(_curve(inputs[chosen[-1]]))
        left = unexplained(curves, margins)
    return chosen


def _curve(x: Array) -> Array:
    """A basis of piecewise linear functions of `x`, shape (n, knots)."""
    knots = np.quantile(x, [0, 0.2, 0.4, 0.6, 0.8, 0.93])
    return np.maximum(x[:, None] - knots, 0) / (x.std() or 1)
