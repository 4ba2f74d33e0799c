"""Which action a switching policy takes where, as a picture."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch

from stopenv.display.decisions import Switches
from stopenv.display.grids import MARKS
from stopenv.display.plot_style import new_panels, short
from stopenv.display.regions import COLOURS, draw_regions

_MODES = 3  # the most that get a panel each
_MOST_LEVELS = 128  # of the mode, in the panel that has them all


def action_chart(decisions: Switches) -> Any:
    """A panel for each of a few modes, and if there are more, one of all modes at one date."""
    graph, middle = decisions.process.graph, decisions.busiest_date
    usual = np.unique(np.concatenate([graph.usual_modes(t) for t in range(graph.horizon + 1)]))
    lasting = decisions.lasting_modes if len(usual) > _MODES else usual
    modes = lasting[np.unique(np.linspace(0, len(lasting) - 1, _MODES).round().astype(int))]
    grids = [decisions.regions(int(mode)) for mode in modes]
    if len(usual) > _MODES:
        own = graph.usual_modes(middle)
        grids.append(decisions.over_modes(middle, own[:: -(-len(own) // _MOST_LEVELS)]))
    rows = 1 + (len(grids) > _MODES)
    panels = new_panels(rows, -(-len(grids) // rows), 4.2 if len(grids) != 3 else 3.2, 3.1)
    for axes, grid in zip(panels, grids, strict=True):
        draw_regions(axes, grid)
        title = grid["title"] if grid["axes"][0] != "mode" else f"all modes, at {grid['title']}"
        axes.set_title(short(title, 44), size=9)
    figure = panels[0].figure
    key = action_key(list(graph.actions), "".join(row for g in grids for row in g["rows"]))
    figure.legend(handles=key, loc="outside lower center", ncols=min(len(key), 6), frameon=False)
    return figure


def action_key(actions: list[str], marks: str) -> list[Any]:
    """The entries of a legend, for the actions whose `marks` a grid has."""
    return [
        Patch(color=COLOURS[i % len(COLOURS)], label=" " + short(name))
        for i, name in enumerate(actions)
        if MARKS[i % len(MARKS)] in marks
    ]
