"""One self-contained HTML page, and the JSON that goes with it."""

import base64
import dataclasses
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from cstr_jax import __version__
from cstr_jax.drawing.axes import Axes, figure_size
from cstr_jax.drawing.fonts import add_fallbacks, fonts_deferred
from cstr_jax.drawing.table import Table, list_html, paragraphs_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESULTS_FORMAT = 1
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, p, li, figcaption { overflow-wrap: anywhere; } h1 { line-height: 1.2; }
.answer { background: #f1f5f9; border-left: 4px solid #1f77b4; padding: .1rem .8rem; }
.answer p { margin: .6rem 0; }
.table { overflow-x: auto; margin: 1.2rem 0; font-variant-numeric: tabular-nums; }
table { border-collapse: collapse; min-width: min(100%, 40rem); }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; }
th, td { text-align: left; padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #ccc; }
small { color: #555; white-space: nowrap; }
figure { margin: 1.5rem 0; } img { max-width: 100%; } figcaption { color: #444; }
@media (max-width: 40rem) {
  body { margin: 1rem auto; padding: 0 .6rem; } h1 { font-size: 1.5rem; }
  ul { padding-left: 1.2rem; } table { font-size: 13px; } th, td { padding-right: .4rem; }
  small { display: block; white-space: normal; }
}
"""


class Page:
    """Collects text, tables and figures. All text is escaped."""

    def __init__(self, title: str) -> None:
        self.title, self.parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self.parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self.parts.append(paragraphs_html([text]))

    def answer(self, lines: Iterable[str]) -> None:
        self.parts.append(f'<div class="answer">{paragraphs_html(lines)}</div>')

    def bullets(self, heading: str, items: Iterable[str]) -> None:
        if lines := list(items):
            self.heading(heading)
            self.parts.append(list_html(lines))

    def table(self, table: Table) -> None:
        self.parts.append(f'<div class="table">{table.html()}</div>')

    @contextmanager
    def panel(self, caption: str) -> Iterator[Axes]:
        with self.figure(caption) as (ax,):
            yield ax

    @contextmanager
    def figure(
        self, caption: str, rows: int = 1, columns: int = 1, sharex: bool = True
    ) -> Iterator[np.ndarray]:
        """Axes to draw on. No pyplot, so no display is needed."""
        from matplotlib.figure import Figure

        width, height = figure_size(rows, columns)
        figure = Figure((max(width, 5.2 * min(columns, 2)), height), 110, layout="constrained")
        with fonts_deferred():
            yield figure.subplots(rows, columns, sharex=sharex and rows > 1, squeeze=False).ravel()
        source = _image_source(figure)
        self.parts.append(
            f'<figure><img src="{source}" alt="{escape(caption)}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def html(self) -> bytes:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>{escape(self.title)}</title><style>{_STYLE}</style>"
        )
        body = "\n".join(self.parts)
        page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>'
        return page.encode()


def _image_source(figure: "Figure") -> str:
    """A PNG, or, if no font here has all the characters, an SVG whose text the browser draws."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    image = io.BytesIO()
    if add_fallbacks(figure.axes):
        kind = "svg+xml"
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "cstr_jax"}):
            figure.savefig(image, format="svg", metadata={"Date": None})
    else:
        kind = "png"
        # `savefig` would draw it twice, and compress it harder than is worth the time.
        FigureCanvasAgg(figure).print_png(image, pil_kwargs={"compress_level": 3})
    return f"data:image/{kind};base64,{base64.b64encode(image.getvalue()).decode()}"


def results_json(kind: str, results: Mapping[str, object]) -> bytes:
    """Strict JSON: a number that is not finite becomes the text "inf", "-inf" or "nan"."""
    head = {"format": _RESULTS_FORMAT, "kind": kind, "cstr_jax": __version__}
    return json.dumps(_plain({**head, **results}), indent=1, allow_nan=False).encode()


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if dataclasses.is_dataclass(value):
        shown = (field.name for field in dataclasses.fields(value) if field.repr)
        return {name: _plain(getattr(value, name)) for name in shown}
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
