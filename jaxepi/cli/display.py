"""Text for people: tables, numbers with their errors, and a progress bar."""

import contextlib
import math
import sys
import time
import unicodedata
from collections.abc import Iterator, Sequence
from typing import SupportsFloat

from jaxepi.io.text import printable
from jaxepi.progress import progress

_QUIET_SECONDS = 1.0


def _width(text: str) -> int:
    """In a terminal, an East Asian character takes two places, and an accent none."""
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(unicodedata.category(sign) == "Mn" for sign in text)


def short(number: SupportsFloat, digits: int = 5) -> str:
    """To so many digits, but with a large number written out whole."""
    number = float(number)
    whole = 10 ** (digits - 1) <= abs(number) < 1e10
    return f"{number:.0f}" if whole else f"{number:.{digits}g}"


def table(
    header: Sequence[str], rows: Sequence[Sequence[str | SupportsFloat]], indent: str = "  "
) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [list(header)]
    cells += [[cell if isinstance(cell, str) else short(cell) for cell in row] for row in rows]
    cells = [list(map(printable, row)) for row in cells]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]
        lines.append(indent + "  ".join(padded).rstrip())
    return "\n".join(lines)


def with_error(value: SupportsFloat, stderr: SupportsFloat) -> str:
    """A number to six digits, or to the digits that its standard error supports."""
    value, stderr = float(value), float(stderr)
    if not stderr > 1e-7 * abs(value) or not math.isfinite(stderr + value):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(stderr))
    if decimals > 9:
        digits = decimals + 1 + math.floor(math.log10(max(abs(value), stderr)))
        return f"{value:.{digits}g} ± {stderr:.2g}"
    if decimals < 0:
        return f"{round(value, decimals):,.0f} ± {round(stderr, decimals):,.0f}"
    return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"


@contextlib.contextmanager
def progress_bar() -> Iterator[None]:
    """In a terminal, shows the reports of `jaxepi.progress` once the work has taken a second."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    bar, began = Progress(console=Console(stderr=True), transient=True), time.monotonic()
    line = bar.add_task("")

    def show(task: str, done: float, total: float) -> None:
        bar.update(line, description=task, completed=done, total=total)
        if time.monotonic() - began > _QUIET_SECONDS:
            bar.start()

    try:
        with progress(show):
            yield
    finally:
        if bar.live.is_started:
            bar.stop()
