"""What a cell looks like, before any convention is settled."""

import re
from functools import lru_cache
from typing import Literal

from jaxepi.io.cases.cells.dates import looks_like_date
from jaxepi.io.cases.cells.headings import suggests
from jaxepi.io.cases.cells.numbers import is_missing, is_number
from jaxepi.io.cases.cells.weeks import spelled_month, spelled_week, year_and_part

CellKind = Literal["missing", "time", "number", "text"]


@lru_cache(maxsize=1 << 14)
def kind(cell: str) -> CellKind:
    """Whether a cell is missing, a date, week or month, a number, or other text."""
    if is_missing(cell):
        return "missing"
    if not any(map(str.isdigit, cell)):
        return "text"
    if is_number(cell):
        return "number"
    if looks_like_date(cell) or spelled_week(cell) or year_and_part(cell) or spelled_month(cell):
        return "time"
    return "text"


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time."""
    return kind(cell) in ("number", "time")


def without_unit(cell: str) -> str:
    """The number in `Day 3` or `Week 12`; any other cell as it is."""
    match = re.fullmatch(r"([^\W\d]+)[ _.]*(\d+)", cell)
    return match[2] if match and suggests(match[1], "day", "week", "month") else cell
