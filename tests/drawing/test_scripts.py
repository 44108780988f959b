"""Names in any script. The tests make their own font, so the machine's fonts do not matter."""

import base64
import io
import re
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, pyplot

from cstr_jax.drawing import fonts
from cstr_jax.drawing.table import Table
from cstr_jax.drawing.text import wrapped
from cstr_jax.evidence.evidence_figures import plot_pi_and_mpc
from cstr_jax.model.signals import Labels, Signal
from cstr_jax.report.page import Page
from cstr_jax.simulation.run_figures import plot_run


def named(output="温度", shape=(5, 1)):
    labels = Labels(
        u=(Signal("유량"),), y=(Signal(output),), z=(Signal(output),), time_unit="びょう"
    )
    values = np.ones(shape)
    return SimpleNamespace(
        t=np.arange(5), z=values, u=values, setpoint=np.ones((5, 1)), labels=labels
    )


@pytest.fixture(autouse=True)
def install(monkeypatch, tmp_path):
    """A machine with only matplotlib's fonts, and a way to install others after it listed them."""
    manager = font_manager.fontManager
    own = [font for font in manager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: map(str, tmp_path.iterdir()))
    monkeypatch.delenv("MPL_IGNORE_SYSTEM_FONTS", raising=False)
    (tmp_path / "damaged.ttf").write_text("not a font")

    def install(family, characters):
        pen, builder = TTGlyphPen(None), FontBuilder(1000)
        pen.moveTo((0, 0))
        pen.lineTo((450, 800))
        pen.lineTo((900, 0))
        pen.closePath()
        builder.setupGlyphOrder([".notdef", "mark"])
        builder.setupCharacterMap(dict.fromkeys(map(ord, characters), "mark"))
        builder.setupGlyf(dict.fromkeys([".notdef", "mark"], pen.glyph()))
        builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "mark"], (1000, 0)))
        builder.setupHorizontalHeader(ascent=800, descent=-200)
        builder.setupNameTable({"familyName": family, "styleName": "Regular", "psName": family})
        builder.setupOS2()
        builder.setupPost()
        builder.save(tmp_path / f"{family}.ttf")

    fonts._installed.cache_clear()
    yield install
    fonts._installed.cache_clear()
    manager._findfont_cached.cache_clear()
    pyplot.close("all")


def image_of(run):
    page = Page("Report")
    with page.figure("A run", rows=2) as axes:
        plot_run(run, axes)
    kind, data = re.search(
        r'<img src="data:image/(.*?);base64,(.*?)"', page.html().decode()
    ).groups()
    return kind, base64.b64decode(data)


def test_installed_fonts_are_used_without_a_warning_or_a_global_setting(install):
    install("Han", "温度びょう")
    install("Hangul", "유량")
    before = dict(matplotlib.rcParams.copy())
    top, bottom = plot_run(named(), label="温 유")
    top.figure.savefig(io.BytesIO(), dpi=30)  # matplotlib would warn of a missing glyph
    assert top.yaxis.label.get_fontfamily() == ["sans-serif", "Han"]
    assert bottom.yaxis.label.get_fontfamily() == ["sans-serif", "Hangul"]
    assert set(top.get_legend().get_texts()[-1].get_fontfamily()) == {"sans-serif", "Han", "Hangul"}
    assert image_of(named())[0] == "png"
    assert dict(matplotlib.rcParams.copy()) == before


def test_without_a_font_a_plot_warns_once_even_when_drawn():
    with pytest.warns(UserWarning, match="no installed font has .*温度.*유량.*install") as raised:
        axes = plot_pi_and_mpc([named(shape=(3, 5, 1))] * 2, None)
        axes[0].figure.savefig(io.BytesIO(), dpi=30)
    assert len(raised) == 1 and axes[0].get_ylabel() == "温度"


def test_without_a_font_the_report_leaves_the_text_to_the_browser():
    kind, image = image_of(named("温度 <b>&$x$\x1b"))
    texts = {text.text for text in ElementTree.fromstring(image).findall(".//{*}text")}
    assert kind == "svg+xml" and {"温度 <b>&$x$ ", "유량", "Time [びょう]"} <= texts
    assert matplotlib.rcParams["svg.fonttype"] == "path"


def test_wide_and_combining_characters_keep_a_table_aligned():
    rows = [["温度", "1"], ["유량계", "2"], ["de\u0301bit", "3"], ["\u1112\u1161\u11ab", "4"]]
    assert Table("Title", ["Input", "°"], rows).text().splitlines()[1:] == [
        "Input   °",
        "温度    1",
        "유량계  2",
        "de\u0301bit   3",
        "\u1112\u1161\u11ab      4",
    ]


def test_labels_wrap_by_their_width():
    assert wrapped("反应器出口温度 [K]", 8) == "反应器出\n口温度\n[K]"
    assert wrapped("Outlet temperature [K]", 20) == "Outlet temperature\n[K]"
