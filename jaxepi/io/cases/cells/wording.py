"""Comparing names regardless of spelling details, and listing things in messages."""

import re
import unicodedata
from collections.abc import Sequence

from jaxepi.io.text import printable

_GUARD = re.compile(r"^'\s*(?=[=+@-])")


def clean(cell: str) -> str:
    """A cell that is safe to show, without the apostrophe that guards a CSV against formulas."""
    return printable(_GUARD.sub("", cell))


def fold(text: str) -> str:
    """Text without letter case, accents, or the difference between a space and an underscore."""
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", text.replace("’", "'").replace("–", "-"))
        plain = re.sub("[\u0300-\u036f]", "", decomposed)
        text = unicodedata.normalize("NFC", plain)
    return " ".join(clean(text).casefold().replace("_", " ").split())


def words(name: str) -> str:
    """The folded words of a column name, one space apart: `dateRep` gives `date rep`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d]+", fold(spaced)))


def listing(items: Sequence[object], limit: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def quoted(items: Sequence[str], limit: int = 5) -> str:
    """Like `listing`, with each item in quotes."""
    return listing([f"'{item}'" for item in items], limit)


def counted(count: int, noun: str) -> str:
    """`1 row`, `2 rows`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def row_ranges(numbers: Sequence[int]) -> str:
    """Ascending row numbers as `row 3` or `rows 1-2, 7`."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number <= runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    spans = [str(first) if first == last else f"{first}-{last}" for first, last in runs]
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(spans)}"


class CellError(Exception):
    """A cell cannot be read. Whoever knows its row and column turns this into an `InputError`."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(f"'{cell[:60]}' {problem}")
        self.cell = cell
