"""From a file to series in time order."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple, cast, get_args

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Dimension
from jaxepi.io.cases import corrections, line_list
from jaxepi.io.cases.by_group import By, axes_of, joined, split
from jaxepi.io.cases.cells.dates import DateOrder, has_clock
from jaxepi.io.cases.cells.headings import DatedBy, suggests
from jaxepi.io.cases.cells.numbers import Decimal, is_missing, parse_number
from jaxepi.io.cases.cells.weeks import WeekSystem
from jaxepi.io.cases.cells.wording import fold, listing
from jaxepi.io.cases.corrections import Combine, Negatives
from jaxepi.io.cases.finishing import checked, differenced, windowed
from jaxepi.io.cases.result import Cases
from jaxepi.io.cases.rival_times import dated_edge
from jaxepi.io.cases.row_times import Bound, RowTimes, Window, read_row_times
from jaxepi.io.cases.selection import (
    Where,
    only_series,
    select_rows,
    telling_apart,
    transpose,
)
from jaxepi.io.cases.sheets.grid import Row
from jaxepi.io.cases.sheets.read_table import read_table
from jaxepi.io.cases.sheets.table import Table
from jaxepi.io.cases.time_columns import TimeColumns, TimeFormat, find_time_columns
from jaxepi.io.cases.totals import Addends, check_totals


def read_cases(
    path: str | os.PathLike[str],
    column: str | Sequence[str] | None = None,
    *,
    where: Where | None = None,
    by: By | None = None,
    cumulative: bool = False,
    count_rows: bool = False,
    start: Bound | None = None,
    end: Bound | None = None,
    negatives: Negatives = "keep",
    combine: Combine | None = None,
    missing: Sequence[str] = (),
    sort: bool = True,
    time_column: str | None = None,
    time_format: TimeFormat | None = None,
    date_order: DateOrder | None = None,
    weeks: WeekSystem | None = None,
    dated_by: DatedBy | None = None,
    decimal: Decimal | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> Cases:
    """Read one or more series from delimited text, `.xlsx` or Parquet, plain or packed.

    The options from `time_column` on are needed only where the file is ambiguous, and the error
    then names the one to give.

    Args:
        path: The file.
        column: The series, by heading or, where dates are columns, by row label. It may be left
            out if only one can be meant.
        where: Keep the rows with these values, as in `{"country": "Italy"}`.
        by: Read a series for each group, named as in `cases[65+]`. Give the heading of a column of
            labels, or several. With labels by axis, such as `model.groups`, the file may also have
            a column for each label.
        cumulative: The file has running totals; return their increases.
        count_rows: The file has one row for each case; return the number at each time, as the
            series `cases`. A time without a row has 0.
        start: The first time to keep. The window applies after differencing.
        end: The last time to keep.
        negatives: Keep negative values, set them to zero or to missing, take them off the counts
            before (`backfill`), or refuse them.
        combine: Add up the rows that share a time, or keep the last. Otherwise they are refused.
        missing: Further cell contents that mean a missing value, such as `<5` or `-99`.
        sort: Put the rows in time order. If false, a row out of order is refused.
        time_column: The heading of the times, or several as in `"YEAR,WEEK"`.
        time_format: How the times are written.
        date_order: The order of day, month and year in `03/04/20`.
        weeks: The system of week numbers.
        dated_by: Whether a date is the `start` or the `end` of the period that a count covers.
        decimal: The decimal mark.
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file.
        separator: The character between cells.

    Returns:
        The series in time order. `times` and each of `values` have the shape `(times,)`, and
        `notes` says what was skipped or assumed.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("cases.csv").write_text("Datum;Fälle\\n30.03.2020;4\\n31.03.2020;9", "utf-8")
        >>> cases = jaxepi.read_cases("cases.csv", "Fälle", cumulative=True)
        >>> cases.labels, cases.values["Fälle"].tolist()
        (('2020-03-30', '2020-03-31'), [4.0, 5.0])
    """
    _check_choice("negatives", negatives, Negatives)
    _check_choice("combine", combine, Combine)
    _check_choice("time_format", time_format, TimeFormat)
    _check_choice("date_order", date_order, DateOrder)
    _check_choice("weeks", weeks, WeekSystem)
    _check_choice("dated_by", dated_by, DatedBy)
    _check_choice("decimal", decimal, Decimal)
    names = [column] if isinstance(column, str) else list(dict.fromkeys(column or ()))
    missing = [missing] if isinstance(missing, str) else missing
    where = where or {}
    if count_rows and (names or cumulative or combine):
        other = "--column" if names else "--cumulative" if cumulative else "--combine"
        raise InputError(
            f"{path}: --count-rows counts rows, and reads no column. Leave out {other}."
        )

    wanted = [*names, *where]
    table = read_table(path, wanted=wanted, sheet=sheet, encoding=encoding, separator=separator)
    table = select_rows(table, where)
    reading = _Reading(
        *(str(path), cumulative, count_rows, (start, end), combine, missing, sort),
        *(time_column, time_format, date_order, weeks, dated_by, decimal),
    )
    selectors = {table.index(name) for name in where}
    if by:
        cases, row_times = _by_group(table, names, axes_of(table, by), selectors, reading)
    else:
        timed = _timed(table, names, selectors, reading)
        cases, row_times = _series_of(timed, selectors, reading), timed.row_times
    cases = windowed(cases, row_times, reading.window)
    return checked(cases, negatives, cumulative=cumulative, by_group=bool(by))


class _Reading(NamedTuple):
    """The arguments of `read_cases` that say how to read the rows."""

    path: str
    cumulative: bool
    count_rows: bool
    window: Window
    combine: Combine | None
    missing: Sequence[str]
    sort: bool
    time_column: str | None
    time_format: TimeFormat | None
    date_order: DateOrder | None
    weeks: WeekSystem | None
    dated_by: DatedBy | None
    decimal: Decimal | None


class _Timed(NamedTuple):
    """Rows with their times, and by name the column of each series."""

    row_times: RowTimes
    axis: TimeColumns
    series: dict[str, int]
    # Where the dates were columns, the rows that each series came from.
    across: dict[str, Table]


def _by_group(
    table: Table,
    names: Sequence[str],
    axes: Sequence[Dimension],
    selectors: set[int],
    reading: _Reading,
) -> tuple[Cases, RowTimes]:
    """The times of all groups are read together, so that the same text is the same day in each."""
    cases, titles, whole = [], [], None
    for name in names or [""]:
        parts = split(table, name, axes, is_list=reading.count_rows)
        titles += [title for part in parts for title in part.names.values()]
        if not (lines := {line for part in parts for line in part.table.lines}):
            raise table.error("no row belongs to any of the groups.")
        own, taken = list(filter(None, parts[0].names)), {*selectors, *parts[0].chosen}
        rows = parts[0].table if table.date_columns else _on_lines(table, lines)
        whole = _timed(replace(rows, notes=parts[0].table.notes), own, taken, reading)
        if reading.count_rows:  # Every group has a 0 at the times of the others, and between.
            cases.append(replace(_series_of(whole, taken, reading), values={}))
        places = {line: place for place, line in enumerate(whole.row_times.table.lines)}
        for part in parts:
            kept = [places[line] for line in part.table.lines if line in places]
            if table.date_columns or (kept and whole.axis.format == "number"):
                timed = _timed(part.table, own, taken, reading)
            elif kept:
                timed = whole._replace(row_times=whole.row_times.take(kept))
            else:
                continue
            cases.append(_series_of(timed, taken, reading, part.names.values()))
    return joined(cases, titles), cast(_Timed, whole).row_times


def _on_lines(table: Table, lines: Collection[int]) -> Table:
    return table.take([row for row, line in enumerate(table.lines) if line in lines])


def _timed(table: Table, names: Sequence[str], selectors: set[int], reading: _Reading) -> _Timed:
    count_rows, time_column, weeks = reading.count_rows, reading.time_column, reading.weeks
    across: dict[str, Table] = {}
    if table.date_columns:
        if count_rows:
            raise table.error("the dates are columns, so no row is a case. Leave out --count-rows.")
        table, members = transpose(table, names or [""], several=reading.combine is not None)
        series = {name: index for index, name in enumerate(table.header) if index}
        across, time_column = dict(zip(series, members, strict=True)), table.header[0]
    else:
        series = {name: line_list.series_index(table, name) for name in names}
    axis = find_time_columns(
        table, time_column, reading.time_format, series.values(), weeks=weeks, line_list=count_rows
    )
    if not count_rows and not across:
        if not series:
            listed = line_list.may_list_cases(table, axis.columns)
            index = only_series(table, {*axis.columns, *selectors}, line_list.ADVICE * listed)
            series = {table.header[index]: index}
        for index in series.values():
            table = table.noting(
                line_list.check_series(table, index, axis.columns, named=bool(names))
            )

    def has_count(row: Row) -> bool:
        return count_rows or any(_is_count(row[i], reading.missing) for i in series.values())

    row_times = read_row_times(
        table,
        axis,
        date_order=reading.date_order,
        week_system=weeks,
        decimal=reading.decimal,
        window=reading.window,
        has_count=has_count,
    )
    return _Timed(row_times, axis, series, across)


def _series_of(
    timed: _Timed, selectors: set[int], reading: _Reading, titles: Collection[str] = ()
) -> Cases:
    """The series in time order, which are called `titles` if those are given."""
    row_times, axis, series, across = timed
    count_rows, cumulative, combine = reading.count_rows, reading.cumulative, reading.combine
    sort, decimal, missing = reading.sort, reading.decimal, reading.missing
    dated_by = _dated_by(row_times.table, axis, reading.dated_by)
    heading = ", ".join(row_times.table.header[i] for i in axis.columns)
    if count_rows:
        row_times, counts = line_list.count_by_time(row_times, axis)
        values, chosen, notes = {"cases": counts}, np.arange(len(counts)), []
    else:
        order, starts, notes = _time_order(row_times, axis, series, sort=sort, combine=combine)
        values, chosen = {}, order[starts]
        for name, index in series.items():
            numbers, remarks = row_times.table.numbers(index, decimal=decimal, missing=missing)
            values[name] = corrections.combine_rows(numbers[order], starts, combine or "last")
            notes += remarks
            if combine == "sum":
                taken = {*axis.columns, *series.values()}
                notes += _on_totals(row_times, numbers, taken, across.get(name), selectors)
            if combine == "sum" and cumulative:
                short, gaps = corrections.short_sums(numbers[order], starts)
                values[name][gaps] = np.nan
                if times := [row_times.labels[i] for i in chosen[short & ~gaps]]:
                    notes.append(
                        f"{name}: Fewer rows than before add up to the total at "
                        f"{listing(times, 3)}, so it may be too low."
                    )
    if titles:
        values = dict(zip(titles, values.values(), strict=True))
    unit, period = _unit(row_times, axis)
    cases = Cases(
        path=reading.path,
        times=row_times.times[chosen],
        values=values,
        labels=tuple(row_times.labels[i] for i in chosen),
        source_rows=np.array(row_times.table.lines, dtype=np.int64)[chosen],
        time_column=heading,
        unit=unit,
        period=period,
        lumped={name: np.zeros(len(chosen), dtype=bool) for name in values},
        notes=(*row_times.table.notes, *notes),
        dated_by=dated_by,
        count_rows=count_rows,
    )
    return differenced(cases, row_times.breaks) if cumulative else cases


def _is_count(cell: str, missing: Sequence[str]) -> bool:
    """Whether a cell is neither missing nor 0."""
    absent = is_missing(cell) or fold(cell) in map(fold, missing)
    return not absent and parse_number(cell, "point") != 0


def _dated_by(table: Table, axis: TimeColumns, given: DatedBy | None) -> DatedBy | None:
    if axis.format in ("date", "excel", "unix"):
        return given or (dated_edge(table, axis.columns[0]) if len(axis.columns) == 1 else None)
    if given == "start":
        raise table.error(f"the times are {axis.format}s, not dates. Leave out --dated-by.")
    return None if axis.format == "number" else "end"


def _on_totals(
    row_times: RowTimes,
    numbers: NDArray[np.float64],
    taken: set[int],
    across: Table | None,
    selectors: set[int],
) -> list[str]:
    """Check a sum for totals. Where dates were columns, the labels are in the rows `across`."""
    table = row_times.table
    rows = np.arange(len(numbers))
    if across:
        layers = {line: layer for layer, line in enumerate(dict.fromkeys(table.lines))}
        rows = np.array([layers[line] for line in table.lines])
        numbers = np.where(rows < len(across.rows), numbers, np.nan)
        table, taken = across, set(across.date_columns)
    _, times = np.unique(row_times.times, return_inverse=True)
    labels = [i for i in range(len(table.header)) if i not in taken]
    note = check_totals(table, labels, Addends(numbers, times, rows), selectors)
    return [note] if note else []


def _check_choice(name: str, value: str | None, choices: object) -> None:
    if value is not None and value not in get_args(choices):
        raise InputError(f"{name} cannot be '{value}'. {suggest(str(value), get_args(choices))}")


def _unit(row_times: RowTimes, axis: TimeColumns) -> tuple[str | None, float | None]:
    if axis.format in ("week", "month"):
        return axis.format, 7.0 if axis.format == "week" else None
    if axis.format == "number":
        heading = row_times.table.header[axis.columns[0]]
        whole = bool(np.all(row_times.times % 1 == 0))
        for unit in ("week", "month"):
            if suggests(heading, unit):
                return unit, 1.0 if whole else None
        if suggests(heading, "day"):
            return "day", None
    return None, None


def _time_order(
    row_times: RowTimes,
    axis: TimeColumns,
    series: dict[str, int],
    *,
    sort: bool,
    combine: Combine | None,
) -> tuple[NDArray[np.intp], NDArray[np.intp], list[str]]:
    """The rows in time order, where each distinct time starts among them, and notes."""
    table, times, labels = row_times.table, row_times.times, row_times.labels
    falls = np.flatnonzero(times[1:] < times[:-1]) + 1
    if not sort and (stalls := np.flatnonzero(times[1:] <= times[:-1]) + 1).size:
        row = stalls[0]
        raise table.error(
            f"time {labels[row]} follows {labels[row - 1]}, but the times must increase. "
            "Put the rows in order, one for each time.",
            table.lines[row],
        )
    order = np.argsort(times, kind="stable")
    _, starts, sizes = np.unique(times[order], return_index=True, return_counts=True)
    notes = []
    if sizes.max() > 1:
        if combine is None:
            group = sizes.argmax()
            rivals = order[starts[group] : starts[group] + sizes[group]].tolist()
            advice = telling_apart(table, rivals, {*axis.columns, *series.values()})
            clocks = {cell for i in rivals if has_clock(cell := table.rows[i][axis.columns[0]])}
            aside = " (the time of day is not used)" if len(clocks) > 1 else ""
            if line_list.may_list_cases(table, axis.columns):
                advice += line_list.ADVICE
            advice = f"{axis.finer} {advice}" if axis.finer else advice
            time = labels[rivals[0]]
            raise table.error(f"{len(rivals)} rows have the time {time}{aside}. {advice}")
        how = "added up, skipping missing values" if combine == "sum" else "reduced to the last"
        notes.append(f"Rows that share a time are {how}: {len(times)} rows give {len(starts)}.")
        notes += [axis.finer] if axis.finer else []
    elif falls.size == len(times) - 1 > 0:
        notes.append("The rows run from newest to oldest, and are reversed.")
    elif falls.size:
        notes.append(f"The rows are sorted by time; row {table.lines[falls[0]]} was out of order.")
    return order, starts, notes
