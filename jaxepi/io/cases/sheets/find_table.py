"""Finding the header and the data among title rows, footers, totals and comments."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.classify import is_value, kind
from jaxepi.io.cases.cells.headings import is_total, suggests_time
from jaxepi.io.cases.cells.wording import fold, row_ranges
from jaxepi.io.cases.sheets.grid import CellGrid, Row
from jaxepi.io.cases.sheets.table import Table

_SAMPLE_ROWS = 300


def find_table(grid: CellGrid, wanted: Sequence[str] = ()) -> Table:
    """The table in a grid. A row that has a `wanted` name is preferred as the header."""
    sample = grid.rows[:_SAMPLE_ROWS]
    if not sample:
        raise InputError(f"{grid.name}: the file is empty.")
    if across := _dates_across(sample):
        top, date_columns = across
        header, first, key, used = sample[top], top + 1, None, [top]
    else:
        date_columns = ()
        key = _key_column(sample, grid.name)
        first = _first_data_row(sample, key)
        header, used = _header(sample[:first], sample[first], wanted)
        top = used[-1] if used else -1

    kept, skipped = _body(grid, top + 1, key, header)
    if not kept:
        raise InputError(f"{grid.name}: there are no rows of data below the header.")
    notes = list(grid.notes)
    rows, lines = [grid.rows[i] for i in kept], [grid.lines[i] for i in kept]
    if not used:
        header = ("",) * max(map(_extent, rows))
        notes.append("There is no header; the columns are called 'column 1', 'column 2' and so on.")
    elif _has_row_names(header, rows):
        header = ("", *header)
    above = [i for i in range(top) if i not in used]
    for what, positions in (
        ("above the header", above),
        ("among the data (text or totals)", [i for i in skipped if i < kept[-1]]),
        ("below the data", [i for i in skipped if i > kept[-1]]),
    ):
        if positions:
            start = next(filter(None, grid.rows[positions[0]]))
            start = start if len(start) <= 40 else f"{start[:40]}..."
            ranges = row_ranges([grid.lines[i] for i in positions])
            notes.append(f"Skipped {ranges} {what}: '{start}'.")

    rows = _rectangular(rows, lines, len(header), grid)
    names = tuple(name or f"column {index}" for index, name in enumerate(header, 1))
    title = " ".join(cell for i in above for cell in sample[i] if cell)
    return Table(
        grid.name, names, rows, lines, tuple(notes), title, grid.separator, date_columns, rows
    )


def _cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _extent(row: Row) -> int:
    """The width of a row without its trailing empty cells."""
    return max((index for index, cell in enumerate(row, 1) if cell), default=0)


def _dates_across(sample: Sequence[Row]) -> tuple[int, tuple[int, ...]] | None:
    """The row and the columns of a header made of dates, with numbers beneath them."""
    for position, row in enumerate(sample[:40]):
        columns = tuple(index for index, cell in enumerate(row) if kind(cell) == "time")
        if any(kind(cell) == "number" for cell in row):
            columns = _counting_columns(sample, position)
        if len(columns) < 2:
            continue
        following = sample[position + 1 : position + 4]
        below = [[kind(_cell(other, index)) for index in columns] for other in following]
        seen = {each for kinds in below for each in kinds}
        if "number" in seen and "time" not in seen and 2 * below[0].count("text") < len(columns):
            return position, columns
    return None


def _counting_columns(sample: Sequence[Row], position: int) -> tuple[int, ...]:
    """The columns of a top row like `day, 1, 2, 3`, provided that the rows below are labelled."""
    row = sample[position]
    columns = tuple(index for index, cell in enumerate(row) if cell.isdecimal())
    steps = [int(row[right]) - int(row[left]) for left, right in pairwise(columns)]
    counting = len(steps) >= 2 and min(steps) > 0 and median_low(steps) in (1, 7)
    is_top = (
        all(_extent(other) <= columns[-1] for other in sample[:position]) if counting else False
    )
    labelled = all(not is_value(other[0]) for other in sample[position : position + 4])
    return columns if is_top and labelled else ()


def _key_column(sample: Sequence[Row], name: str) -> int:
    """A column that has a time or a number in every row of data, and so marks those rows."""
    counts = {"time": Counter[int](), "number": Counter[int]()}
    valued = [row for row in sample if any(map(is_value, row))]
    for row in [row for row in valued if not is_total(row[0])] or valued:
        for index, cell in enumerate(row):
            if (cell_kind := kind(cell)) in counts:
                counts[cell_kind][index] += 1
    most = max((counts["time"] + counts["number"]).values(), default=0)
    if not most:
        raise InputError(
            f"{name}: there are no rows with dates or numbers. The file needs a header and, "
            "below it, a time and a count in each row. If it has them, give --separator."
        )
    for cell_kind, share in (("time", 0.5), ("number", 0.6)):
        if columns := [i for i, count in counts[cell_kind].items() if count >= share * most]:
            return min(columns)
    return (counts["time"] + counts["number"]).most_common(1)[0][0]


def _first_data_row(sample: Sequence[Row], key: int) -> int:
    """The first row with a value in the key column, after title lines like `Updated, 1/2/21`."""
    marked = [i for i, row in enumerate(sample) if is_value(_cell(row, key))]
    typical = sum(map(bool, sample[marked[len(marked) // 2]]))
    for position, row in enumerate(sample[: marked[-1]]):
        names = [cell for cell in row if kind(cell) == "text"]
        is_header = len(names) >= typical and not any(map(is_value, row))
        if is_header and any(map(suggests_time, names)) and not row[0].startswith("#"):
            earlier = [sample[i] for i in marked if i < position]
            if all(sum(map(is_value, other)) < 2 for other in earlier):
                return next(i for i in marked if i > position)
    return next((i for i in marked if sum(map(bool, sample[i])) > 1), marked[0])


def _header(above: Sequence[Row], first: Row, wanted: Sequence[str]) -> tuple[Row, list[int]]:
    """The column names, and the positions of the one or two rows that they come from."""
    names = {fold(name) for name in wanted}
    width = _extent(first)

    def merit(position: int) -> tuple[bool, bool, bool, int, int]:
        row = above[position]
        text = [cell for cell in row if kind(cell) == "text"]
        full = 2 * sum(map(bool, row)) > width
        return (
            full and any(fold(cell) in names for cell in row),
            not row[0].startswith("#") and full,
            full and any(suggests_time(cell) and len(cell) < 30 for cell in text),
            min(len(text), width),
            position,
        )

    candidates = [i for i, row in enumerate(above) if _extent(row) >= min(2, width)]
    if not candidates:
        return (), []
    best = max(candidates, key=merit)
    header = (above[best][0].lstrip("# "), *above[best][1:])
    if best + 1 < len(above) and _has_holes(header, first):
        lower = above[best + 1]
        if not any(map(is_value, lower)) and _extent(lower) > 1:
            return _joined(header, lower), [best, best + 1]
    repeats = len(set(filter(None, header))) < sum(map(bool, header))
    if best and (repeats or _has_holes(header, first)) and _extent(above[best - 1]) > 1:
        return _joined(above[best - 1], header), [best - 1, best]
    return header, [best]


def _has_holes(header: Row, first: Row) -> bool:
    return any(cell and not _cell(header, index) for index, cell in enumerate(first))


def _joined(upper: Row, lower: Row) -> Row:
    """Names from two rows. A name that repeats below takes that of its group above."""
    names, group = [], ""
    for index in range(max(len(upper), len(lower))):
        group, name = _cell(upper, index) or group, _cell(lower, index)
        repeated = name and lower.count(name) > 1
        names.append(f"{group} {name}".strip() if repeated else name or _cell(upper, index))
    return tuple(names)


def _body(grid: CellGrid, start: int, key: int | None, header: Row) -> tuple[list[int], list[int]]:
    """The positions of the rows of data from `start` on, and of the rows that are not.

    A row with numbers but an unreadable time is kept, to be reported, unless it is a total or
    belongs to the footer.
    """
    rows = grid.rows
    marked = [key is not None and is_value(_cell(row, key)) for row in rows]
    last = max((i for i, is_marked in enumerate(marked) if is_marked), default=len(rows))
    kept, skipped = [], []
    for position in range(start, len(rows)):
        row = rows[position]
        if row[0].startswith("#") and kind(row[0]) == "text":
            is_data = False
        elif marked[position]:
            is_data = True
        elif key is None:
            is_data = row != header and any(kind(cell) == "number" for cell in row)
        else:
            cell = _cell(row, key)
            is_data = any(map(is_value, row)) and row != header and not any(map(is_total, row))
            if kept and position < last and _is_other_header(row, header, key):
                raise InputError(
                    f"{grid.name}, row {grid.lines[position]}: a second table with other columns "
                    "starts here. Save each table as a file of its own."
                )
            if position > last:
                is_data = is_data and (kind(cell) == "missing" or _is_misspelt_time(cell))
        (kept if is_data else skipped).append(position)
    return kept, skipped


def _is_other_header(row: Row, header: Row, key: int) -> bool:
    names = [fold(cell) for cell in row if kind(cell) == "text"]
    return (
        suggests_time(_cell(row, key))
        and len(names) >= 2
        and not any(map(is_value, row))
        and not set(names) <= set(map(fold, header))
    )


def _is_misspelt_time(cell: str) -> bool:
    digits = sum(map(str.isdigit, cell))
    return digits > 0 and len(cell) <= 20 and (cell[0].isdigit() or digits >= 5)


def _has_row_names(header: Row, rows: Sequence[Row]) -> bool:
    """Whether each row starts with a row number that has no heading, as R's write.table gives."""
    return all(
        len(row) == len(header) + 1 and row[-1] and row[0] == str(number)
        for number, row in enumerate(rows, 1)
    ) and (not suggests_time(header[0]) or kind(rows[0][1]) == "time")


def _rectangular(rows: list[Row], lines: Sequence[int], width: int, grid: CellGrid) -> list[Row]:
    for position, row in enumerate(rows):
        if len(row) == width:
            continue
        if grid.separator and any(row[width:]):
            raise InputError(
                f"{grid.name}, row {lines[position]}: {_extent(row)} cells, but the header has "
                f"{width}. Put quotes around a cell that contains '{grid.separator}', or give "
                "--separator if that is not what separates the columns."
            )
        rows[position] = (row + ("",) * width)[:width]
    return rows
