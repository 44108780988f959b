"""A design as text and as HTML, in one order: the answer, warnings, figures, and then the rest."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from cstr_jax.designing.summary.answer import answer
from cstr_jax.designing.summary.design_tables import detail_tables, loop_tables
from cstr_jax.drawing.table import list_html, list_text, paragraphs_html
from cstr_jax.drawing.text import one_line

if TYPE_CHECKING:
    from cstr_jax.designing.result import Design


def opening(design: "Design") -> list[str]:
    return [one_line(line) for line in (*answer(design), design._findings.sentence) if line]


def cautions(design: "Design", others: Sequence[str] = ()) -> dict[str, Sequence[str]]:
    """Lists by heading, in which each warning stands once. `others` arose around the design."""
    listed = (*design._findings.cautions, " ".join(design.diagnosis))
    warnings = [each for each in dict.fromkeys([*others, *design.warnings]) if each not in listed]
    lists = {
        "Warnings of the fit": design.model_warnings,
        "Warnings": warnings,
        "Where the MPC falls short": design.diagnosis,
    }
    return {heading: list(map(one_line, lines)) for heading, lines in lists.items() if lines}


def choices(design: "Design") -> list[str]:
    """Without those that stand in the answer or among the warnings."""
    said = (*design.advice, *design.warnings)
    return [each for each in design.choices if not any(each in text for text in said)]


def announcement(design: "Design") -> str:
    """What `design` prints. Its warnings have just been raised."""
    return "\n\n".join([_opening_text(design), *_lists_text(_choices(design))])


def design_text(design: "Design") -> str:
    tables = (table.text() for table in (*loop_tables(design), *detail_tables(design)))
    before, after = (_lists_text(each) for each in (cautions(design), _choices(design)))
    return "\n\n".join([_opening_text(design), *before, *tables, *after])


def design_html(design: "Design") -> str:
    tables = (table.html() for table in (*loop_tables(design), *detail_tables(design)))
    before, after = (
        [f"<p><b>{heading}</b></p>{list_html(lines)}" for heading, lines in each.items()]
        for each in (cautions(design), _choices(design))
    )
    return "".join([paragraphs_html(opening(design)), *before, *tables, *after])


def _opening_text(design: "Design") -> str:
    return "\n".join(opening(design))


def _choices(design: "Design") -> dict[str, Sequence[str]]:
    return {"Chosen": lines} if (lines := choices(design)) else {}


def _lists_text(lists: Mapping[str, Sequence[str]]) -> list[str]:
    return [list_text(heading, lines) for heading, lines in lists.items()]
