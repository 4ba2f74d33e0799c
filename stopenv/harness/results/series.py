"""The terms and partial sums of the expansion, as `expand` returns them."""

from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from stopenv.core.budget.approval import in_words
from stopenv.display.card import Card, Fact
from stopenv.display.frames import frame
from stopenv.expansion.nested.recursion import COUNTED_DEPTH
from stopenv.runtime.estimates import Z_95, Estimate, without_rounding


@dataclass(frozen=True)
class Series:
    """The `terms` `L_1 .. L_K` and `partial_sums` `E_1 .. E_K`. Both are empty for a count only."""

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
    notes: list[str] = field(default_factory=list)  # says so if the clock set the sample sizes
    _upper_only_for: str | None = None  # the policies that the partial sums cover, if not all

    def __repr__(self) -> str:
        last = f", upper bound {self.partial_sums[-1]}" if self.terms else ""
        return f"<Series {self.env:.60}: {self.method}, depth {self.depth:,}{last}>"

    def __str__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        floor = "at least " if self.method == "nested" and self.depth > COUNTED_DEPTH else ""
        title = f"{self.env}: {self.method} expansion to depth {self.depth:,}"
        if self.start == "fitted":
            title += " from the fitted martingale"
        if self.paths:
            title += f", {self.paths:,} paths, {self.inner:,} inner samples"
        if self.calls:
            title += f", {floor}{in_words(self.calls)} simulator calls"
        facts = []
        if self.optimum is not None:
            facts = [Fact("optimum", Estimate(self.optimum, 0.0), "the exact optimal value")]
        only_for = self._upper_only_for
        key = "Each partial sum is an upper bound on the optimal value, and they fall towards it."
        if only_for:
            key = f"The partial sums are upper bounds only for {only_for}."
        scale = max((abs(total.mean) for total in self.partial_sums), default=0.0)
        rows = [
            (k, without_rounding(term, scale), without_rounding(total, scale))
            for k, term, total in zip(count(1), self.terms, self.partial_sums, strict=False)
        ]
        header, notes = ("k", "term L_k", "partial sum E_k"), [key] * bool(rows) + self.notes
        return Card(title, header, rows, facts, notes, explains_errors=True)

    def to_frame(self) -> Any:
        """A pandas data frame, with a row for each term."""
        rows = (
            {"k": k, "term": term.to_dict(), "partial_sum": total.to_dict()}
            for k, term, total in zip(count(1), self.terms, self.partial_sums, strict=False)
        )
        return frame(rows, ("term", "partial_sum"))

    def to_dict(self) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in vars(self).items()} | {
            "terms": [term.to_dict() for term in self.terms],
            "partial_sums": [total.to_dict() for total in self.partial_sums],
            # JSON readers lose larger integers.
            "calls": self.calls if self.calls < 2**53 else in_words(self.calls),
        }

    def plot(self, target: Any = None) -> Any:
        """A matplotlib figure of the partial sums against depth, with their 95% intervals.

        Given axes to draw on, or a file to write, it gives the axes.
        """
        from stopenv.display import plot_style

        if target is not None and not isinstance(target, str | Path):
            self._draw(target)  # the user's own axes keep the user's style
            return target
        with plot_style.styled():
            self._draw(axes := plot_style.new_axes(kind=plot_style.Chart))
        if target is None:
            return axes.figure
        plot_style.save(axes.figure, Path(target))
        return axes

    def _draw(self, axes: Any) -> None:
        means = [total.mean for total in self.partial_sums]
        errors = [Z_95 * total.stderr for total in self.partial_sums]
        axes.errorbar(range(1, len(means) + 1), means, errors, marker="o", ms=3, label=self.method)
        if self.optimum is not None:
            axes.axhline(self.optimum, color="black", ls="--", lw=1, label="optimum")
        axes.set(xlabel="depth k", ylabel="partial sum, an upper bound")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend(frameon=False)
