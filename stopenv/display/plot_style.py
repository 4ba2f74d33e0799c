"""Figures in one style, made without pyplot so that no window or global state is involved."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stopenv.errors import unknown
from stopenv.runtime.atomic import write_atomically

STOP, CONTINUE, INK = "#E8843C", "#CFE3F0", "#333333"
_FORMATS = ("png", "svg", "pdf")
_STYLE: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "legend.fontsize": 8,
    "text.parse_math": False,  # a name with dollar signs is not a formula
}
# The user's choice of a font stays, since it may be the only one that has their script.
_FONTS = ("family", "serif", "monospace", "cursive", "fantasy")


class Captioned(NamedTuple):
    """A figure, with the words that a report puts around it."""

    figure: Any
    caption: str
    heading: str = ""
    verdict: str = ""  # follows the heading, if the policy is trivial

    def titled(self, name: str) -> Any:
        """The figure for use outside a report, with a title that has the problem's `name`."""
        with styled():
            self.figure.suptitle(f"{self.heading}: {short(name, 50)}{self.verdict}")
        return self.figure


class Picture(Figure):
    """A figure that a notebook shows even if it has not imported pyplot."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=110)


class Chart(Picture):
    """A figure that also serves as its one axes, so that `Series.plot()` can be used as either."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "_axstack" not in vars(self) or not self.axes:
            raise AttributeError(name)
        return getattr(self.axes[0], name)

    def set(self, **properties: Any) -> Any:
        if properties and all(hasattr(Axes, f"set_{name}") for name in properties):
            return self.axes[0].set(**properties)
        return super().set(**properties)

    def legend(self, *arguments: Any, **options: Any) -> Any:
        return self.axes[0].legend(*arguments, **options)

    def text(self, *arguments: Any, **options: Any) -> Any:
        return self.axes[0].text(*arguments, **options)

    def suptitle(self, t: str, **options: Any) -> Any:
        return self.axes[0].set_title(t, **options)


@contextmanager
def styled(settings: dict[str, Any] | None = None) -> Iterator[None]:
    """Apply our style. It must be active while a figure is built, since text is styled then.

    It starts from matplotlib's defaults, because the charts are laid out for those.
    """
    users: Any = matplotlib.rcParams
    fonts = {f"font.{name}": users[f"font.{name}"] for name in _FONTS}
    with matplotlib.style.context(["default", fonts | _STYLE | (settings or {})]):
        yield


def new_axes(width: float = 5.2, height: float = 3.3, kind: type[Figure] = Picture) -> Any:
    return _plain(kind(figsize=(width, height), layout="constrained").subplots())


def new_panels(rows: int, columns: int, width: float, height: float, **options: Any) -> list[Any]:
    """The axes of one figure. `width` and `height` are those of each."""
    figure = Picture(figsize=(columns * width, rows * height), layout="constrained")
    return list(map(_plain, figure.subplots(rows, columns, squeeze=False, **options).flat))


def _plain(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8", lw=0.7)
    axes.set_axisbelow(True)
    return axes


def logarithmic(axes: Any, *directions: str) -> None:
    """Make the axes in these `directions` logarithmic, with plain numbers as labels."""
    for direction in directions:
        axes.set(**{f"{direction}scale": "log"})
        low, high = getattr(axes, f"get_{direction}lim")()
        axis = getattr(axes, f"{direction}axis")
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7)
        )
        engineering = ticker.EngFormatter(sep="")
        axis.set_major_formatter(
            lambda value, _, e=engineering: e(value) if value >= 1e3 else f"{value:g}"
        )
        axis.set_minor_formatter(ticker.NullFormatter())


def stop_key(continuing: str = CONTINUE) -> list[Any]:
    """The entries of a legend for the two decisions."""
    return [Patch(color=STOP, label="stop"), Patch(color=continuing, label="continue")]


def short(name: str, most: int = 22) -> str:
    """A user's name as one line of at most `most` characters."""
    printable = "".join(c if c.isprintable() else " " for c in name)
    return printable if len(printable) <= most else printable[: most - 1] + "…"


def format_of(path: Path) -> str:
    if (suffix := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise unknown(f"picture format for {path}:", suffix, _FORMATS)
    return suffix


def rendered(
    figure: Figure, kind: str, settings: dict[str, Any] | None = None, **options: Any
) -> bytes:
    # Only tick labels are made while saving, and on a logarithmic axis those are formulas.
    with styled({"text.parse_math": True} | (settings or {})), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer := io.BytesIO(), format=kind, **options)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, rendered(figure, format_of(path), dpi=150))
