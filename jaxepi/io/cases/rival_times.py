"""Choosing among several columns of times, and telling a period's first day from its last."""

import contextlib
import re
from collections import Counter
from datetime import date
from itertools import permutations

import numpy as np

from jaxepi.io.cases.cells import dates
from jaxepi.io.cases.cells.headings import DatedBy, named_edge, suggests
from jaxepi.io.cases.cells.weeks import WeekSystem
from jaxepi.io.cases.cells.wording import CellError, quoted, words
from jaxepi.io.cases.sheets.table import Table
from jaxepi.numerics.regular_spacing import regular_step

_SAMPLE_ROWS = 2000
_SERIAL = re.compile(r"[2-7]\d{4}")


def of_system(table: Table, columns: list[int], system: WeekSystem) -> list[int]:
    """The columns without those of the other system of weeks, if the file has both."""
    if not any(suggests(table.header[i], system) for i in columns):
        return columns
    other = "mmwr" if system == "iso" else "iso"
    return [
        i
        for i in columns
        if suggests(table.header[i], system) or not suggests(table.header[i], other)
    ]


def one_of(table: Table, columns: list[int], *, line_list: bool) -> tuple[int, str | None]:
    """The column to use among several that hold times, if the choice makes no real difference."""
    if len(columns) == 1:
        return columns[0], None
    column = _best(table, columns, line_list)
    if column is None:
        column = _best(table, of_system(table, columns, "iso"), line_list)
    if column is None:
        names = quoted([table.header[i] for i in columns if table.distinct(i) > 1], 10)
        raise table.error(f"several columns hold times: {names}. Choose one with --time-column.")
    others = quoted([table.header[i] for i in columns if i != column])
    return column, f"Times are from '{table.header[column]}', not {others} (see --time-column)."


def _best(table: Table, columns: list[int], line_list: bool) -> int | None:
    counts = {i: table.distinct(i) for i in columns}
    varying = [i for i in columns if counts[i] > 1] or columns
    finest = [i for i in varying if counts[i] == max(counts.values())]
    plain = [i for i in varying if words(table.header[i]) in ("date", "time", "t")]
    spans = {first: last for first, last in permutations(varying, 2) if _span(table, first, last)}
    if plain:
        return spans.get(plain[0], plain[0])
    if len(varying) == 1 or (len(varying) == 2 and spans):
        return next(iter(spans.values()), varying[0])
    # Columns that go together one to one are the same axis. In a list of cases they do by chance.
    if line_list or table.distinct(*varying) != counts[finest[0]]:
        return None
    edges = {i: named_edge(table.header[i]) for i in finest}
    starts, ends = ([i for i in finest if edges[i] == edge] for edge in ("start", "end"))
    if starts and ends and _span(table, starts[0], ends[0], beyond=1):
        return starts[0]  # the "end" is the first day of the next period
    return (ends or [spans[i] for i in finest if i in spans] or finest)[0]


def dated_edge(table: Table, column: int) -> DatedBy | None:
    """Whether the dates of a column start or end their periods, if the file shows it."""
    cell = table.rows[0][column]
    if dates.range_end(cell):
        return "end"
    for other in range(len(table.header)):
        if other != column and _span(table, column, other):
            return "start"
        if other != column and _span(table, other, column):
            return "end"
    # A cell may read "week ending 7 Jan 2023".
    return named_edge(cell) or named_edge(table.header[column])


def _span(table: Table, first: int, last: int, beyond: int = 0) -> bool:
    """Whether two columns hold the first and last days of periods, or the day `beyond` the last."""
    cells = (table.rows[0][i] for i in (first, last))
    if not all(dates.looks_like_date(cell) or _SERIAL.fullmatch(cell) for cell in cells):
        return False
    pairs = [
        (a, b) for a, b in zip(_days(table, first), _days(table, last), strict=True) if a and b
    ]
    if not pairs:
        return False
    length, count = Counter((b - a).days + 1 - beyond for a, b in pairs).most_common(1)[0]
    openings = np.unique(np.array([a for a, _ in pairs], "datetime64[D]"))
    # A year's first and last weeks are sometimes cut short.
    steady = length > 1 and count >= 0.75 * len(pairs)
    weekly = length == 7 and not (np.diff(openings).astype(int) % 7).any()
    return steady and (weekly or length == regular_step(openings))


def _days(table: Table, column: int) -> list[date | None]:
    cells = [row[column] for row in table.rows[:_SAMPLE_ROWS]]
    distinct = list(dict.fromkeys(cells))
    with contextlib.suppress(CellError):
        order, _ = dates.choose_order(distinct)
        days = {cell: dates.parse_date(cell, order) for cell in distinct}
        days |= {cell: dates.excel_day(int(cell)) for cell in filter(_SERIAL.fullmatch, distinct)}
        return [days[cell] for cell in cells]
    return [None] * len(cells)
