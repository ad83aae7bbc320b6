"""A report that lays itself out as text in a terminal and as HTML in a notebook."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

_MOST_DECIMALS = 9
_LARGEST_FIXED = 1e7


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, labelled facts, a table whose first row is its header, and notes.

    A row of one cell is a heading for the rows below it.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    table: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __repr__(self) -> str:
        full = (row for row in self.table if len(row) > 1)
        widths = [max(map(len, column)) for column in zip(*full, strict=True)]
        header, *body = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in self.table
        )
        heavy, light = "=" * len(header), "-" * len(header)
        for number, row in enumerate(self.table[2:], 1):
            body[number] = body[number] if len(row) > 1 else f"{light}\n{body[number]}"
        label_width = max(len(label) for label, _ in self.facts)
        facts = [f"{label:<{label_width}}  {value}" for label, value in self.facts]
        notes = [fill(note, max(len(header), 72)) for note in self.notes]
        return "\n".join([self.title, heavy, *facts, heavy, header, light, *body, heavy, *notes])

    def _repr_html_(self) -> str:
        def row(name: str, *cells: str, tag: str = "td", align: str = "right") -> str:
            rest = "".join(f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>' for cell in cells)
            span = "" if cells else f' colspan="{len(self.table[0])}"'
            return f'<tr><th{span} style="text-align:left">{escape(name)}</th>{rest}</tr>'

        facts = "".join(row(*fact, align="left") for fact in self.facts)
        header, body = row(*self.table[0], tag="th"), "".join(row(*cells) for cells in self.table[1:])
        return (
            f"<div><p><strong>{escape(self.title)}</strong></p><table>{facts}</table>"
            f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
            f"{''.join(f'<p>{escape(note)}</p>' for note in self.notes)}</div>"
        )


def figures(values: Iterable[float], decimals: int = 5) -> list[str]:
    """Format a column alike: with the decimals to show three digits of each value, or else all as powers."""
    values = list(values)
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    decimals = max([decimals, *(2 - math.floor(math.log10(size)) for size in sizes)])
    is_fixed = decimals <= _MOST_DECIMALS and max(sizes, default=0) < _LARGEST_FIXED
    return [f"{value:.{decimals}f}" if is_fixed else f"{value:.3e}" for value in values]
