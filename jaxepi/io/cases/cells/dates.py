"""Calendar dates in the usual spellings, and the order of day and month in `03/04/2020`."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from functools import lru_cache
from itertools import pairwise
from statistics import median_low
from typing import Literal

from jaxepi.io.cases.cells.wording import CellError, fold

DateOrder = Literal["dmy", "mdy", "ymd"]
_ORDERS: dict[DateOrder, str] = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# English, French, German, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:t|,? |(?<=\d{4}):)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|[a-z]{3,4})? ?(?:[+-]\d\d(?::?\d\d)?)?(?: \(.*\))?$"
)
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|of|del?"
    r"|(?:lun|mar|mercre|jeu|vendre|same)di|dimanche|mittwoch|(?:mon|diens|donners|frei|sams|sonn)tag"
    r"|week (?:ending|beginning|commencing|starting|of)|w/[ebc])\b|(?<=\d)(?:st|nd|rd|th|er)\b"
)
# R puts an X before a column name that starts with a digit.
_NUMERIC = re.compile(r"x?(\d{1,4}) ?([-/. ]) ?(\d{1,2}) ?\2 ?(\d{1,4})\.?")
_EAST_ASIAN = re.compile(
    r"(令和|平成)?(\d{1,4}|元) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일].{0,4}"
)
_ERAS = {None: 0, "令和": 2018, "平成": 1988}


def month_number(name: str) -> int | None:
    """The number of a month from its name or an abbreviation."""
    return _MONTH_NUMBERS.get(fold(name).rstrip("."))


def has_clock(cell: str) -> bool:
    """Whether a time of day other than midnight follows the date."""
    match = _CLOCK.search(fold(cell))
    return bool(match and re.search("[1-9]", match[0]))


def range_end(cell: str) -> str | None:
    """The second date of a range such as `2020-03-02 to 2020-03-08`."""
    parts = re.split(r" (?:to|-|bis|au|al?) |[–~]|(?<=^\d{4}-\d\d-\d\d)[-/_]", cell)
    return parts[1].strip() if len(parts) == 2 and looks_like_date(parts[1].strip()) else None


@lru_cache(maxsize=1 << 14)
def _fields(cell: str) -> tuple[int, int, int] | tuple[str, str, str] | None:
    """Year, month and day as integers, or three strings of digits in an order yet unknown."""
    if not 5 <= len(cell) <= 80:
        return None
    cell = range_end(cell) or cell
    text = _FILLER.sub("", _CLOCK.sub("", fold(cell).rstrip("*"))).strip(" ,.")
    if match := _NUMERIC.fullmatch(text):
        first, _, second, third = match.groups()
        if len(first) == 4 and len(third) <= 2:
            return int(first), int(second), int(third)
        return (first, second, third) if len(first) <= 2 and len(third) in (2, 4) else None
    if match := re.fullmatch(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)", text):
        return int(match[1]), int(match[2]), int(match[3])
    if match := _EAST_ASIAN.fullmatch(text):
        year = _ERAS[match[1]] + int(match[2].replace("元", "1"))
        return year, int(match[3]), int(match[4])
    if match := re.fullmatch(r"(\d{4})\W*([a-z]+)\W*(\d\d?)", text):
        year, name, day = match.groups()
    elif match := re.fullmatch(r"(\d\d?)\W*([a-z]+)\W*(\d{4}|\d\d)", text):
        day, name, year = match.groups()
    elif match := re.fullmatch(r"([a-z]+)\W*(\d\d?)\W+(\d{4}|\d\d)", text):
        name, day, year = match.groups()
    else:
        return None
    month = _MONTH_NUMBERS.get(name)
    return (full_year(year), month, int(day)) if month else None


def full_year(digits: str) -> int:
    """A year of two digits lies between 1969 and 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def excel_day(number: float) -> date:
    """The date that Excel stores as `number`."""
    return date(1899, 12, 30) + timedelta(int(number))


def looks_like_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, even of one such as 30 February."""
    return _fields(cell) is not None


def parse_date(cell: str, order: DateOrder) -> date | None:
    """The date in a cell, or None. `order` matters only where the spelling leaves it open."""
    fields = _fields(cell)
    if fields is None:
        return None
    year, month, day = fields
    if isinstance(year, str):
        year, month, day = (str(fields[order.index(letter)]) for letter in "ymd")
        if len(year) == 1:
            return None
        year = full_year(year)
    try:
        return date(year, int(month), int(day))
    except ValueError:
        return None


def choose_order(cells: Sequence[str], others: Iterable[str] = ()) -> tuple[DateOrder, str | None]:
    """The order of day, month and year in a column, and a note on how it was settled.

    `cells` are the distinct dates in the order of the file, and `others` those of rows that were
    not selected. An impossible date rules an order out; after that the spacing decides.
    """
    open_cells = [cell for cell in cells if _is_open(cell)]
    if not open_cells:
        return "ymd", None
    orders: list[DateOrder] = list(_ORDERS)
    for cell in open_cells:
        possible: list[DateOrder] = [order for order in orders if parse_date(cell, order)]
        if not possible:
            how = f" when read {_ORDERS[orders[0]]}, like the rows above" if len(orders) < 3 else ""
            known = any(parse_date(cell, order) for order in _ORDERS)
            raise CellError(cell, f"is not a date{how if known else ''}. Correct it.")
        orders = possible
    for cell in filter(_is_open, others):
        orders = [order for order in orders if parse_date(cell, order)] or orders

    readings = {
        order: [day for cell in cells if (day := parse_date(cell, order))] for order in orders
    }
    steady: list[DateOrder] = [order for order in orders if _is_steady(readings[order])]
    if len(orders) > 1 and "ymd" in orders and "ymd" not in steady:
        orders.remove("ymd")
    example = open_cells[0]
    if all(readings[order] == readings[orders[0]] for order in orders):
        order, reason = orders[0], ""
    elif re.match(r"\d+\. ?\d+\.", example) and "dmy" in orders and steady in ([], ["dmy"]):
        order, reason = "dmy", ", as is usual with points"
    elif len(steady) == 1 and not any(_is_monthly(readings[order]) for order in orders):
        order, reason = steady[0], ", which alone spaces the rows evenly"
    else:
        choices = " or ".join(
            f"--date-order {order} ({parse_date(example, order)})" for order in orders
        )
        raise CellError(
            example, f"has an order of day and month that the rows do not settle. Give {choices}."
        )
    day = parse_date(example, order)
    return order, f"Dates are read {_ORDERS[order]}{reason}: '{example}' is {day}."


def _is_open(cell: str) -> bool:
    fields = _fields(cell)
    return fields is not None and isinstance(fields[0], str)


def _is_steady(days: Sequence[date]) -> bool:
    """Whether most of three or more dates follow each other within a week, or every fortnight."""
    gaps = [(later - earlier).days for earlier, later in pairwise(dict.fromkeys(days))]
    if len(gaps) < 2:
        return False
    if min(gaps) < 0 < max(gaps):
        return all(1 <= (b - a).days <= 7 for a, b in pairwise(sorted(set(days))))
    sizes = [abs(gap) for gap in gaps]
    return median_low(sizes) <= 7 or set(sizes) == {14}


def _is_monthly(days: Sequence[date]) -> bool:
    """Whether these are firsts of months: as likely a series as the first days of January."""
    return all(day.day == 1 for day in days)
