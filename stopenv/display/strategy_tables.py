"""A policy on a few discrete coordinates as a table, like a Blackjack strategy card."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from stopenv.display.decisions import Decisions
from stopenv.display.plot_style import CONTINUE, STOP, new_panels, short, stop_key
from stopenv.runtime.states import Array

_MOST_VALUES, _MOST_PANELS, _PER_ROW = 40, 6, 3  # values are those of one coordinate
_VISITS = 5  # per visited cell, on average; with fewer, the coordinates only seem discrete
_MINORITY = 0.1  # a cell is mixed if its rarer decision has more than this share
_MOST_MIXED = 0.15  # of the decisions; with more in mixed cells, the table says too little
_MOST_TICKS = 20
_MIXED = "#F2D45C"


class Strategy(NamedTuple):
    """The decisions in each state. The coordinate with the most values comes first."""

    names: list[str]
    values: list[Array]  # of each coordinate, in order
    visits: Array  # with an axis for each coordinate
    stops: Array  # the visits on which the policy stops

    @property
    def is_mixed(self) -> Array:
        return np.asarray(
            np.minimum(self.stops, self.visits - self.stops) > _MINORITY * self.visits
        )


def strategy_of(decisions: Decisions, date: int | None = None) -> Strategy | None:
    """The table for one date or for all, if a few discrete coordinates settle the decision."""
    if len(decisions.varying) < 2:
        return None
    dates = np.arange(len(decisions.running))[:, None]
    is_met = decisions.is_met & (True if date is None else dates == date)
    states = decisions.observations[is_met]
    found = {column: np.unique(states[:, column]) for column in decisions.varying}
    columns = sorted(found, key=lambda column: -len(found[column]))
    shape = [len(found[column]) for column in columns]
    if not 0 < shape[0] <= _MOST_VALUES or np.prod(shape[2:], dtype=float) > _MOST_PANELS:
        return None
    cells = tuple(np.searchsorted(found[column], states[:, column]) for column in columns)
    visits, stops = np.zeros((2, *shape))
    np.add.at(visits, cells, 1)
    np.add.at(stops, cells, decisions.stops[is_met])
    names = [decisions.names[column] for column in columns]
    strategy = Strategy(names, [found[column] for column in columns], visits, stops)
    is_clear = visits[strategy.is_mixed].sum() <= _MOST_MIXED * len(states)
    return strategy if is_clear and len(states) >= _VISITS * np.count_nonzero(visits) else None


def strategy_table(strategy: Strategy) -> Any:
    """A figure over the first two coordinates, with a panel for each value of the others."""
    names, values, visits, stops = strategy
    kinds = np.ma.masked_where(visits == 0, np.where(strategy.is_mixed, 2, 2 * stops > visits))
    others = [cell for cell in np.ndindex(visits.shape[2:]) if visits[(..., *cell)].any()]
    columns = min(len(others), _PER_ROW)
    width = 4.8 if columns == 1 else 3.3
    height = 1.7 + 0.14 * np.clip(len(values[0]), 8, _MOST_TICKS)
    panels = new_panels(-(-len(others) // columns), columns, width, height)
    look = {"cmap": ListedColormap([CONTINUE, STOP, _MIXED]), "vmin": -0.5, "vmax": 2.5}
    for axes, cell in zip(panels, others, strict=False):
        axes.pcolormesh(kinds[(..., *cell)], ec="white", lw=0.6, **look)
        axes.grid(False)
        for axis, name, own in zip((axes.yaxis, axes.xaxis), names, values, strict=False):
            step = -(-len(own) // (_MOST_TICKS if axis is axes.yaxis else _MOST_TICKS // 2))
            axis.set_ticks(np.arange(len(own))[::step] + 0.5, [f"{x:.4g}" for x in own[::step]])
            axis.set_label_text(short(name, 36))
        fixed = zip(names[2:], values[2:], cell, strict=True)
        axes.set_title("\n".join(f"{short(name)} = {own[i]:g}" for name, own, i in fixed), size=9)
    for axes in panels[len(others) :]:
        axes.set_axis_off()
    key = stop_key()
    key += [Patch(color=_MIXED, label="it depends")] * bool(strategy.is_mixed.any())
    key += [Patch(fc="white", ec="#bbbbbb", label="not reached")] * bool(kinds.mask.any())
    panels[0].figure.legend(handles=key, loc="outside lower center", ncols=4, frameon=False)
    return panels[0].figure
