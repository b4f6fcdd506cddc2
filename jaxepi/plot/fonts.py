"""Installed fonts for the characters that matplotlib's own font lacks, such as Chinese ones."""

import contextlib
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from jaxepi.io.text import printable


def add_fallbacks(figure: Figure) -> set[str]:
    """Let the figure's texts fall back on fonts that have their characters; return those left."""
    for axes in figure.axes:  # The labels of categories are made only on demand.
        for axis in (axes.xaxis, axes.yaxis):
            if axis.have_units():
                axis.get_ticklabels()
    texts, missing = figure.findobj(Text), set[str]()
    for text in texts:
        text.set_text(printable(text.get_text()))  # SVG forbids control codes.
        if not text.get_text().isascii():
            lacking = set(text.get_text()) - {"\n"}
            for family in text.get_fontfamily():
                wanted = text.get_fontproperties().copy()
                wanted.set_family(family)
                lacking -= _drawn_by(font_manager.findfont(wanted), lacking)
            missing |= lacking
    if missing:
        families, missing = _covering(missing)
        for text in texts:
            text.set_fontfamily([*text.get_fontfamily(), *families])
    return missing


def _drawn_by(file: str, characters: Iterable[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # It was removed or is damaged.
        return set()
    return {sign for sign in characters if font.get_char_index(ord(sign))}


def _covering(missing: set[str]) -> tuple[list[str], set[str]]:
    """A few font families that have the `missing` characters, and those that none has."""
    manager = font_manager.fontManager
    # Matplotlib lists the fonts once and for all, so it does not know those installed since.
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)
    covers: dict[str, set[str]] = {}
    for font in sorted(
        manager.ttflist, key=lambda f: ("Sans" not in f.name, f.name, f.weight != 400)
    ):
        # "Last Resort" draws a box for every character.
        if font.style == "normal" and font.name not in covers and "Last" not in font.name:
            covers[font.name] = _drawn_by(font.fname, missing)
    families = []
    while covers[best := max(covers, key=lambda name: len(covers[name] & missing))] & missing:
        families.append(best)
        missing = missing - covers[best]
    return families, missing
