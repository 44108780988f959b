"""How far a fitted model can be trusted, and why."""

from collections.abc import Sequence
from typing import NamedTuple

from cstr_jax.model.fit_findings import Verdict


class Doubt(NamedTuple):
    """A warning's `text`, whose first sentence is the finding. A `grave` one makes a model poor."""

    text: str
    grave: bool = False


def gravest_first(doubts: Sequence[Doubt]) -> tuple[Doubt, ...]:
    return tuple(sorted(dict.fromkeys(doubts), key=lambda doubt: not doubt.grave))


def verdict_of(doubts: Sequence[Doubt]) -> Verdict:
    if any(doubt.grave for doubt in doubts):
        return "poor"
    return "doubtful" if doubts else "good"


def headline(doubts: Sequence[Doubt], merit: str) -> str:
    """The verdict with its main reason: the gravest finding, or else the sentence `merit`."""
    if not doubts:
        return f"The model is good. {merit}"
    finding = gravest_first(doubts)[0].text.split(". ")[0].rstrip(".")
    more = f" See all {len(doubts)} warnings." if len(doubts) > 1 else ""
    return f"The model is {verdict_of(doubts)}. {finding}.{more}"
