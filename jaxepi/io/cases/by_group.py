"""A series for each group, from a long table with columns of labels or a wide one."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.across import Dimension
from jaxepi.io.cases.cells.wording import fold, listing, quoted
from jaxepi.io.cases.label_columns import LackingGroups, label_column, names_total, places_of
from jaxepi.io.cases.result import Cases
from jaxepi.io.cases.sheets.table import Table
from jaxepi.model.parts.labels import heading_of, labelled, matches, shown

# The axes of a series, as the headings of their labels or as the labels that are wanted.
By = str | Sequence[str] | Mapping[str, Sequence[str]] | Sequence[Dimension]


class Part(NamedTuple):
    """Some rows of a table, and the names that the series in its columns are to have."""

    table: Table
    names: dict[str, str]
    # The columns that chose the rows.
    chosen: tuple[int, ...] = ()


def axes_of(table: Table, by: By) -> list[Dimension]:
    if isinstance(by, Mapping):
        return [Dimension(name, 0, tuple(map(str, labels))) for name, labels in by.items()]
    axes = []
    for own in [by] if isinstance(by, str) else by:
        if isinstance(own, str):
            cells = dict.fromkeys(table.cells(table.index(own)))
            own = Dimension(own, 0, tuple(cell for cell in cells if cell and not names_total(cell)))
        axes.append(own)
    return axes


def split(table: Table, name: str, axes: Sequence[Dimension], *, is_list: bool) -> list[Part]:
    """The parts with the series `name` of each group. It may be empty if only one can be meant."""
    groups = itertools.product(*(axis.labels for axis in axes))
    titles = [labelled(name or "cases", labels) for labels in groups]
    if len(found := {k: text for text, k in matches(table.header, titles).items()}) == len(titles):
        return [_wide(table, name, {found[k]: title for k, title in enumerate(titles)})]
    columns = {}
    taken = {*table.date_columns, *table.matches(name)}
    headings = _headings(table, name, axes[-1]) if len(axes) == 1 else {}
    across = 0 if len(headings) == axes[0].size and not is_list else None
    for k in reversed(range(len(axes))) if len(axes) > 1 and not table.matches(name) else ():
        if across is None and len(own := _headings(table, name, axes[k])) == axes[k].size:
            across, headings = k, own
    taken |= {table.index(heading) for heading in headings.values()}
    for k, axis in enumerate(axes):
        if k == across:
            continue
        if (column := label_column(table, axis, taken)) is None:
            raise _no_labels(table, axis, headings if len(axes) == 1 else {})
        columns[k] = column
        taken.add(column)

    rows = defaultdict[tuple[int, ...], list[int]](list)
    # A group may have had no case at all.
    places = [
        places_of(table, table.cells(c), axes[k], partial=is_list) for k, c in columns.items()
    ]
    for row, group in enumerate(zip(*places, strict=True) if places else [()] * len(table.rows)):
        rows[tuple(map(int, group))].append(row)
    parts = []
    for group in itertools.product(*(range(axes[k].size) for k in columns)):
        labels = [axes[k].labels[place] for k, place in zip(columns, group, strict=True)]
        if not rows[group] and not is_list:
            refusal = table.error(f"no row is for {quoted(labels)}. Add one, even if it is empty.")
            raise LackingGroups(str(refusal))
        names = {name: labelled(name or "cases", labels)}
        if across is not None:
            names = {
                headings[label]: labelled(
                    name or "cases", [*labels[:across], label, *labels[across:]]
                )
                for label in axes[across].labels
            }
        part = Part(table.take(rows[group]), names, tuple(columns.values()))
        parts.append(part if across is None else _wide(part.table, name, names, part.chosen))
    return parts


def _wide(table: Table, name: str, names: dict[str, str], chosen: tuple[int, ...] = ()) -> Part:
    """With a note on the other columns that look like those of groups."""
    prefix = fold(name or "cases")
    pattern = re.escape(prefix) if all(prefix in fold(own) for own in names) else r"^\W?\d"
    others = [h for h in table.header if h not in names and re.search(pattern, fold(h))]
    others = [h for h in others if fold(h) != prefix and "total" not in fold(h)]
    note = f"No group has the column {quoted(others, 5)}, so it is left out." * bool(others)
    return Part(table.noting(note), names, chosen)


def _headings(table: Table, name: str, axis: Dimension) -> dict[str, str]:
    """By label, the heading of its column."""
    free = [h for k, h in enumerate(table.header) if k not in table.date_columns]
    try:
        return heading_of(free, name, axis.labels)
    except InputError as error:
        raise table.error(str(error)) from None


def _no_labels(table: Table, axis: Dimension, headings: Mapping[str, str]) -> InputError:
    free = [h for k, h in enumerate(table.header) if k not in table.date_columns]
    lacking = [label for label in axis.labels if label not in headings]
    what = f"no column is for {shown(lacking)}" if headings else "no column has these labels"
    return table.error(
        f"[groups] {axis.name} has {shown(axis.labels)}, but {what}. The headings are "
        f"{quoted(free, 20)}. Give one column of labels, headed '{axis.name}', or a column for "
        "each label."
    )


def joined(parts: Sequence[Cases], names: Sequence[str]) -> Cases:
    """The series `names` on all the times that any has. Where one has no row, it is missing."""
    first = parts[0]
    if len({(part.dated, None if first.count_rows else part.unit) for part in parts}) > 1:
        raise InputError(f"{first.path}: the groups write their times in different ways.")
    times, firsts = np.unique(np.concatenate([part.times for part in parts]), return_index=True)
    labels = [label for part in parts for label in part.labels]
    values = {name: np.full(len(times), 0.0 if first.count_rows else np.nan) for name in names}
    lumped = {name: np.zeros(len(times), bool) for name in names}
    notes = dict[str, str]()
    lines = np.concatenate([part.source_rows for part in parts])[firsts]
    for part in parts:
        rows = np.searchsorted(times, part.times)
        if not first.count_rows:  # A time that has a row for each group has no one row.
            lines[rows] *= lines[rows] == part.source_rows
        for name in part.values:
            values[name][rows], lumped[name][rows] = part.values[name], part.lumped[name]
        # What differs from an earlier note only in its numbers is not said again.
        for note in part.notes:
            is_own = any(note.startswith(name) for name in part.values)
            notes.setdefault(note if is_own else re.sub(r"\d+", "", fold(note)), note)
    if short := [n for p in parts for n in p.values if len(p.times) < len(times)]:
        meaning = "0" if first.count_rows else "missing, not zero"
        notes[""] = f"Some times have no row for {listing(short, 3)}; those values are {meaning}."
    return replace(
        first,
        times=times,
        values=values,
        labels=tuple(labels[k] for k in firsts),
        source_rows=lines,
        lumped=lumped,
        notes=tuple(notes.values()),
    )
