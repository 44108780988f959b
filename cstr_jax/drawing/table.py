"""Tables, lists and paragraphs of text, for a terminal or for HTML."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

from cstr_jax.drawing.text import padded, width

_RANGE = re.compile(r"(?<=\S) (\(\S+ to \S+\)|± \S+)$")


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
            return "<tr>" + "".join(f"<{tag}>{_cell(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        return (
            f"<table><caption>{escape(self.title)}</caption><thead>{row('th', self.header)}</thead>"
            f"<tbody>{body}</tbody></table>"
        )


def _cell(text: str) -> str:
    """A range or an error after a number is set apart, for a narrow page to put underneath."""
    return _RANGE.sub(r" <small>\1</small>", escape(text))


def list_text(heading: str, lines: Iterable[str]) -> str:
    return "\n- ".join([heading, *lines])


def list_html(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def paragraphs_html(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)
