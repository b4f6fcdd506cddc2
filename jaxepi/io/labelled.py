"""A result as named arrays over labelled axes, and the CSV file that holds one."""

import csv
import datetime
import itertools
import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi.io.files import PathLike, inert, shortest, write_csv
from jaxepi.io.text import printable
from jaxepi.model.parts.calendar import Calendar

if TYPE_CHECKING:
    import xarray as xr

_CELLS_AT_ONCE = 2**16


def date_attributes(calendar: Calendar | None, axes: Mapping[str, str]) -> dict[str, str]:
    """What says that a result has dates. `axes` gives the axis of times for each of their names."""
    if calendar is None:
        return {}
    return {
        "calendar_start": calendar.start.isoformat(),
        "calendar_unit": calendar.unit,
        "dates": " ".join(f"{name}:{axis}" for name, axis in axes.items()),
    }


def _dated_axes(attributes: Mapping[str, object]) -> dict[str, str]:
    pairs = (pair.partition(":") for pair in str(attributes.get("dates", "")).split())
    return {name: axis for name, _, axis in pairs}


def dates_of(
    labels: Mapping[str, np.ndarray], attributes: Mapping[str, object]
) -> dict[str, tuple[str, np.ndarray]]:
    """By name, an axis and its dates. They follow from its times, so no file's are parsed."""
    if not (axes := _dated_axes(attributes)):
        return {}
    start = datetime.date.fromisoformat(str(attributes["calendar_start"]))
    calendar = Calendar(start, str(attributes["calendar_unit"]))
    return {
        name: (axis, calendar.instants(labels[axis]).astype("datetime64[s]"))
        for name, axis in axes.items()
        if axis in labels
    }


class Labelled(NamedTuple):
    """The arguments of an xarray dataset, without xarray, which is slow to import."""

    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]
    labels: dict[str, np.ndarray]
    attributes: dict[str, object]

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        labels = self.labels | dates_of(self.labels, self.attributes)
        return xr.Dataset(self.variables, labels, self.attributes)

    @property
    def groups(self) -> dict[str, list[str]]:
        """The axes whose labels are text."""
        return {axis: own.tolist() for axis, own in self.labels.items() if own.dtype.kind == "U"}

    def tabular(self) -> "Labelled":
        """What one table can hold: the largest variable's axes, and all that lies along them.

        A table with groups has every axis.
        """
        axes, _ = max(self.variables.values(), key=lambda v: (v[1].size > 0, len(v[0])))
        axes = tuple(self.labels) if self.groups else axes
        return Labelled(
            {name: v for name, v in self.variables.items() if set(v[0]) <= set(axes)},
            {axis: self.labels[axis] for axis in axes},
            self.attributes | {"axes": " ".join(axes)},
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    @property
    def cells(self) -> int:
        return math.prod(self.shape) * (len(self.labels) + len(self.variables))

    def columns(self, rows: slice = slice(None)) -> dict[str, np.ndarray]:
        """These rows of the long table, in which the last axis runs fastest."""
        numbers = np.arange(*rows.indices(math.prod(self.shape)))
        places = dict(zip(self.labels, np.unravel_index(numbers, self.shape), strict=True))
        labels = {axis: (axis, values) for axis, values in self.labels.items()}
        labels |= dates_of(self.labels, self.attributes)
        return {name: values[places[axis]] for name, (axis, values) in labels.items()} | {
            name: values[tuple(places[axis] for axis in axes)]
            if axes
            else np.full(len(numbers), values)
            for name, (axes, values) in self.variables.items()
        }


def write_table(path: PathLike, table: Labelled) -> None:
    """The attributes as lines `# name: JSON value`, then the rows, a few at a time."""
    groups = table.groups
    written = {axis: np.array(list(map(_label_cell, own))) for axis, own in groups.items()}
    table = table._replace(labels=table.labels | written)
    first = table.columns(slice(1))
    dates = [values for _, values in dates_of(table.labels, table.attributes).values()]
    unit = "D" if all((each == each.astype("datetime64[D]")).all() for each in dates) else "m"

    def cells(column: np.ndarray) -> list[object]:
        is_date = column.dtype.kind == "M"
        return (np.datetime_as_string(column, unit) if is_date else shortest(column)).tolist()

    def rows() -> Iterator[tuple[object, ...]]:
        count = max(_CELLS_AT_ONCE // len(first), 1)
        for start in range(0, math.prod(table.shape), count):
            columns = table.columns(slice(start, start + count)).values()
            yield from zip(*map(cells, columns), strict=True)

    singles = [name for name, column in first.items() if column.dtype == np.float32]
    attributes = table.attributes | {"shape": " ".join(map(str, table.shape))}
    attributes |= {"float32_columns": "|".join(singles)} if singles else {}
    fewer = {n: axes for n, (axes, _) in table.variables.items() if len(axes) < len(table.labels)}
    attributes |= {"repeated_columns": json.dumps(fewer)} if fewer else {}
    attributes |= {"groups": json.dumps(groups)} if groups else {}
    # With the separators escaped, each note stays one inert cell.
    escapes = {ord(sign): f"\\u{ord(sign):04x}" for sign in ",;"}
    notes = [f"{name}: {json.dumps(v).translate(escapes)}" for name, v in attributes.items()]
    write_csv(path, list(first), rows(), notes)


def read_table(path: PathLike) -> Labelled:
    """What `write_table` wrote. A `ValueError` says how the file differs from that."""
    attributes = {}
    with open(path, encoding="utf-8-sig") as file:
        while (line := file.readline()) and (note := _note(line)) is not None:
            name, _, value = note.partition(": ")
            try:
                attributes |= {name: json.loads(value)} if note else {}
            except ValueError:
                raise ValueError(f"the line '{line.strip()[:60]}' was added or changed") from None
        if "format" not in attributes:
            raise ValueError("it does not start with the lines that say how it was made")
        lines = (row for row in file if row.strip(", \t\n"))
        groups = json.loads(attributes.pop("groups", "{}"))
        table = _read_columns(line, lines, _dated_axes(attributes), groups)
    for name in table.keys() & attributes.pop("float32_columns", "").split("|"):
        table[name] = table[name].astype(np.float32)
    axes = tuple(attributes.pop("axes", "time").split())
    if missing := [axis for axis in axes if axis not in table]:
        raise ValueError(f"it has no column '{missing[0]}'")
    shape = list(map(int, attributes.pop("shape", "").split()))
    shape = shape or [len(np.unique(table[axis])) for axis in axes]  # Older files have none.
    if (rows := len(table[axes[0]])) != math.prod(shape):
        raise ValueError(f"it has {rows:,} rows, where {math.prod(shape):,} were written")
    labels = _grid_labels(table, axes, shape)
    if labels is None:  # Someone sorted the rows.
        order = np.lexsort([table[axis] for axis in reversed(axes)])
        table = {name: column[order] for name, column in table.items()}
        labels = _grid_labels(table, axes, shape)
    if labels is None:
        raise ValueError(f"its rows are not one for each {' and '.join(axes)}")
    labels |= {axis: np.array(own)[labels[axis].astype(int)] for axis, own in groups.items()}
    variables, fewer = {}, json.loads(attributes.pop("repeated_columns", "{}"))
    for name in (name for name in table if name not in axes):
        own = tuple(fewer.get(name, axes))
        along = tuple(slice(None) if axis in own else 0 for axis in axes)
        variables[name] = (own, table[name].reshape(shape)[along])
    return Labelled(variables, labels, attributes)


def _read_columns(
    header: str, rows: Iterator[str], dates: Collection[str], groups: Mapping[str, list[str]]
) -> dict[str, np.ndarray]:
    """All but the `dates`, which a spreadsheet may have rewritten in any form.

    A label of the `groups` is read as its place among them.
    """
    cells = csv.reader(itertools.chain([header], rows), skipinitialspace=True)
    names = [name.strip() for name in next(cells, [])]
    names = [name[1:] if inert(name[1:]) == name else name for name in names]
    if len(names) < 2:
        raise ValueError("no line of column names, separated by commas, follows its notes")
    if not (first := next(rows, "")):
        raise ValueError("it has no rows")
    readers = {name: lambda _: 0 for name in dates}
    readers |= {axis: _label_reader(labels) for axis, labels in groups.items()}
    # NumPy reads every float back exactly, and refuses an empty cell or a short row.
    try:
        numbers = np.loadtxt(
            itertools.chain([first], rows),
            delimiter=",",
            quotechar='"',
            comments=None,
            ndmin=2,
            converters={k: readers[name] for k, name in enumerate(names) if name in readers},
        )
    except ValueError as error:
        cause = str(error).partition("; use")[0].rstrip(".")
        cause = re.sub(r"to float64 at row (\d+)", lambda m: f"at row {int(m[1]) + 1}", cause)
        raise ValueError(f"it was cut or changed: {cause}") from None
    if not len(names) == len(set(names)) == numbers.shape[1] or "" in names:
        raise ValueError("its columns do not each have a name of their own")
    columns = {}
    for name, cell, column in zip(names, next(csv.reader([first])), numbers.T, strict=True):
        is_count = cell.strip('" \n').isdigit() and np.array_equal(
            column, column.round().clip(0, 2**53)
        )
        columns[name] = column.astype(int if is_count else float)
    return {name: column for name, column in columns.items() if name not in dates}


def _label_reader(labels: list[str]) -> Callable[[str], int]:
    """A spreadsheet may drop the apostrophe that kept a label from being a formula."""
    places = {form(label): k for form in (str, _label_cell) for k, label in enumerate(labels)}

    def read(cell: str) -> int:
        if cell.strip() not in places:
            raise ValueError(cell)
        return places[cell.strip()]

    return read


def _label_cell(label: str) -> str:
    """On one line, and never the cell of another label that starts with an apostrophe."""
    text = printable(label).replace("\n", "\\n")
    return f"'{text}" if text.startswith("'") else str(inert(text))


def _note(line: str) -> str | None:
    """What a line above the header says, also as a spreadsheet saves it; None for the header."""
    line = line.strip().rstrip(",")
    if line.startswith('"#'):
        line = line.strip()[1:-1].replace('""', '"')
    return line[1:].strip() if line[:1] in ("#", "") else None


def _grid_labels(
    table: dict[str, np.ndarray], axes: tuple[str, ...], shape: list[int]
) -> dict[str, np.ndarray] | None:
    """The labels of each axis, if the rows run through them in order. Times may repeat."""
    labels = {}
    for index, axis in enumerate(axes):
        grid = np.moveaxis(table[axis].reshape(shape), index, 0).reshape(shape[index], -1)
        labels[axis] = grid[:, 0].copy()
        is_regular = np.isfinite(grid).all() and (grid == grid[:, :1]).all()
        if not is_regular or (np.diff(labels[axis]) < 0).any():
            return None
    return labels
