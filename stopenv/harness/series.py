"""The terms and partial sums of the expansion, as `expand` returns them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stopenv.display.tables import table
from stopenv.expansion.nested.recursion import COUNTED_DEPTH
from stopenv.policies.budget import in_words
from stopenv.runtime.estimates import Z_95, Estimate


@dataclass(frozen=True)
class Series:
    """`terms` are `L_1 .. L_K` and `partial_sums` `E_1 .. E_K`; both are empty for a count only."""

    env: str
    method: str
    depth: int
    terms: list[Estimate]
    partial_sums: list[Estimate]
    calls: int = field(repr=False)  # of the simulator
    paths: int | None = None
    inner: int | None = None
    optimum: float | None = None  # where the method is exact
    start: str = "zero"  # or "fitted", for the series of `Z - M`

    def __str__(self) -> str:
        floor = "at least " if self.method == "nested" and self.depth > COUNTED_DEPTH else ""
        title = f"{self.env}: {self.method} expansion to depth {self.depth:,}"
        if self.start == "fitted":
            title += " from the fitted martingale"
        if self.paths:
            title += f", {self.paths:,} paths, {self.inner:,} inner samples"
        if self.calls:
            title += f", {floor}{in_words(self.calls)} simulator calls"
        if not self.terms:
            return title
        rows = list(zip(range(1, self.depth + 1), self.terms, self.partial_sums, strict=True))
        optimum = [] if self.optimum is None else ["", f"optimum {self.optimum:.12g}"]
        return "\n".join(
            [title, "", table(("k", "term L_k", "partial sum E_k"), rows, 0), *optimum]
        )

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "terms": [term.to_dict() for term in self.terms],
            "partial_sums": [total.to_dict() for total in self.partial_sums],
            # JSON readers lose larger integers.
            "calls": self.calls if self.calls < 2**53 else in_words(self.calls),
        }

    def plot(self, target: Any = None) -> Any:
        """Draw the partial sums against depth, on matplotlib axes or in a file. Gives the axes."""
        from stopenv.display import plot_style

        to_file = isinstance(target, str | Path)
        axes = plot_style.new_axes() if to_file or target is None else target
        means = [total.mean for total in self.partial_sums]
        errors = [Z_95 * total.stderr for total in self.partial_sums]
        axes.errorbar(range(1, len(means) + 1), means, errors, marker="o", ms=3, label=self.method)
        if self.optimum is not None:
            axes.axhline(self.optimum, color="black", ls="--", lw=1, label="optimum")
        axes.set(xlabel="depth $k$", ylabel="partial sum $E_k$")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend(frameon=False)
        if to_file:
            plot_style.save(axes.figure, Path(target))
        return axes
