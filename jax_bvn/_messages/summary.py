"""A report that lays itself out as text in a terminal and as HTML in a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, labelled facts, a table whose first row is its header, and notes."""

    title: str
    facts: Sequence[tuple[str, str]]
    table: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        header, *body = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in self.table
        )
        label_width = max(len(label) for label, _ in self.facts)
        facts = [f"{label:<{label_width}}  {value}" for label, value in self.facts]
        heavy, light = "=" * len(header), "-" * len(header)
        notes = [fill(note, max(len(header), 72)) for note in self.notes]
        return "\n".join([self.title, heavy, *facts, heavy, header, light, *body, heavy, *notes])

    def _repr_html_(self) -> str:
        def row(name: str, *cells: str, tag: str = "td", align: str = "right") -> str:
            rest = "".join(f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>' for cell in cells)
            return f'<tr><th style="text-align:left">{escape(name)}</th>{rest}</tr>'

        facts = "".join(row(*fact, align="left") for fact in self.facts)
        header, body = row(*self.table[0], tag="th"), "".join(row(*cells) for cells in self.table[1:])
        return (
            f"<div><p><strong>{escape(self.title)}</strong></p><table>{facts}</table>"
            f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
            f"{''.join(f'<p>{escape(note)}</p>' for note in self.notes)}</div>"
        )
