"""Labels, vectors and matrices by group from a `file`, in any form that case files may have."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar, cast, get_args

import numpy as np

from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.across import Dimension
from jaxepi.io.cases.cells.classify import kind
from jaxepi.io.cases.cells.numbers import Decimal
from jaxepi.io.cases.cells.wording import fold, quoted
from jaxepi.io.cases.label_columns import names_total
from jaxepi.io.cases.selection import select_rows
from jaxepi.io.cases.sheets.find_block import find_block, is_word
from jaxepi.io.cases.sheets.grid import CellGrid, Row, read_grids
from jaxepi.io.cases.sheets.table import Table
from jaxepi.io.group_layouts import Request, values_in
from jaxepi.io.time_table import as_cells, as_keys
from jaxepi.model.parts.labels import matches
from jaxepi.model.read_entry import as_number, as_table

_TEXTS = ("sheet", "encoding", "separator", "decimal")
_KEYS = ("file", "column", "where", "header", *_TEXTS)
_VALUE_KEYS = (*_KEYS, "by", "labels", "others", "transpose")

Found = TypeVar("Found")


class _Source:
    """The checked keys of an entry that names a file."""

    def __init__(self, entry: object, keys: Sequence[str]) -> None:
        self.entry = entry = as_table(entry, "with a file", keys, ["file"])
        if not isinstance(entry["file"], str | os.PathLike):
            raise InputError(f"file must be a name in quotes, not {entry['file']!r:.60}.")
        for key, value in entry.items():
            if key in _TEXTS and not isinstance(value, str):
                raise InputError(f"{key} must be one text in quotes, not {value!r:.60}.")
            if key in ("header", "transpose") and not isinstance(value, bool):
                raise InputError(f"{key} must be true or false, without quotes.")
        if entry.get("decimal", "point") not in get_args(Decimal):
            raise InputError(f'decimal is "point" or "comma", not {entry["decimal"]!r:.40}.')
        columns = as_cells("column", entry.get("column", ()))
        if len(columns) > 1:
            raise InputError("column must be one heading.")
        self.path = entry["file"]
        self.column = columns[0] if columns else None
        self.labels = as_cells("labels", entry.get("labels", ()))
        where = as_table(entry.get("where"), "where").items()
        self.where = {name: as_cells(f"where {name}", value) for name, value in where}

    def grids(self, separator: str | None = None) -> list[CellGrid]:
        sheet, encoding, given, _ = (cast(str | None, self.entry.get(key)) for key in _TEXTS)
        return read_grids(self.path, sheet=sheet, encoding=encoding, separator=given or separator)

    def table(
        self, grid: CellGrid, is_header: Callable[[Sequence[Row]], bool]
    ) -> tuple[Table, bool]:
        """The chosen rows, and whether they have a header."""
        names = [*filter(None, [self.column]), *self.where, *self.labels]
        is_named = any(not re.fullmatch(r"column \d+", name) for name in names)
        told = cast(bool | None, self.entry.get("header", is_named or None))
        table, has_header = find_block(grid, is_header if told is None else lambda _: told)
        return select_rows(table, self.where), has_header

    def only(self, grids: Sequence[CellGrid], read: Callable[[CellGrid], Found]) -> Found:
        """What `read` finds in the one sheet where it finds anything."""
        found, errors = dict[str, Found](), dict[InputError, int]()
        for grid in grids:
            try:
                found[grid.sheet or ""] = read(grid)
            except InputError as error:
                errors[error] = sum(kind(cell) == "number" for r in grid.rows[:99] for cell in r)
        if len(found) > 1:
            sheets = quoted(list(found), 20)
            raise InputError(f"{self.path}: several sheets fit: {sheets}. Choose one with --sheet.")
        if not found:
            empty = InputError(f"{self.path}: the workbook has no visible sheet.")
            raise max(errors, key=errors.__getitem__, default=empty)
        return found.popitem()[1]

    def warn(self, table: Table, notes: Sequence[str] = ()) -> None:
        doubts = [note for note in (*table.notes, *notes) if not note.startswith("Selected ")]
        if doubts:
            warnings.warn(as_keys(f"{self.path}: {' '.join(doubts)}"), AccuracyWarning, 3)


@contextlib.contextmanager
def _advice_as_keys() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = re.sub(r", or give --missing .*", ".", str(error))
        raise InputError(as_keys(message)) from None


def read_group_values(entry: Mapping[str, object], axes: Sequence[Dimension]) -> np.ndarray:
    """The array by `axes`, in the order of their labels."""
    source = _Source(entry, _VALUE_KEYS)
    if not axes:
        raise InputError("a file gives a value for each group, so `by` must name an axis.")
    is_turned = bool(entry.get("transpose"))
    if is_turned and len(axes) != 2:
        raise InputError("transpose is for a matrix, which is `by` two axes.")
    if len(source.labels) > len(axes):
        raise InputError("labels names one column for each axis in `by`.")
    others = as_number(entry["others"], "others") if "others" in entry else None
    axes, decimal = axes[::-1] if is_turned else axes, cast(Decimal | None, entry.get("decimal"))

    def read(grid: CellGrid) -> tuple[Table, np.ndarray, list[str]]:
        table, has_header = source.table(grid, lambda rows: _heads_values(rows, axes))
        taken = frozenset(map(table.index, source.where))
        # A column may choose the rows and label them too.
        taken = frozenset(column for column in taken if table.distinct(column) == 1)
        request = Request(axes, source.column, source.labels, taken, decimal, others)
        return table, *values_in(table, has_header, request)

    with _advice_as_keys():
        table, values, notes = source.only(source.grids(), read)
    source.warn(table, notes)
    return values.T if is_turned else values


def _heads_values(rows: Sequence[Row], axes: Sequence[Dimension]) -> bool:
    """Whether the first row is a header. One of numbers is, if the values have no room for it."""
    if len(rows) < 2:
        return False
    first, below = rows[0], rows[1:50]
    for column, cell in enumerate(first):
        numbers = sum(kind(row[column]) == "number" for row in below)
        if is_word(cell) and 2 * numbers > len(below):
            return True
    if not any(kind(cell) == "number" for cell in first) and any(map(is_word, first[1:])):
        return True
    if not first[0] and all(row[0] for row in below) and any(is_word(row[0]) for row in below):
        return True
    is_matrix = len(axes) == 2
    if len(rows) - 1 != (axes[0].size if is_matrix else 1) and first[0]:
        return False
    cells = first[-axes[-1].size :]
    is_labels = 2 * len(set(matches(cells, axes[-1].labels).values())) > axes[-1].size
    counts_up = [str(k) for k in range(len(cells))] == list(cells)
    has_room = len(rows) > (axes[0].size if is_matrix else 1)
    is_square = not is_matrix and len(rows) == axes[0].size == 2
    return has_room and not is_square and (is_labels or counts_up or not first[0])


def read_group_labels(entry: Mapping[str, object], axis: str) -> list[str]:
    """The labels in a column, each once and in the order of the file, or those of a matrix."""
    source = _Source(entry, _KEYS)

    def read(grid: CellGrid) -> tuple[Table, list[str]]:
        table, has_header = source.table(grid, lambda rows: _heads_labels(rows, axis))
        free = [k for k in range(len(table.header)) if k not in map(table.index, source.where)]
        words = [k for k in free if is_word(table.rows[0][k])]
        if source.column or table.matches(axis):
            cells = table.cells(table.index(source.column or axis))
        elif len(words) == 1 or len(free) == 1:
            cells = table.cells((words or free)[0])
        elif has_header and not words and len(table.rows) <= len(free) <= len(table.rows) + 1:
            cells = list(table.header[-len(table.rows) :])
        else:
            raise table.error(
                f"which column has the labels: {quoted(table.header, 12)}? Name it with --column."
            )
        if "" in cells:
            raise table.error("a label is empty.", table.lines[cells.index("")])
        return table, [cell for cell in dict.fromkeys(cells) if not names_total(cell)]

    with _advice_as_keys():
        grids = source.grids()
        # The separator is found by the numbers that it sets apart, and a list of labels has none.
        if (grid := grids[0] if grids else None) and grid.separator in (" ", ","):
            lines = [grid.separator.join(row) for row in grid.rows[:50]]
            marks = (mark for mark in "\t;|" if all(mark in line for line in lines[-2:]))
            is_spaced = grid.separator == " " and len(set(map(len, grid.rows[-2:]))) == 1
            if not (is_spaced and len(grid.rows[0]) == len(grid.rows[-1]) and source.column):
                grids = source.grids(next(marks, ","))
        table, labels = source.only(grids, read)
    source.warn(table)
    return labels


def _heads_labels(rows: Sequence[Row], axis: str) -> bool:
    first, below = rows[0], rows[1:50]
    if any(fold(cell) == fold(axis) for cell in first) or not first[0]:
        return True
    for column, cell in enumerate(first):
        others = [row[column] for row in below]
        if is_word(cell) and others and all(kind(other) == "number" for other in others):
            return True
        if not re.search(r"\d", cell) and others and all(re.search(r"\d", o) for o in others):
            return True
    if any(re.search(r"\d", cell) for cell in first):
        return False
    raise InputError(
        f"is '{first[0]}' a heading or the first label? Give `header = true` or `header = false`."
    )
