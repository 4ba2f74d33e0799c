"""Results as plain text. Names are never read as markup, and no cell is cut to fit."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stopenv.harness.results import Comparison, Run, Solution


def table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> str:
    """The first `left` columns are text; the rest are numbers."""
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


def comparison_text(comparison: Comparison) -> str:
    best = max(comparison.agents, key=lambda score: score.value.mean)
    rows = [
        (
            score.name,
            score.value,
            score.regret,
            "best" if score is best else f"{'tie ' * score.difference.covers(0)}{score.difference}",
            f"{score.stopping_date.mean:.2f}",
            duration(score.fit_seconds),
            duration(score.decision_seconds),
        )
        for score in comparison.agents
    ]
    header = ("agent", "value", "regret bound", "vs best", "stop date", "training", "decision")
    lines = [table(header, rows), "", f"upper bound   {comparison.upper}"]
    rules = [f"\n{s.name}'s rule:\n{s.rule}" for s in comparison.agents if s.rule]
    return "\n".join([_framed(comparison.run, lines), *rules])


def solution_text(solution: Solution) -> str:
    low, high = solution.interval
    share = "" if solution.gap is None else f"  ({solution.gap:.3%} of the lower bound)"
    lines = [
        f"lower bound   {solution.lower}  (what the fitted policy earns)",
        f"upper bound   {solution.upper}  (what no policy can beat)",
        f"gap           {solution.score.regret}{share}",
        f"95% interval  {low:.6g} to {high:.6g}",
    ]
    return _framed(solution.run, lines)


def _framed(run: Run, lines: list[str]) -> str:
    title = f"{run.env}: {run.paths:,} paths, seed {run.seed}, {duration(run.seconds)}"
    known = [f"known value   {run.known}"] if run.known else []
    return "\n".join([f"{title}; ± is one standard error", "", *lines, *known])
