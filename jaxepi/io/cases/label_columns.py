"""Where a table has the labels of groups: down a column, or along its header."""

import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError
from jaxepi.expr.across import Dimension
from jaxepi.io.cases.cells.classify import kind
from jaxepi.io.cases.cells.wording import fold
from jaxepi.io.cases.sheets.table import Table
from jaxepi.model.parts.labels import label_order, matches

# Narrower than `is_total`, since what it matches is left out: Somme is a place.
_TOTAL = re.compile(
    r"((grand|row|column) )?(totals?|totale|totaal|sum|summe|(ins)?gesamt)|all( \w+)?"
)


class LackingGroups(InputError):
    """A table has some of the model's groups and no others, but not all of them."""


def names_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(fold(label))) and "other" not in fold(label)


def label_column(table: Table, axis: Dimension, taken: Collection[int]) -> int | None:
    """The column that is headed by the name of `axis`, or else has the most of its labels."""
    free = [column for column in range(len(table.header)) if column not in taken]
    named = [column for column in free if fold(table.header[column]) == fold(axis.name)]

    def found(column: int) -> int:
        if kind(table.rows[0][column]) == "number" and not any(map(str.isdigit, axis.labels)):
            return len(matches([table.rows[0][column]], axis.labels))
        cells = set(table.cells(column))
        known = set(matches(cells, axis.labels).values())
        # A few values may equal labels that are numbers.
        is_numeric = all(kind(cell) != "text" for cell in cells)
        is_sure = column in named or 2 * len(known) > max(len(cells), axis.size)
        return 0 if is_numeric and not is_sure else len(known)

    counts = {column: found(column) for column in free}
    best = max(free, key=lambda column: (counts[column], column in named), default=None)
    return best if best is not None and (counts[best] or best in named) else None


def places_of(table: Table, cells: Sequence[str], axis: Dimension, *, partial: bool) -> NDArray:
    """The group of each of `cells`, or −1 for a total. Any other stranger is an error."""
    places = matches(cells, axis.labels)
    spellings = {
        places.get(cell, cell): cell or "(empty)"
        for cell in dict.fromkeys(cells)
        if cell in places or not names_total(cell)
    }
    try:
        label_order(list(spellings.values()), axis, partial=partial)
    except InputError as error:
        refusal = table.error(str(error))
        is_part = places and all(cell in places for cell in spellings.values())
        raise (LackingGroups(str(refusal)) if is_part else refusal) from None
    return np.array([places.get(cell, -1) for cell in cells], int)
