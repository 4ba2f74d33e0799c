"""Tables as plain text. Names are never read as markup, and no cell is cut to fit."""

from collections.abc import Sequence

from stopenv.runtime.software import import_quietly


def table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> str:
    """The first `left` columns are text; the rest are numbers."""
    import_quietly("rich.table")
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, title in enumerate(header):
        grid.add_column(Text(title), justify="left" if index < left else "right")
    for row in rows:
        grid.add_row(*(Text(str(cell)) for cell in row))
    console = Console(width=1_000, color_system=None, force_jupyter=False)
    with console.capture() as capture:
        console.print(grid)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())


def duration(seconds: float) -> str:
    units = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
    size, unit = next((pair for pair in units if seconds >= pair[0]), units[-1])
    return f"{seconds / size:.{int(seconds < 9.95 * size)}f} {unit}" if seconds else "0 s"
