"""What a result shows, as text for a terminal or as HTML for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import chain
from typing import NamedTuple

from stopenv.display.tables import table

ONE_ERROR = "± is one standard error"
_LABEL = 14  # the least width of the column of labels, in characters
_LEFT, _RIGHT = 'style="text-align: left"', 'style="text-align: right; white-space: nowrap"'


class Fact(NamedTuple):
    """One labelled figure, with a remark that says what it is."""

    label: str
    figure: object
    remark: str = ""


@dataclass(frozen=True)
class Card:
    """A table, facts, notes and `blocks` of preformatted text, in that order. Any may be empty."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    facts: Sequence[Fact] = ()
    notes: Sequence[str] = ()
    blocks: Sequence[str] = ()
    explains_errors: bool = False

    @property
    def has_errors(self) -> bool:
        """Whether any figure is printed with a standard error."""
        cells = [*(fact.figure for fact in self.facts), *chain.from_iterable(self.rows)]
        return any("±" in str(cell) for cell in cells)

    @property
    def heading(self) -> str:
        """The title, and what ± means if the card `explains_errors` and has any."""
        return self.title + f"; {ONE_ERROR}" * (self.explains_errors and self.has_errors)

    def text(self) -> str:
        labels = max([_LABEL, *(len(fact.label) + 2 for fact in self.facts)])
        figures = max((len(str(fact.figure)) for fact in self.facts if fact.remark), default=0)
        facts = [
            f"{label:<{labels}}" + (f"{figure!s:<{figures}}  ({remark})" if remark else str(figure))
            for label, figure, remark in self.facts
        ]
        grid = table(self.header, self.rows) if self.rows else ""
        parts = self.heading, grid, "\n".join(facts), "\n".join(self.notes), *self.blocks
        return "\n\n".join(filter(None, parts))

    def html(self) -> str:
        """The card as HTML. Its CSS classes keep a notebook from reading `$` as a formula."""
        parts = [f"<p><b>{escape(self.heading)}</b></p>"] * bool(self.title)
        if self.rows:
            body = "".join(_row("td", row) for row in self.rows)
            parts.append(_table(f"<thead>{_row('th', self.header)}</thead><tbody>{body}</tbody>"))
        if self.facts:
            parts.append(_table("".join(_row("td", fact, left=3) for fact in self.facts)))
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        parts += [f"<pre>{escape(block)}</pre>" for block in self.blocks]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _table(content: str) -> str:
    return f'<table style="margin: 0 0 1em 0; table-layout: auto">{content}</table>'


def _row(tag: str, cells: Sequence[object], left: int = 1) -> str:
    inner = (
        f"<{tag} {_LEFT if i < left else _RIGHT}>{escape(str(cell))}</{tag}>"
        for i, cell in enumerate(cells)
    )
    return f"<tr>{''.join(inner)}</tr>"
