"""Numbers with thousands separators, decimal commas and the usual marks for a missing value."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

from jaxepi.io.cases.cells.wording import CellError

Decimal = Literal["point", "comma"]

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "−", ".", "..", "...", "…", ":", "?", "*", "**", "x", "\\n"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "nan", "null", "none", "missing", "unknown"}
    | {"nd", "n.d.", "n/d", "nr", "k.a.", "s/d", "no data", "not available", "not reported"}
    | {"suppressed", "[x]", "[c]", "[z]"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# Not Unicode normalisation, which would turn the footnote in "12²" into a digit.
_PLAIN = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "−–‐‑"), ord("-"))
    | dict.fromkeys(map(ord, "\xa0\u202f\u2009'’"), ord(" "))
)
_MARKS = "%*†‡"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS: dict[Decimal, re.Pattern[str]] = {
    "point": _pattern(".", ","),
    "comma": _pattern(",", "."),
}


class NumberCell(str):
    """A cell that a workbook stores as a number, to which no convention of writing applies."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or holds a common mark for a missing value."""
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either convention."""
    return parse_number(cell, "point") is not None or parse_number(cell, "comma") is not None


def has_mark(cell: str) -> bool:
    """Whether a per cent sign or a footnote mark follows the number."""
    return cell.translate(_PLAIN).endswith(tuple(_MARKS))


def parse_number(cell: str, decimal: Decimal) -> float | None:
    """The finite number in a cell, or None if it is not one under this convention."""
    if isinstance(cell, NumberCell):
        return float(cell)
    text = cell.translate(_PLAIN).rstrip(_MARKS).strip()
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    text = text.replace(" ", "").replace("," if decimal == "point" else ".", "")
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def conventions_shown(cells: Iterable[str]) -> dict[Decimal, str]:
    """Each convention that some cell requires, with the first such cell."""
    shown: dict[Decimal, str] = {}
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = parse_number(cell, "point"), parse_number(cell, "comma")
            if (point is None) != (comma is None):
                shown.setdefault("point" if comma is None else "comma", cell)
    return shown


def choose_decimal(
    cells: Sequence[str], separator: str, others: Callable[[], Iterable[str]]
) -> tuple[Decimal, str | None]:
    """The decimal mark of a column, and a note if some cell could be read in two ways.

    `1.010` is settled by the column's other cells, then by the cells that `others` gives from the
    rest of the table, then by the column's whole numbers and the file's separator.
    """
    shown = conventions_shown(cells)
    if len(shown) == 2:
        raise CellError(
            shown["comma"],
            f"has a decimal comma or thousands points, but '{shown['point']}' in the same column "
            "has a decimal point or thousands commas. Write the numbers in one way.",
        )
    unclear = [
        cell
        for cell in cells
        if len({parse_number(cell, "point"), parse_number(cell, "comma")} - {None}) == 2
    ]
    if not unclear:
        return "comma" if "comma" in shown else "point", None

    example = unclear[0]
    shown = shown or conventions_shown(others())
    if len(shown) == 1:
        decimal, witness = shown.popitem()
        if decimal == "point" and "." in example and separator == ",":
            return decimal, None
        reason = f"the file also has '{witness}'"
    else:
        decimal, reason = _decimal_from_context(cells, unclear, separator)
    value = parse_number(example, decimal)
    return decimal, f"'{example}' is read as {value:.15g}, because {reason} (see --decimal)."


def _decimal_from_context(
    cells: Sequence[str], unclear: Sequence[str], separator: str
) -> tuple[Decimal, str]:
    dotted = "." in unclear[0]
    largest = max((float(cell) for cell in cells if cell.isdecimal()), default=0)
    # Counts that grow from 304 to 1.010 have crossed a thousand; decimals would read 304.000.
    crossing = 100 <= largest < 1000
    if separator == "," and not (dotted and crossing):
        return "point", "commas separate the columns"
    if crossing and (separator != "," or any(cell.endswith("0") for cell in unclear)):
        return "comma" if dotted else "point", "the column's other values are whole numbers"
    point, comma = (parse_number(unclear[0], decimal) for decimal in _PATTERNS)
    raise CellError(
        unclear[0],
        f"can be {point:.15g} or {comma:.15g}, and nothing in the file settles it. "
        "Give --decimal point for the first or --decimal comma for the second.",
    )
