"""The time of each row, read from the columns of an axis."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.io.cases.cells import dates, weeks
from jaxepi.io.cases.cells.classify import is_value, without_unit
from jaxepi.io.cases.cells.dates import DateOrder
from jaxepi.io.cases.cells.headings import is_total, suggests
from jaxepi.io.cases.cells.numbers import Decimal, is_missing, is_number, parse_number
from jaxepi.io.cases.cells.weeks import WeekSystem
from jaxepi.io.cases.cells.wording import CellError, row_ranges
from jaxepi.io.cases.sheets.grid import Row
from jaxepi.io.cases.sheets.table import Table
from jaxepi.io.cases.time_columns import TimeColumns

Bound = str | float | date | np.datetime64
Window = tuple[Bound | None, Bound | None]
_Parsed = TypeVar("_Parsed")
_Reading = tuple[dict[str, date], dict[str, str], list[str | None]]


@dataclass(frozen=True)
class RowTimes:
    """The rows of a table that have a time, with that time and its label, in the file's order."""

    table: Table
    times: np.ndarray
    labels: list[str]
    weeks: WeekSystem | None = None
    # For each week that was left out with its count, the last day before it.
    breaks: tuple[np.datetime64, ...] = ()

    def take(self, rows: Sequence[int]) -> "RowTimes":
        labels = [self.labels[row] for row in rows]
        return replace(self, table=self.table.take(rows), times=self.times[rows], labels=labels)

    def inside(self, times: np.ndarray, window: Window, *, after: bool = False) -> np.ndarray:
        """Which times lie in a window. With `after`, the moments just after them are meant."""
        start, end = window
        inside = np.ones(len(times), dtype=bool)
        if start is not None:
            inside &= times >= self.bound(start, "--from", is_end=False)
        if end is not None:
            last = self.bound(end, "--to", is_end=True)
            inside &= times < last if after else times <= last
        return inside

    def bound(self, value: Bound, option: str, *, is_end: bool) -> float | np.datetime64:
        """One end of a window, as a time that compares with `times`."""
        text = str(value).strip()
        if self.times.dtype.kind == "f":
            if (number := parse_number(text, "point")) is None:
                raise self.table.error(f"the times are numbers, so {option} '{text}' must be one.")
            return number
        day = dates.parse_date(text, "ymd") if re.match(r"\d{4}", text) else None
        if day is None and (week := weeks.spelled_week(text)):
            day = weeks.week_end(*week, self.weeks or "iso")
            day = day - timedelta(6) if day and not is_end else day
        if day is None:
            raise InputError(
                f"{option} '{text}' is not a date. Write it like 2020-03-31 or 2020-W14."
            )
        return np.datetime64(day)


def read_row_times(
    table: Table,
    axis: TimeColumns,
    *,
    date_order: DateOrder | None,
    week_system: WeekSystem | None,
    decimal: Decimal | None,
    window: Window,
    has_count: Callable[[Row], bool],
) -> RowTimes:
    """Read the times. Rows without one are skipped with a note; an unreadable one is an error.

    A week that does not exist is an error only in a row that `has_count`, inside the `window`.
    """
    table = _with_times(table.noting(axis.note), axis)
    if axis.format == "number":
        return _numbered(table, axis.columns[0], decimal)

    heading = ", ".join(table.header[i] for i in axis.columns)
    cells = [_joined([row[i] for i in axis.columns], axis) for row in table.rows]
    distinct = list(dict.fromkeys(cells))
    try:
        if axis.format == "week":
            return _weeks(cells, table, axis, week_system, window, has_count)
        if axis.format == "month":
            days, labels, notes = _months(distinct)
        elif axis.format == "date":
            days, labels, notes = _dates(distinct, table, axis, date_order)
        else:
            days, labels, notes = _serials(distinct, excel=axis.format == "excel")
    except CellError as error:
        raise table.locate(error, cells, heading) from None
    stamps = {cell: np.datetime64(day) for cell, day in days.items()}
    times = np.array([stamps[cell] for cell in cells], dtype="datetime64[D]")
    shown = [labels.get(cell) or str(days[cell]) for cell in cells]
    return RowTimes(table.noting(*notes), times, shown)


def _with_times(table: Table, axis: TimeColumns) -> Table:
    """The rows that have a time. A year written only where it changes holds for the rows below."""
    first = axis.columns[0]
    if len(axis.columns) > 1 and not all(table.cells(first)):
        rows, year = [], ""
        for row in table.rows:
            year = row[first] or year
            rows.append((*row[:first], year, *row[first + 1 :]))
        note = f"Empty cells of '{table.header[first]}' take the year above them."
        table = replace(table, rows=rows).noting(note)
    cells = {row[i] for row in table.rows for i in axis.columns}
    blank = {cell for cell in cells if is_missing(cell) or (not is_value(cell) and is_total(cell))}
    timeless = [any(row[i] in blank for i in axis.columns) for row in table.rows]
    if all(timeless):
        raise table.error(f"column '{table.header[first]}' has no times. Check --time-column.")
    if not any(timeless):
        return table
    lines = [line for line, skip in zip(table.lines, timeless, strict=True) if skip]
    many = f" ({len(lines)} in all)" if len(lines) > 1 else ""
    table = table.noting(f"Skipped {row_ranges(lines)}, with no time{many}.")
    return table.take([i for i, skip in enumerate(timeless) if not skip])


def _numbered(table: Table, column: int, decimal: Decimal | None) -> RowTimes:
    heading = table.header[column]
    cells = [without_unit(cell) for cell in table.cells(column)]
    if odd := [cell for cell in dict.fromkeys(cells) if not is_number(cell)]:
        error = CellError(odd[0], "is not a number, as the other times are. Correct it.")
        raise table.locate(error, cells, heading)
    bare = replace(table, header=(heading,), rows=[(cell,) for cell in cells])
    times, notes = bare.numbers(0, decimal=decimal)
    _refuse_restart(table, times, heading)
    return RowTimes(table.noting(*notes), times, [f"{time:.15g}" for time in times])


def _refuse_restart(table: Table, times: NDArray[np.float64], heading: str) -> None:
    """Refuse weeks 51, 52, 1, 2 and the like, which sorting would put in the wrong order."""
    for meaning, ends in (
        ("week", (52, 53)),
        ("month", (12,)),
        ("day", (28, 29, 30, 31, 365, 366)),
    ):
        if not suggests(heading, meaning) or len(set(times)) < len(times):
            continue
        low, high = np.minimum(times[:-1], times[1:]), np.maximum(times[:-1], times[1:])
        restarts = np.flatnonzero((low == 1) & np.isin(high, ends))
        if restarts.size and np.sum(high - low > 1) <= 1 + len(times) // 10:
            raise table.error(
                f"column '{heading}' starts again from 1, so it is no time by itself. Add a column "
                "of years or of dates, or keep the numbers rising.",
                table.lines[restarts[0] + 1],
            )


def _joined(parts: list[str], axis: TimeColumns) -> str:
    if len(parts) == 1:
        return parts[0]
    parts = [part if part.isdecimal() else _whole(part) for part in parts]
    if axis.format != "week":
        parts[1] = str(dates.month_number(parts[1]) or parts[1])
    return "-".join(parts)


def _whole(part: str) -> str:
    """`7` for `7.0` and `7.0E+00`."""
    number = parse_number(part, "point")
    return f"{number:.0f}" if number and number.is_integer() else part


def _each(
    cells: Sequence[str], parse: Callable[[str], _Parsed | None], problem: str
) -> dict[str, _Parsed]:
    parsed = {}
    for cell in cells:
        if (value := parse(cell)) is None:
            raise CellError(cell, problem)
        parsed[cell] = value
    return parsed


def _dates(cells: list[str], table: Table, axis: TimeColumns, given: DateOrder | None) -> _Reading:
    others = dict.fromkeys(row[axis.columns[0]] for row in table.all_rows)
    order, note = (given, None) if given else dates.choose_order(cells, others)
    how = f" in the order {given}" if given else ""
    days = _each(
        cells,
        lambda cell: dates.parse_date(cell, order),
        f"is not a date{how}. Write it with day, month and year, like 2020-03-31.",
    )
    clock = "The time of day is ignored." if any(map(dates.has_clock, cells)) else None
    spans = "A range of dates stands at its end." if any(map(dates.range_end, cells)) else None
    return days, {}, [note, clock, spans]


def _weeks(
    cells: list[str],
    table: Table,
    axis: TimeColumns,
    given: WeekSystem | None,
    window: Window,
    has_count: Callable[[Row], bool],
) -> RowTimes:
    pairs = _each(
        list(dict.fromkeys(cells)),
        lambda cell: weeks.spelled_week(cell) or weeks.year_and_part(cell),
        "is not a week with a year. Write it like 2020-W14, or give --time-format number.",
    )
    odd = {cell for cell, (_, week) in pairs.items() if not 1 <= week <= 52}
    used = {c for c, row in zip(cells, table.rows, strict=True) if c in odd and has_count(row)}
    if given:
        system, note = given, weeks.describe(given, "as given")
    else:
        system, note = weeks.choose_system(
            pairs,
            unused=odd - used,
            heading=table.header[axis.columns[-1]],
            context=" ".join((table.title, *table.header)),
            one_column=len(axis.columns) == 1,
        )
    days = {cell: weeks.week_end(*pair, system) for cell, pair in pairs.items()}
    labels = {cell: weeks.week_label(*pair) for cell, pair in pairs.items()}
    real = [i for i, cell in enumerate(cells) if days[cell]]
    stamps = {cell: np.datetime64(day) for cell, day in days.items() if day}
    times = np.array([stamps[cells[i]] for i in real], dtype="datetime64[D]")
    read = RowTimes(table.take(real).noting(note), times, [labels[cells[i]] for i in real], system)

    for cell in (cell for cell, day in days.items() if day is None):
        year, week = pairs[cell]
        following = year + (week > 0), 1
        eve = (weeks.week_end(*following, system) or date.max) - timedelta(7)
        if not real or (
            cell in used and read.inside(np.array([eve], times.dtype), window, after=True)[0]
        ):
            other = "mmwr" if system == "iso" else "iso"
            fits = all(weeks.week_end(*pairs[each], other) for each in {*used, cell})
            before, after = (
                weeks.week_label(*weeks.week_at(eve, system)),
                weeks.week_label(*following),
            )
            raise CellError(
                cell,
                f"is not an {system.upper()} week of that year. "
                + (
                    f"Give --weeks {other}, or correct it."
                    if fits
                    else f"Add its count to {before} or {after} and remove the row, or "
                    f"leave it out with --to {before} or --from {after}."
                ),
            )
        lines = [line for line, each in zip(table.lines, cells, strict=True) if each == cell]
        why = "lies outside the window" if cell in used else "has no count"
        note = (
            f"Skipped {row_ranges(lines)}: {labels[cell]} is no {system.upper()} week, and {why}."
        )
        breaks = (*read.breaks, np.datetime64(eve)) if cell in used else read.breaks
        read = replace(read, table=read.table.noting(note), breaks=breaks)
    return read


def _months(cells: list[str]) -> _Reading:
    def last_day(cell: str) -> date | None:
        pair = weeks.spelled_month(cell) or weeks.year_and_part(cell) or weeks.short_month(cell)
        return weeks.month_end(*pair) if pair else None

    days = _each(cells, last_day, "is not a month. Write it like 2020-03.")
    labels = {cell: f"{day:%Y-%m}" for cell, day in days.items()}
    return days, labels, ["The times are months. Each is dated by its last day."]


def _serials(cells: list[str], *, excel: bool) -> _Reading:
    def day(cell: str) -> date | None:
        number = parse_number(cell, "point") or parse_number(cell, "comma")
        if number is None or not 0 < number < (2e5 if excel else 1e13):
            return None
        if excel:
            return dates.excel_day(number)
        return date(1970, 1, 1) + timedelta(seconds=number / 1000 if number > 1e11 else number)

    what = "Excel's day numbers" if excel else "Unix times, in UTC"
    days = _each(cells, day, f"is not one of {what}. Correct it, or check --time-format.")
    note = f"The times are read as {what}: {cells[0]} is {days[cells[0]]} (see --time-format)."
    return days, {}, [note]
