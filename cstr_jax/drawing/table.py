"""A table of text, for a terminal or for HTML."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from cstr_jax.drawing.text import padded, width


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(width, column)) for column in zip(*lines, strict=True)]
        body = ("  ".join(map(padded, line, widths)).rstrip() for line in lines)
        return "\n".join([self.title, *body])

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        return (
            f"<table><caption>{escape(self.title)}</caption><thead>{row('th', self.header)}</thead>"
            f"<tbody>{body}</tbody></table>"
        )
