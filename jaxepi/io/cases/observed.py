"""The series of a model with groups from one file: some by group, and some as totals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.across import Dimension
from jaxepi.io.cases.by_group import joined
from jaxepi.io.cases.label_columns import LackingGroups
from jaxepi.io.cases.result import Cases

Axes = Sequence[Dimension]
# Reads a column, or the only one, by these axes.
Reader = Callable[[str | None, Axes], Cases]


def read_observed(
    read: Reader, wanted: Mapping[str | None, Axes], axes: Axes, *, adds_rows: bool = False
) -> Cases:
    """Each `wanted` column by its own axes. `axes` are those that the file may have besides.

    `adds_rows` says that `read` adds up the rows of one time, which would hide a missing group.
    """
    parts = [
        read(name, own) if own else _total(read, name, axes, adds_rows)
        for name, own in wanted.items()
    ]
    if len(parts) == 1:
        return parts[0]
    return joined(parts, [name for part in parts for name in part.values])


def _total(read: Reader, name: str | None, axes: Axes, adds_rows: bool) -> Cases:
    """The column itself, or if the file has it only by group, their sum."""
    if adds_rows and (total := _over_groups(read, name, axes)) is not None:
        return total
    try:
        return read(name, ())
    except InputError:
        if (total := _over_groups(read, name, axes)) is None:
            raise
        return total


def _over_groups(read: Reader, name: str | None, axes: Axes) -> Cases | None:
    for own in dict.fromkeys([tuple(axes), *((axis,) for axis in axes)]):
        try:
            cases = read(name, own)
        except LackingGroups as error:
            raise InputError(f"{error} The total needs every group.") from None
        except InputError:
            continue
        values = np.array(list(cases.values.values()))
        # A total that a long table repeats in every group's row must not be added up.
        if len(values) == 1 or not np.array_equal(values[1:], values[:-1], equal_nan=True):
            return _summed(cases, name or "cases", own)
    return None


def _summed(cases: Cases, name: str, axes: Axes) -> Cases:
    total = np.sum(list(cases.values.values()), axis=0)
    lumped = np.any(list(cases.lumped.values()), axis=0)
    note = f"{name} is the sum over {' and '.join(axis.name for axis in axes)}"
    note += ", and is missing where any group is." if np.isnan(total).any() else "."
    return replace(cases, values={name: total}, lumped={name: lumped}, notes=(*cases.notes, note))
