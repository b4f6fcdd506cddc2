"""Finding the column, or the columns, that give each row its time."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from jaxepi.io.cases.cells.classify import is_value, kind, without_unit
from jaxepi.io.cases.cells.dates import looks_like_date, month_number
from jaxepi.io.cases.cells.headings import names_only, suggests
from jaxepi.io.cases.cells.numbers import is_missing, parse_number
from jaxepi.io.cases.cells.weeks import (
    WeekSystem,
    short_month,
    spelled_month,
    spelled_week,
    year_and_part,
)
from jaxepi.io.cases.cells.wording import quoted, words
from jaxepi.io.cases.rival_times import of_system, one_of
from jaxepi.io.cases.sheets.table import Table

TimeFormat = Literal["date", "week", "month", "number", "excel", "unix"]


@dataclass(frozen=True)
class TimeColumns:
    """Where the time is: one column, or the year followed by the week, or month and day."""

    columns: tuple[int, ...]
    format: TimeFormat
    note: str | None = None
    # Advice, if the times are years and another column may divide them.
    finer: str | None = None


def find_time_columns(
    table: Table,
    name: str | None,
    time_format: TimeFormat | None,
    taken: Collection[int],
    *,
    weeks: WeekSystem | None = None,
    line_list: bool = False,
) -> TimeColumns:
    """The time axis: the column `name`, or the likeliest of those not `taken` by a series.

    In a `line_list`, rising numbers are no sign of a time, since the cases are numbered.
    """
    free = [i for i in range(len(table.header)) if i not in taken]
    if name is not None:
        if "," in name and not table.matches(name):
            columns = [table.index(part.strip()) for part in name.split(",")]
            if len(columns) > 3:
                raise table.error("--time-column takes YEAR,WEEK or YEAR,MONTH or YEAR,MONTH,DAY.")
            monthly = time_format == "month" or suggests(table.header[columns[1]], "month")
            unit = "month" if monthly else "week"
            return TimeColumns(tuple(columns), "date" if len(columns) == 3 else unit)
        column = table.index(name)
        written_as = time_format or _format(table, column, named=True)
        if written_as is None:
            split = (axis for axis in _split_axes(table, free) if axis.columns[-1] == column)
            numeric = _mostly(table, column, _is_plain_time)
            return next(split, TimeColumns((column,), "number" if numeric else "date"))
        return TimeColumns((column,), written_as)

    # A column that holds one date throughout is the day of the export, if anything else varies.
    constant = None
    free = of_system(table, free, weeks) if weeks else free
    for axis in _candidates(table, free, time_format, line_list):
        if len(table.rows) == 1 or table.distinct(*axis.columns) > 1:
            return axis
        constant = constant or axis
    if constant:
        return constant
    raise table.error(
        f"none of the columns {quoted(table.header, 12)} holds dates with a year, weeks or rising "
        "day numbers. Name the column of times with --time-column, or add one."
    )


def _candidates(
    table: Table, free: list[int], forced: TimeFormat | None, line_list: bool
) -> Iterator[TimeColumns]:
    formats: dict[int, TimeFormat | None] = {i: _format(table, i, forced=forced) for i in free}
    for group in (("date", "excel", "unix"), ("week",), ("month",)):
        if columns := [i for i in free if formats[i] in group]:
            column, note = one_of(table, columns, line_list=line_list)
            yield TimeColumns((column,), forced or formats[column] or "date", note)
        if group == ("week",) and forced != "number":
            yield from _split_axes(table, free)

    numeric = [i for i in free if _mostly(table, i, _is_plain_time) and not _lacks_year(table, i)]
    doubtful = []
    for meanings in (("time", "day", "date"), ("week",), ("month",), ("year",)):
        named = [i for i in numeric if suggests(table.header[i], *meanings)]
        # "7-day average" is not a time, which shows in that it rises and falls, or rises unevenly.
        rising = [i for i in named if _is_monotone(table, i) and table.distinct(i) > 1]
        doubtful += rising
        sure = [i for i in named if names_only(table.header[i], *meanings)]
        even = [i for i in (named if line_list else rising) if _spacing(table, i)]
        if sure or even:
            column, note = one_of(table, sure or even, line_list=line_list)
            finer = _finer(table, column, free) if meanings == ("year",) else None
            yield TimeColumns((column,), forced or "number", note, finer)
    if line_list:
        return
    partial = any(_mostly(table, i, _is_partial_date) for i in free)
    if 0 in numeric and not partial and _is_monotone(table, 0):
        doubtful.append(0)
    for column in doubtful:
        if table.distinct(column) > 1 or len(table.rows) == 1:
            which = "The column" if column else "The first column,"
            heading = f"'{table.header[column]}'{'' if column else ','}"
            note = f"{which} {heading} is taken as the time (see --time-column)."
            yield TimeColumns((column,), forced or "number", note)


def _finer(table: Table, year: int, free: list[int]) -> str | None:
    """Advice on a column that counts like weeks or months, under a heading that is not known."""
    for column in free:
        if (
            column != year
            and _mostly(table, column, _within(1, 53))
            and _spacing(table, column) == 1
        ):
            pair = shlex.quote(f"{table.header[year]},{table.header[column]}")
            return (
                f"If '{table.header[column]}' holds weeks, give --time-column {pair}; "
                "for months, add --time-format month."
            )
    return None


def _mostly(table: Table, column: int, test: Callable[[str], object]) -> bool:
    cells = [row[column] for row in table.rows[:: 1 + len(table.rows) // 200]]
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * len(present) >= len(cells) and 2 * sum(bool(test(c)) for c in present) > len(present)


def _within(low: float, high: float) -> Callable[[str], bool]:
    return lambda cell: low <= (parse_number(cell, "point") or 0) <= high


def _is_plain_time(cell: str) -> bool:
    return kind(without_unit(cell)) == "number"


def _lacks_year(table: Table, column: int) -> bool:
    """Whether a column of dates holds the likes of `30.03`, which only look like numbers."""
    shape = re.compile(r"[0-3]?\d\.(0[1-9]|1[0-2])\.?")
    return suggests(table.header[column], "date", "data") and _mostly(
        table, column, shape.fullmatch
    )


def _is_partial_date(cell: str) -> bool:
    cell = without_unit(cell)
    return not is_value(cell) and any(map(str.isdigit, cell)) and len(cell) <= 12


def _values(table: Table, column: int) -> list[float]:
    """The different numbers of a column, in the order of the file."""
    cells = map(without_unit, dict.fromkeys(table.cells(column)))
    return [parse_number(cell, "point") or parse_number(cell, "comma") or 0 for cell in cells]


def _is_monotone(table: Table, column: int) -> bool:
    return len({later > earlier for earlier, later in pairwise(_values(table, column))}) <= 1


def _spacing(table: Table, column: int) -> float | None:
    """The gap that most of a column's numbers have to the next larger one, if there is one."""
    values = sorted(set(_values(table, column)))
    gaps = Counter(round(later - earlier, 6) for earlier, later in pairwise(values))
    gap = min(gaps, key=lambda gap: (-gaps[gap], gap), default=None)
    return gap if gap and 2 * gaps[gap] + (gap == 1) > gaps.total() else None


def _format(
    table: Table, column: int, *, named: bool = False, forced: TimeFormat | None = None
) -> TimeFormat | None:
    """How a column writes calendar time, if it does. Digits alone need a telling heading."""
    heading = table.header[column]
    dated = named or suggests(heading, "date", "day", "time")
    trusted = dated or column == 0 or _mostly(table, column, lambda cell: kind(cell) == "time")
    if (trusted or suggests(heading, "week", "data")) and _mostly(table, column, looks_like_date):
        return "date"
    if _mostly(table, column, spelled_week):
        return "week"
    if _mostly(table, column, spelled_month):
        return "month"
    if _mostly(table, column, short_month):
        # Read as days, Jan-20, Feb-20, Mar-20 would have more months than days.
        years, months = zip(*filter(None, map(short_month, set(table.cells(column)))), strict=True)
        if forced == "month" or suggests(heading, "month") or len({*years}) < len({*months}):
            return "month"
    if (trusted or words(heading) == "data" or suggests(heading, "week", "month")) and _mostly(
        table, column, year_and_part
    ):
        if suggests(heading, "week", "month"):
            return "week" if suggests(heading, "week") else "month"
        pairs = [pair for cell in set(table.cells(column)) if (pair := year_and_part(cell))]
        if all(part == (year + 1) % 100 for year, part in pairs):
            return None  # seasons, as in 2019-20
        parts = {part for _, part in pairs}
        is_fraction = any(row[column][4:5] == "." for row in table.rows[:200])
        if min(parts) >= 1 and max(parts) <= 53 and not is_fraction:
            if forced or max(parts) > 12:
                return forced or "week"
            if any(part == 12 and (year + 1, 1) in pairs for year, part in pairs):
                return "month"
            raise table.error(
                f"'{table.rows[0][column]}' in column '{heading}' can be a week or a month. "
                "Give --time-format week or --time-format month.",
                table.lines[0],
            )
    # Under "data", numbers are dates only if they are spaced like dates.
    spacing = _spacing(table, column) if suggests(heading, "data") else None
    serial = suggests(heading, "date") or spacing in (1, 7, 14, 31)
    if serial and _mostly(table, column, _within(20_000, 80_000)):
        return "excel"
    if (dated or (spacing and spacing % 86_400 == 0)) and _mostly(
        table, column, _within(5e8, 5e12)
    ):
        return "unix"
    return None


def _split_axes(table: Table, free: list[int]) -> Iterator[TimeColumns]:
    """Axes whose year has a column of its own."""

    def find(meaning: str, test: Callable[[str], object]) -> list[int]:
        named = [i for i in free if suggests(table.header[i], meaning) and _mostly(table, i, test)]
        # "Cases this week" is no week, which shows in that its numbers are not evenly spaced.
        return (
            [i for i in named if names_only(table.header[i], meaning)]
            or [i for i in named if _spacing(table, i) or not _mostly(table, i, _is_plain_time)]
            or [i for i in named if table.distinct(i) <= 3]
        )

    years = [
        i
        for i in free
        if suggests(table.header[i], "year") and _within(1800, 2200)(table.rows[0][i])
    ]
    months = find("month", lambda cell: _within(1, 12)(cell) or month_number(cell))
    days = find("day", _within(1, 31))
    weeks = find("week", lambda cell: _within(1, 53)(cell) or spelled_week(f"2000 {cell}"))
    if years and months and days:
        yield TimeColumns((years[0], months[0], days[0]), "date")
    if years and weeks:
        # ISO_YEAR belongs with ISO_WEEK, and MMWR_YEAR with MMWR_WEEK.
        prefix = words(table.header[weeks[0]]).split()[:-1]
        paired = (i for i in years if words(table.header[i]).split()[:-1] == prefix)
        yield TimeColumns((next(paired, years[0]), weeks[0]), "week")
    if years and months:
        yield TimeColumns((years[0], months[0]), "month")
