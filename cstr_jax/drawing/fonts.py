"""Fonts for names in any script. They are set on each text, so matplotlib's settings stay."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import numpy as np

from cstr_jax.drawing.axes import Axes
from cstr_jax.host.warning import warn

if TYPE_CHECKING:
    from matplotlib.font_manager import FontProperties
    from matplotlib.text import Text

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn", Axes, np.ndarray)

# Matplotlib's own font of boxes. Asked for by name, it gives no warning for each character.
_BOXES = "Last Resort High-Efficiency"
# No font draws these, and XML forbids most of them.
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_deferred = ContextVar("deferred", default=False)


def legible(plot: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Give fonts to the axes that `plot` returns, with one warning if some are not to be had."""

    @wraps(plot)
    def with_fonts(*arguments: Arguments.args, **options: Arguments.kwargs) -> Drawn:
        with fonts_deferred():
            axes = plot(*arguments, **options)
        if not _deferred.get() and (missing := add_fallbacks(np.asarray(axes).flat)):
            warn(
                f"no installed font has the characters {missing!r}, so the figure shows boxes for "
                "them; install a font that does and restart Python (for Chinese, Japanese and "
                "Korean, Noto Sans CJK: the package fonts-noto-cjk on Debian and Ubuntu)"
            )
        return axes

    return with_fonts


@contextmanager
def fonts_deferred() -> Iterator[None]:
    """Plots in here are parts of a larger figure, whose maker sees to the fonts."""
    token = _deferred.set(True)
    try:
        yield
    finally:
        _deferred.reset(token)


def add_fallbacks(axes: Iterable[Axes]) -> str:
    """Put installed fonts behind those of labels that need them. Return what no font can draw."""
    missing = ""
    for ax in axes:
        entries = legend.get_texts() if (legend := ax.get_legend()) else []
        for text in (ax.xaxis.label, ax.yaxis.label, ax.title, *entries):
            text.set_text(_UNPRINTABLE.sub(" ", text.get_text()))
            if not text.get_text().isascii() and not text.get_usetex():
                missing += _add_fallbacks_to(text)
    return "".join(dict.fromkeys(missing))


def _add_fallbacks_to(text: "Text") -> str:
    families = [family for family in text.get_fontfamily() if family != _BOXES]
    missing = text.get_text().replace("\n", "")
    for family in families:
        missing = _lacking(missing, family, text.get_fontproperties())
    if not missing:
        return ""
    for family in _candidates(missing):
        if (rest := _lacking(missing, family, text.get_fontproperties())) != missing:
            families, missing = [*families, family], rest
        if not missing:
            break
    text.set_fontfamily([*families, _BOXES] if missing else families)
    # Joiners and direction marks need no glyph.
    return "".join(c for c in missing if unicodedata.category(c) != "Cf")


def _lacking(characters: str, family: str, properties: "FontProperties") -> str:
    """Those that are not in the font which matplotlib takes for `family`."""
    from matplotlib.font_manager import findfont, get_font

    wanted = properties.copy()
    wanted.set_family([family])
    try:
        font = get_font(findfont(wanted, fallback_to_default=False))
    except (ValueError, OSError, RuntimeError):
        return characters
    return "".join(c for c in characters if not font.get_char_index(ord(c)))


def _candidates(characters: str) -> list[str]:
    """The families that have some of the characters: the fullest first, then the plainest."""
    # The three languages draw the characters that they share a little differently.
    scripts = {unicodedata.name(c, "").partition(" ")[0] for c in characters}
    region = "KR" if "HANGUL" in scripts else "JP" if scripts & {"HIRAGANA", "KATAKANA"} else "SC"
    ranked = sorted(
        (-count, "Sans" not in family, "Mono" in family, region not in family.split(), family)
        for family, path in _installed().items()
        if (count := _count_in(path, characters))
    )
    return [rank[-1] for rank in ranked]


@cache
def _count_in(path: str, characters: str) -> int:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return 0
    return sum(bool(font.get_char_index(ord(c))) for c in characters)


@cache
def _installed() -> dict[str, str]:
    """A file of each family."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    # Matplotlib lists the fonts once, and never notices those that are installed later.
    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(Exception):  # as matplotlib does: a damaged font can raise anything
            fontManager.addfont(path)
    upright_last = sorted(fontManager.ttflist, key=lambda font: font.style == "normal")
    return {
        font.name: font.fname
        for font in upright_last
        if "lastresort" not in font.name.lower().replace(" ", "")
    }
