"""Rendering the episode so far, as text or as an image."""

import numpy as np

from stopenv.core.process import DATE, REWARD, SEEN
from stopenv.runtime.states import Array

_SHOWN = 6  # the most coordinates that are rendered


def _title(name: str, path: Array, horizon: int | None, ended: bool) -> str:
    of = "" if horizon is None else f" of {horizon}"
    return f"{name}, date {path[-1, DATE]:.0f}{of}{', stopped' if ended else ''}"


def as_text(name: str, path: Array, horizon: int | None, ended: bool, second: str) -> str:
    """Return the path as a table. `second` is the name of an observation's second column."""
    lines = [_title(name, path, horizon, ended), f"{'date':>5} {second:>11}  observed"]
    for row in path:
        seen = " ".join(f"{value:10.5g}" for value in row[SEEN][:_SHOWN])
        more = " ..." if len(row[SEEN]) > _SHOWN else ""
        lines.append(f"{row[DATE]:5.0f} {row[REWARD]:11.5g}  {seen}{more}")
    return "\n".join(lines)


def as_image(name: str, path: Array, horizon: int | None, ended: bool, second: str) -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), dpi=100)
    canvas = FigureCanvasAgg(figure)
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(path[:, DATE], path[:, SEEN][:, :_SHOWN], marker=".")
    upper.set(title=_title(name, path, horizon, ended), ylabel="observed")
    lower.plot(path[:, DATE], path[:, REWARD], marker=".", color="black")
    last = path[-1, DATE] if horizon is None else horizon
    lower.set(xlabel="date", ylabel=second, xlim=(path[0, DATE] - 0.5, last + 0.5))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
