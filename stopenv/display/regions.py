"""A grid of decisions, drawn."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap
from scipy import ndimage

from stopenv.display.grids import COUNTING_AXES, MARKS, are_geometric
from stopenv.display.plot_style import CONTINUE, STOP, logarithmic, short

_OTHERS: Any = matplotlib.colormaps["tab20"]
# A colour for each of the `MARKS`. The first few differ for those who are colour-blind too.
COLOURS = [CONTINUE, STOP, "#2A6F4E", "#7B5EA7", "#F2D45C", "#555555", *_OTHERS.colors]


def draw_regions(axes: Any, regions: dict[str, Any]) -> None:
    """Shade a grid from `Decisions` by the action that the agent takes."""
    marks = np.array([list(row) for row in regions["rows"]])
    if len(marks) > 20 and (marks != " ").any():  # fill the small holes that sampling leaves
        is_level = marks.shape[1] > 20 and regions["axes"][0] not in COUNTING_AXES
        distance, nearest = ndimage.distance_transform_edt(
            marks == " ", (1, 1 if is_level else len(marks)), return_indices=True
        )
        marks = np.where(distance <= len(marks) / 20, marks[tuple(nearest)], " ")
    shades = np.ma.masked_where(marks == " ", np.char.find(MARKS, marks))
    look = {"cmap": ListedColormap(COLOURS), "vmin": -0.5, "vmax": len(COLOURS) - 0.5}
    axes.pcolormesh(*regions["edges"], shades, rasterized=True, **look)
    axes.set(xlabel=short(regions["axes"][0], 36), ylabel=short(regions["axes"][1], 36))
    axes.grid(False)
    for axis, edges in zip((axes.xaxis, axes.yaxis), regions["edges"], strict=True):
        if are_geometric(edges):
            logarithmic(axes, axis.axis_name)
        elif np.all(np.array(edges) % 1 == 0.5) and axis.get_scale() == "linear":
            axis.get_major_locator().set_params(integer=True)
