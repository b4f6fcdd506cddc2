"""Lists with one row for each case: telling them from tables of counts, and counting them."""

import shlex
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.classify import kind
from jaxepi.io.cases.cells.headings import suggests
from jaxepi.io.cases.cells.weeks import week_at, week_label
from jaxepi.io.cases.cells.wording import counted
from jaxepi.io.cases.row_times import RowTimes
from jaxepi.io.cases.sheets.table import Table
from jaxepi.io.cases.time_columns import TimeColumns

ADVICE = " If each row is one case, give --count-rows."
MAX_TIMES = 100_000
_SAMPLE_ROWS = 5000


def may_list_cases(table: Table, times: Collection[int]) -> bool:
    """Whether times repeat, and no labels explain that by having about one row at each."""
    table = _head(table)
    count, distinct = len(table.rows), table.distinct(*times)
    if distinct == count:
        return False
    columns = [i for i in range(len(table.header)) if i not in times]
    texts = [i for i in columns if any(kind(row[i]) == "text" for row in table.rows[:50])]
    return not any(
        table.distinct(*times, *labels) == count >= 0.8 * distinct * table.distinct(*labels)
        for labels in (texts, *([i] for i in columns))
    )


def series_index(table: Table, name: str) -> int:
    """The column `name`. If a list of cases lacks it, the error says how to count the list."""
    try:
        return table.index(name)
    except InputError as error:
        times = [i for i, cell in enumerate(table.rows[0]) if kind(cell) == "time"][:1]
        if not times or not may_list_cases(table, times):
            raise
        raise InputError(f"{error}{ADVICE}") from None


def check_series(table: Table, column: int, times: Collection[int], *, named: bool) -> str | None:
    """Refuse to take the serial numbers or ages of cases for counts, or give a note if in doubt.

    A column that the user has `named` is refused only if its heading and its numbers both say so.
    """
    heading, table = table.header[column], _head(table)
    listed, serial = may_list_cases(table, times), _is_serial(table, column)
    if named:
        if listed and serial and suggests(heading, "identifier"):
            raise table.error(f"'{heading}' numbers the rows, and is no count.{ADVICE}")
        return None
    whole = all(cell.isdecimal() or kind(cell) != "number" for cell in table.cells(column))
    described = (listed or whole) and suggests(heading, "identifier", "attribute")
    # "Cas" and "caso" head the numbers of cases as well as their counts.
    numbered = serial and len(table.rows) > 3 and column < min(times)
    if suggests(heading, "count") and not described and not (listed and numbered):
        return None
    others = (i for i in range(len(table.header)) if i != column and i not in times)
    identified = any(
        suggests(table.header[i], "identifier") and _is_unique(table, i) for i in others
    )
    cure = f"If it does hold counts, give --column {shlex.quote(heading)}."
    if described or numbered or (listed and (serial or identified)):
        raise table.error(
            f"this looks like a list of cases, and its only column of numbers, '{heading}', is no "
            f"count.{ADVICE} {cure}"
        )
    return f"'{heading}' is taken for counts.{ADVICE}" if listed else None


def _head(table: Table) -> Table:
    return table.take(range(min(len(table.rows), _SAMPLE_ROWS)))


def _is_unique(table: Table, column: int) -> bool:
    return table.distinct(column) == len(table.rows)


def _is_serial(table: Table, column: int) -> bool:
    """Whether a column holds whole numbers, each once, that fill most of their range."""
    cells = table.cells(column)
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells) or not _is_unique(
        table, column
    ):
        return False
    numbers = [int(cell) for cell in cells]
    return max(numbers) - min(numbers) < 1.25 * len(numbers)


def count_by_time(row_times: RowTimes, axis: TimeColumns) -> tuple[RowTimes, np.ndarray]:
    """Every time from the first to the last, and the number of rows that it has.

    The new table keeps no cells. Its lines are each time's first, or 0 where there is none.
    """
    table = row_times.table
    present, firsts, counts = np.unique(row_times.times, return_index=True, return_counts=True)
    times, unit = _all_times(present, table, axis)
    places = np.searchsorted(times, present)
    values, lines = np.zeros(len(times)), np.zeros(len(times), dtype=np.int64)
    values[places], lines[places] = counts, np.array(table.lines)[firsts]
    if row_times.weeks:
        labels = [week_label(*week_at(day, row_times.weeks)) for day in times.tolist()]
    elif axis.format == "number":
        labels = [f"{time:.15g}" for time in times]
    else:
        labels = [str(day)[: 7 if axis.format == "month" else 10] for day in times]

    empty = len(times) - len(present)
    notes = [
        f"Each of {counted(len(table.rows), 'row')} is one case, counted by {unit}."
        + (
            f" {counted(empty, unit)} without a row {'is' if empty == 1 else 'are'} 0."
            if empty
            else ""
        )
    ]
    gaps = np.diff(places)
    if gaps.max(initial=0) > max(100, len(times) / 2):
        before, after = (labels[i] for i in places[gaps.argmax() :][:2])
        notes.append(f"There is no case between {before} and {after}. Check those times.")
    for column, heading in enumerate(table.header):
        cells = {row[column] for row in table.rows[:_SAMPLE_ROWS]} - {"0", "1"}
        numeric = column not in axis.columns and any(kind(cell) == "number" for cell in cells)
        if numeric and suggests(heading, "count") and not suggests(heading, "identifier"):
            notes.append(
                f"If '{heading}' holds counts, use it with --column, without --count-rows."
            )
    emptied = replace(table, rows=[()] * len(times), lines=lines.tolist()).noting(*notes)
    return replace(row_times, table=emptied, times=times, labels=labels), values


def _all_times(present: np.ndarray, table: Table, axis: TimeColumns) -> tuple[np.ndarray, str]:
    """The regular times that span those `present`, and their unit."""
    heading = table.header[axis.columns[-1]]
    if axis.format == "number" and (present % 1 != 0).any():
        raise table.error(
            f"--count-rows needs dates or whole numbers, but '{heading}' has fractions."
        )
    if (present[-1] - present[0]).astype(float) > MAX_TIMES:
        raise table.error(
            f"'{heading}' runs from {present[0]} to {present[-1]}, and --count-rows covers at most "
            f"{MAX_TIMES:,} days or steps. Correct the times that are wrong."
        )
    if axis.format == "number":
        return np.arange(present[0], present[-1] + 1), "time"
    # Dates may stand for weeks or months. A few dates are a week apart by chance.
    enough, day, month = len(present) > 3, np.timedelta64(1, "D"), np.timedelta64(1, "M")
    if axis.format == "month" or enough or suggests(heading, "month"):
        for shift in (0 * day, day):  # first days, and last days
            months = (present + shift).astype("datetime64[M]")
            if (months == present + shift).all():
                return np.arange(months[0], months[-1] + month, month).astype(
                    present.dtype
                ) - shift, "month"
    weekly = not (np.diff(present).astype(int) % 7).any()
    if weekly and (axis.format == "week" or enough or suggests(heading, "week")):
        return np.arange(present[0], present[-1] + day, 7 * day), "week"
    return np.arange(present[0], present[-1] + day, day), "day"
