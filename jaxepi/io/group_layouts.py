"""The array by group that a table holds: in one column, or with a column for each label."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.expr.across import Dimension
from jaxepi.io.cases.cells.classify import kind
from jaxepi.io.cases.cells.numbers import Decimal
from jaxepi.io.cases.cells.wording import counted, quoted
from jaxepi.io.cases.label_columns import label_column, names_total, places_of
from jaxepi.io.cases.sheets.find_block import is_word
from jaxepi.io.cases.sheets.table import Table
from jaxepi.model.parts.labels import matches, shown


class Request(NamedTuple):
    """What is wanted of a table. `taken` are the columns that chose its rows."""

    axes: Sequence[Dimension]
    column: str | None
    labels: Sequence[str]
    taken: frozenset[int]
    decimal: Decimal | None
    others: float | None


def values_in(table: Table, has_header: bool, request: Request) -> tuple[NDArray, list[str]]:
    """The values in the order of the labels, and notes on how the numbers were read."""
    axes, partial = list(request.axes), request.others is not None
    taken = {*request.taken, *map(table.index, request.labels)}
    across = None if request.column or not has_header else _axis_across(table, axes, request)
    if across is not None:
        known = matches(table.header, axes[across].labels)
        values = {k for k, heading in enumerate(table.header) if heading in known}
    else:
        values = {table.index(request.column)} if request.column else set()
    down = [k for k in range(len(axes)) if k != across]

    found = dict(zip(down, map(table.index, request.labels), strict=False))
    for k in down[len(found) :]:
        # Without a header only the first column can hold labels, and numbers there are values.
        hidden = range(int(_has_row_labels(table, axes)), len(table.header))
        column = label_column(table, axes[k], {*taken, *values, *(() if has_header else hidden)})
        if column is not None and (has_header or not hidden.start or column == 0):
            found[k] = column
            taken.add(column)
    free = [k for k in range(len(table.header)) if k not in taken]
    words = [k for k in free if k not in values and _is_words(table, k)]
    if not request.column:
        numbers = [k for k in free if k not in words and not _numbers_rows(table, k, has_header)]
        values = {k for k in numbers if k in values or not names_total(table.header[k])}
        if across is not None:  # Other columns may stand beside a full set of labels.
            known = {k for k in values if matches([table.header[k]], axes[across].labels)}
            values = known if len(known) >= axes[across].size else values
    columns = sorted(values)
    if not columns:
        raise table.error("there is no column of numbers. If there is one, give --separator.")
    if across is None and len(columns) > 1:
        across = _unlabelled_across(table, columns, has_header, axes, found)
        down.remove(across)

    places: dict[int, NDArray] = {}
    for k in down:
        strangers = [c for c in words if table.distinct(c) > 1 or len(table.rows) == 1]
        if k not in found and strangers:
            found[k] = strangers[0]
        if k in found:
            places[k] = places_of(table, table.cells(found[k]), axes[k], partial=partial)[:, None]
    if len(places) < len(down):
        if len(down) > 1:
            lacking = next(axes[k] for k in down if k not in places)
            raise table.error(
                f"no column has the labels of {lacking.name} ({shown(lacking.labels)}). Give one "
                "for each axis, or a matrix."
            )
        if len(table.rows) != axes[down[0]].size:
            raise _misfit(table, len(columns), axes)
        places[down[0]] = np.arange(len(table.rows))[:, None]
    headings = [table.header[k] for k in columns]
    is_labelled = has_header and across is not None and not _are_positions(headings, axes[across])
    if across is not None:
        if is_labelled:
            places[across] = places_of(table, headings, axes[across], partial=partial)[None]
        elif len(columns) == axes[across].size:
            places[across] = np.arange(len(columns))[None]
        else:
            raise _misfit(table, len(columns), axes)
    if across is not None and len(axes) == 2 and axes[0].name == axes[1].name:
        # Labelled on one side only, a square matrix has the same order on the other.
        if 0 not in found:
            places[0] = places[1].T if places[1].size == len(table.rows) else places[0]
        elif not is_labelled and (kept := places[0][places[0] >= 0]).size == len(columns):
            places[1] = kept[None]
    return _gathered(table, columns, [places[k] for k in range(len(axes))], request)


def _axis_across(table: Table, axes: Sequence[Dimension], request: Request) -> int | None:
    """The axis whose labels are headings. Of a matrix it is the second."""
    counts = [len(matches(table.header, axis.labels)) for axis in axes]
    best = max(reversed(range(len(axes))), key=counts.__getitem__)
    return best if counts[best] and len(request.labels) < len(axes) else None


def _is_words(table: Table, column: int) -> bool:
    cells = [row[column] for row in table.rows[:200]]
    return sum(map(is_word, cells)) > sum(kind(cell) == "number" for cell in cells) or not any(
        cells
    )


def _has_row_labels(table: Table, axes: Sequence[Dimension]) -> bool:
    """Whether the first column of a table without a header is not one of values."""
    widths = (2,) if len(axes) == 1 else (axes[-1].size + 1,)
    return _is_words(table, 0) or len(table.header) in widths


def _counts_up(cells: Sequence[str], prefix: str = "") -> bool:
    numbers = [re.sub(f"^{prefix}", "", cell) for cell in cells]
    return any(numbers == list(map(str, range(k, k + len(cells)))) for k in (0, 1))


def _numbers_rows(table: Table, column: int, has_header: bool) -> bool:
    """Whether a column is the numbering that pandas and R put in front, without a heading."""
    is_bare = has_header and column == 0 and table.header[0] in ("column 1", "#")
    return is_bare and len(table.header) > 1 and _counts_up(table.cells(0))


def _are_positions(headings: Sequence[str], axis: Dimension) -> bool:
    """Whether headings only number the columns, as 0, 1, 2 and V1, V2, V3 do."""
    return not matches(headings, axis.labels) and _counts_up(headings, r"(V|X|\.\.\.|\[,)?")


def _unlabelled_across(
    table: Table,
    columns: Sequence[int],
    has_header: bool,
    axes: Sequence[Dimension],
    found: dict[int, int],
) -> int:
    """The axis along several columns of numbers whose headings are none of its labels."""
    left = [k for k in range(len(axes)) if k not in found]
    if left and (len(axes) > 1 or (len(table.rows) == 1 and axes[0].size > 1)):
        return left[-1]
    if not has_header:
        raise _misfit(table, len(columns), axes)
    names = quoted([table.header[k] for k in columns], 12)
    raise table.error(f"several columns hold numbers: {names}. Choose one with --column.")


def _misfit(table: Table, columns: int, axes: Sequence[Dimension]) -> InputError:
    declared = " and ".join(
        f"[groups] {axis.name} has {axis.size} ({shown(axis.labels)})"
        for axis in {axis.name: axis for axis in axes}.values()
    )
    headings = [own for own in table.header if not re.fullmatch(r"column \d+", own)]
    return table.error(
        f"there are {len(table.rows)} × {columns} values, but {declared}. "
        f"Give {' × '.join(str(axis.size) for axis in axes)}."
        + f" The row {quoted(headings, 4)} is taken as the header."
        * bool(headings)
    )


def _gathered(
    table: Table, columns: Sequence[int], places: Sequence[NDArray], request: Request
) -> tuple[NDArray, list[str]]:
    """`places` are, for each axis, the group of each row or of each column."""
    shape, cells = [axis.size for axis in request.axes], (len(table.rows), len(columns))
    spread = np.stack([np.broadcast_to(place, cells) for place in places])
    rows = np.flatnonzero(np.any(spread.min(axis=0) >= 0, axis=1))
    table, spread = table.take(rows.tolist()), spread[:, rows]
    read = [table.numbers(column, decimal=request.decimal) for column in columns]
    numbers, used = np.stack([values for values, _ in read], axis=1), (spread >= 0).all(axis=0)
    flat = np.ravel_multi_index(tuple(spread[:, used]), shape)

    def named(entry: int) -> str:
        own = zip(request.axes, np.unravel_index(entry, shape), strict=True)
        return quoted([axis.labels[k] for axis, k in own])

    if (repeats := np.bincount(flat)).max(initial=0) > 1:
        entry = int(repeats.argmax())
        rivals = np.nonzero(used)[0][flat == entry]
        differing = (
            f" Choose with --where '{heading}={table.rows[rivals[0]][k]}', say."
            for k, heading in enumerate(table.header)
            if k not in columns and len({table.rows[row][k] for row in rivals}) > 1
        )
        raise table.error(
            f"there are {len(rivals)} values for {named(entry)}." + next(differing, ""),
            table.lines[rivals[1]],
        )
    array = np.full(math.prod(shape), np.nan)
    array[flat] = numbers[used]
    if (gaps := np.isnan(array)).any():
        if request.others is None:
            more = f" and {counted(int(gaps.sum()) - 1, 'other')}" * int(gaps.sum() > 1)
            raise table.error(
                f"there is no value for {named(int(gaps.argmax()))}{more}. Fill it in, or give "
                "`others = 0` for every one that is left out."
            )
        array[gaps] = request.others
    # A note on the decimal mark holds for the whole file, so one will do.
    notes = [note for _, own in read for note in own if "taken as missing" not in note]
    return array.reshape(shape), notes[:1]
