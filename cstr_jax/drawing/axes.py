"""What all figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NewType, TypeAlias, TypedDict

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # annotations must not import matplotlib, which is slow
    Axes = NewType("Axes", object)

Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None  # None asks for a new figure


class LineStyle(TypedDict, total=False):
    color: str
    linestyle: str
    linewidth: float


LIMIT_STYLE = LineStyle(color="tab:red", linestyle="--", linewidth=1.0)


def figure_size(rows: int, columns: int) -> tuple[float, float]:
    return max(7.0, 3.6 * columns), 3.6 if rows == 1 else 0.6 + 1.9 * rows


def given_or_new(axes: Panels, rows: int = 1, columns: int = 1, sharex: bool = True) -> np.ndarray:
    """The user's axes as a flat array, or those of a new pyplot figure."""
    if axes is None:
        from matplotlib import pyplot

        size = figure_size(rows, columns)
        _, axes = pyplot.subplots(
            rows, columns, figsize=size, sharex=sharex and rows > 1, layout="constrained"
        )
    panels = np.asarray(axes).ravel()
    if panels.size != rows * columns:
        raise ValueError(f"this figure needs {rows * columns} axes, got {panels.size}")
    return panels


def one_panel(ax: Axes | None) -> Axes:
    return given_or_new(ax)[0]


def label_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    # A name with dollar signs is text, not mathematics.
    for text, setter in ((x, ax.set_xlabel), (y, ax.set_ylabel)):
        if text is not None:
            setter(text, parse_math=False)
    ax.grid(True, alpha=0.3)


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small", **options).get_texts():
            text.set_parse_math(False)
