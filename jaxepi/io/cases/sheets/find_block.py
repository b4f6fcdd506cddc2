"""Finding a table that has no times, and perhaps no header, among titles and footnotes."""

from collections.abc import Callable, Sequence
from statistics import median_high

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.classify import kind
from jaxepi.io.cases.cells.wording import counted
from jaxepi.io.cases.sheets.grid import CellGrid, Row
from jaxepi.io.cases.sheets.table import Table

_SAMPLE_ROWS = 300

# Whether the first of these rows is the header of the others.
Judge = Callable[[Sequence[Row]], bool]


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _numbers(row: Row) -> int:
    return sum(kind(cell) == "number" for cell in row[:50])


def is_word(cell: str) -> bool:
    """Whether a cell is text. An age group such as 10-14 may look like a time."""
    return kind(cell) in ("text", "time")


def find_block(grid: CellGrid, is_header: Judge) -> tuple[Table, bool]:
    """The table, and whether it has a header. Without one, its headings are `column 1` and on."""
    kept = [k for k, row in enumerate(grid.rows) if row[0][:1] != "#" or row[0] == "#"]
    if not kept:
        raise InputError(f"{grid.name}: the file is empty.")
    rows = grid.rows
    sample = [rows[k] for k in kept[:_SAMPLE_ROWS]]
    width = median_high(map(_filled, [row for row in sample if _numbers(row)] or sample))
    has_numbers = any(map(_numbers, sample))

    def is_remark(row: Row) -> bool:
        first = next(filter(None, row))
        if not is_word(first):
            return False
        is_short = _filled(row) == 1 < width and (row[0] != "" or width > 2)
        is_sentence = first.endswith(":") or ": " in first
        return is_short or (is_sentence and (_filled(row) < width or width == 1 or has_numbers))

    while len(kept) > 1 and is_remark(rows[kept[0]]):
        del kept[0]
    # Of several rows of words the last is the header, also below a title with a number in it.
    for position, k in enumerate(kept[: min(len(kept) - 1, 10)] if has_numbers else ()):
        above = [rows[i] for i in kept[:position]]
        if sum(_numbers(row) for row in above) > 1 or any(
            _numbers(row) and _filled(row) >= width and not _is_title(row) for row in above
        ):
            break
        is_words = sum(map(is_word, rows[k])) >= max(width - 1, min(width, 2))
        if is_words and not _numbers(rows[k]) and _numbers(rows[kept[position + 1]]):
            del kept[:position]
            break
    while len(kept) > 1 and (
        is_remark(last := rows[kept[-1]])
        or (has_numbers and not _numbers(last) and all(map(is_word, filter(None, last))))
    ):
        del kept[-1]

    body = [rows[k] for k in kept]
    # As R's write.table gives it, with no heading for the names of the rows.
    if len(body) > 1 and body[0][0] and all(len(r) == len(body[0]) + 1 and r[-1] for r in body[1:]):
        body[0] = ("", *body[0])
    extent = max(map(len, body))
    padded = [row + ("",) * (extent - len(row)) for row in body]
    used = [column for column in range(extent) if any(row[column] for row in padded)]
    if len(used) < extent:
        padded = [tuple(row[column] for column in used) for row in padded]
    has_header = is_header(padded)
    header = padded[0] if has_header else ("",) * len(used)
    data = [k for k in range(has_header, len(padded)) if not has_header or padded[k] != header]
    # Under numbers as headings, a row may equal the header and still be data.
    if has_header and not any(map(is_word, header)):
        data = list(range(1, len(padded)))
    if not data:
        raise InputError(f"{grid.name}: there are no rows of data below the header.")
    _check_widths(grid, [body[k] for k in data], [grid.lines[kept[k]] for k in data], body[0])
    names = tuple(name or f"column {index}" for index, name in enumerate(header, 1))
    cells, lines = [padded[k] for k in data], [grid.lines[kept[k]] for k in data]
    name = grid.name + (f", sheet '{grid.sheet}'" if grid.sheet else "")
    return Table(name, names, cells, lines, tuple(grid.notes), "", grid.separator), has_header


def _is_title(row: Row) -> bool:
    return " " in row[0] or row[0].endswith(":")


def _check_widths(grid: CellGrid, rows: Sequence[Row], lines: Sequence[int], first: Row) -> None:
    """A separator inside a cell would move every later value to the wrong column."""
    for row, line in zip(rows, lines, strict=True):
        if grid.separator and any(row[len(first) :]):
            raise InputError(
                f"{grid.name}, row {line}: {counted(len(row), 'cell')}, but the first row has "
                f"{len(first)}. Put quotes around a cell that contains '{grid.separator}', or give "
                "--separator if that is not what separates the columns."
            )
