"""What a fit said of its model. It goes with the plant into designs, reports and exported code."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, get_args

Verdict = Literal["good", "doubtful", "poor"]
VERDICTS: tuple[str, ...] = get_args(Verdict)


@dataclass(frozen=True)
class FitFindings:
    """The `verdict`, None for a plant that was not fitted, and the `warnings` behind it.

    `obstacles` say why not every input can have a loop of its own. All instances compare equal,
    so that other words compile nothing. So read them from a plant that the user gave, not from
    one that a jitted function returned, which has those of its first call.
    """

    verdict: str | None = field(default=None, compare=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)
    obstacles: tuple[str, ...] = field(default=(), compare=False)

    @property
    def sentence(self) -> str:
        return "" if self.verdict is None else f"The fitted model is {self.verdict}."

    @property
    def cautions(self) -> tuple[str, ...]:
        """Each warning with the verdict, to be read on its own."""
        if self.verdict in (None, "good"):
            return self.warnings
        head = f"the fitted model is {self.verdict}"
        return tuple(f"{head}: {warning}" for warning in self.warnings) or (head,)


def combined(findings: Iterable[FitFindings]) -> FitFindings:
    """The worst verdict, and each text once."""
    listed = list(findings)
    return FitFindings(
        max((each.verdict for each in listed if each.verdict), key=VERDICTS.index, default=None),
        tuple(dict.fromkeys(text for each in listed for text in each.warnings)),
        tuple(dict.fromkeys(text for each in listed for text in each.obstacles)),
    )
