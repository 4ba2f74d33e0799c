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
    """The result of `expand`: the terms and partial sums of Chen and Goldberg's series.

    Attributes
    ----------
    env : str
        The name of the problem.
    method : {"exact", "nested", "fitted"}
        How the conditional expectations were computed.
    depth : int
        The number of terms.
    terms : list of Estimate
        `L_1` to `L_depth`. The list is empty if the calls were only counted.
    partial_sums : list of Estimate
        `E_1` to `E_depth`, each of which is an upper bound on the optimal value.
    calls : int
        The number of simulator calls. A call advances one path by one date.
    paths, inner : int or None
        The numbers of paths and of inner samples, if the method has them.
    optimum : float or None
        The optimal value, if the method is exact.
    start : {"zero", "fitted"}
        Whether this is the series of the rewards `Z`, or of `Z - M` for a fitted martingale `M`.
    notes : list of str
        What a reader of these figures should know.

    Examples
    --------
    >>> coin = stopenv.MarkovChain([[0.5, 0.5], [0.5, 0.5]], rewards=[0.0, 1.0], horizon=2)
    >>> series = stopenv.expand(coin, depth=2, method="exact")
    >>> series.partial_sums[-1].mean, series.optimum
    (0.75, 0.75)
    """

    env: str
    method: str
    depth: int
    terms: list[Estimate]
    partial_sums: list[Estimate]
    calls: int = field(repr=False)
    paths: int | None = None
    inner: int | None = None
    optimum: float | None = None
    start: str = "zero"
    notes: list[str] = field(default_factory=list)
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
        """Return the series as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each `k`, with its `term`, its `partial_sum` and their standard errors.
        """
        rows = (
            {"k": k, "term": term.to_dict(), "partial_sum": total.to_dict()}
            for k, term, total in zip(count(1), self.terms, self.partial_sums, strict=False)
        )
        return frame(rows, ("term", "partial_sum"))

    def to_dict(self) -> dict[str, Any]:
        """Return the series as plain data, as `--json` prints it.

        Returns
        -------
        dict
            The attributes, by name. A count of `calls` that JSON cannot hold exactly is text.
        """
        return {name.lstrip("_"): value for name, value in vars(self).items()} | {
            "terms": [term.to_dict() for term in self.terms],
            "partial_sums": [total.to_dict() for total in self.partial_sums],
            # JSON readers lose larger integers.
            "calls": self.calls if self.calls < 2**53 else in_words(self.calls),
        }

    def plot(self, target: Any = None) -> Any:
        """Draw the partial sums against the depth, with their 95% intervals.

        Parameters
        ----------
        target : matplotlib.axes.Axes, str or Path, optional
            Axes to draw on, or a `.png`, `.svg` or `.pdf` file to write.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            The figure, or the axes if you gave a `target`.

        Raises
        ------
        StopEnvError
            If the file has another ending, or cannot be written.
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
