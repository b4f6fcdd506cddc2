import io
from xml.etree import ElementTree

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, get_data_path

from jaxepi.plot.style import panels, styled

NAME = "感染者"


def build_font(path):
    """A font that draws the characters of NAME as triangles."""
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "triangle"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap(dict.fromkeys(map(ord, NAME), "triangle"))
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "Tri"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


@pytest.fixture
def installed(monkeypatch):
    """The system's font files: none at first, whatever this machine has."""
    files, manager = [], font_manager.fontManager
    own = [font for font in manager.ttflist if font.fname.startswith(get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    return files


@styled
def drawn(title="", category="a"):
    figure, (axes,) = panels()
    axes.barh(["b", category], [1, 2])
    axes.set_title(title)
    figure.savefig(image := io.StringIO(), format="svg")
    return image.getvalue()


@pytest.mark.parametrize("place", ["title", "category"])
def test_a_newly_installed_font_supplies_the_missing_characters(installed, tmp_path, place):
    installed.append(build_font(tmp_path / "triangles.ttf"))
    assert drawn(**{place: f"λ {NAME}"}).count('href="#Tri-') == len(NAME)


def test_without_a_font_one_warning_says_what_to_install(installed):
    with pytest.warns(UserWarning, match="fonts-noto-cjk") as caught:
        drawn(NAME, NAME)
    assert len(caught) == 1


def test_control_codes_are_spelt_out():
    image = drawn("a\x1b[31m")
    assert "a\\x1b[31m" in image
    assert ElementTree.fromstring(image).tag.endswith("svg")
