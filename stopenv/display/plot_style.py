"""Figures in one style, made without pyplot so that no window or global state is involved."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from stopenv.errors import unknown
from stopenv.runtime.atomic import write_atomically

_FORMATS = ("png", "svg", "pdf")


def new_axes(width: float = 5.2, height: float = 3.3) -> Any:
    axes = Figure(figsize=(width, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8", lw=0.7)
    axes.set_axisbelow(True)
    return axes


def format_of(path: Path) -> str:
    if (suffix := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise unknown(f"picture format for {path}:", suffix, _FORMATS)
    return suffix


def save(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format_of(path), dpi=150)
    write_atomically(path, buffer.getvalue())
