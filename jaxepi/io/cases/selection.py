"""Choosing the rows and columns of a series, and saying what tells rival rows apart."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from jaxepi.errors import suggest
from jaxepi.io.cases.cells.classify import kind
from jaxepi.io.cases.cells.headings import suggests_time
from jaxepi.io.cases.cells.numbers import parse_number
from jaxepi.io.cases.cells.wording import counted, fold, quoted, row_ranges
from jaxepi.io.cases.sheets.grid import Row
from jaxepi.io.cases.sheets.table import Table

Where = Mapping[str, str | float | Sequence[str | float]]


def select_rows(table: Table, where: Where) -> Table:
    """The rows that have, in each named column, the given value or one of the given values."""
    before = len(table.rows)
    for name, wanted in where.items():
        column = table.index(name)
        cells = table.cells(column)
        distinct = dict.fromkeys(cells)
        accepted: set[str] = set()
        for value in [wanted] if isinstance(wanted, str | int | float) else wanted:
            if not (equal := _equal_cells(str(value).strip(), distinct)):
                among = " of those selected" if len(table.rows) < before else ""
                known = [cell for cell in distinct if cell]
                hint = suggest(str(value), known) if known else "The column is empty."
                raise table.error(f"no row{among} has '{value}' in column '{name}'. {hint}")
            accepted.update(equal)
        table = table.take([i for i, cell in enumerate(cells) if cell in accepted])
        bare = {fold(cell.rstrip(".,;:*")) for cell in accepted}
        if near := [c for c in distinct if c not in accepted and fold(c.rstrip(".,;:*")) in bare]:
            table = table.noting(f"Rows with {quoted(near, 3)} in '{name}' are left out.")
    return table.noting(
        f"Selected {len(table.rows)} of {counted(before, 'row')}." if where else None
    )


def _equal_cells(value: str, cells: Collection[str]) -> list[str]:
    if same_text := [cell for cell in cells if fold(cell) == fold(value)]:
        return same_text
    number = parse_number(value, "point")
    return [] if number is None else [c for c in cells if parse_number(c, "point") == number]


def only_series(table: Table, taken: Collection[int], advice: str = "") -> int:
    """The one column of numbers that is not `taken` by the time or the selection."""
    columns = [i for i in range(len(table.header)) if i not in taken and _is_numeric(table, i)]
    named = [i for i in columns if table.header[i] != f"column {i + 1}"] or columns
    if len(named) == 1:
        return named[0]
    if not named:
        raise table.error(
            f"there is no column of numbers beside the time. Name one with --column.{advice}"
        )
    names = quoted([table.header[i] for i in named], 30)
    raise table.error(f"several columns hold numbers: {names}. Choose one with --column.{advice}")


def _is_numeric(table: Table, column: int) -> bool:
    kinds = [kind(row[column]) for row in table.rows[:: 1 + len(table.rows) // 500]]
    return kinds.count("number") > kinds.count("text") + kinds.count("time")


def telling_apart(table: Table, rivals: Sequence[int], ignored: Collection[int]) -> str:
    """Advice on rows that compete for one time: the columns in which they differ."""
    rows = [table.rows[i] for i in rivals]
    differing = {
        column: values
        for column in range(len(table.header))
        if column not in ignored and len(values := list(dict.fromkeys(r[column] for r in rows))) > 1
    }
    labels = [c for c, values in differing.items() if any(kind(v) == "text" for v in values)]
    # A code such as a region's number recurs with few values, where a measurement does not.
    sample = table.rows[:20_000]
    labels = labels or [c for c in differing if 2 * len({r[c] for r in sample}) <= len(sample)]
    if not labels:
        lines = row_ranges(sorted(table.lines[i] for i in rivals))
        others = quoted([table.header[column] for column in differing])
        cause = f"They differ only in {others}" if differing else "No other column tells them apart"
        return f"{cause} ({lines}). Remove the extra rows, or give --combine sum or --combine last."
    labels.sort(key=lambda c: (-len(differing[c]), not _is_name(differing[c])))
    name, values = table.header[labels[0]], differing[labels[0]]
    also = f" (also {quoted([table.header[c] for c in labels[1:]], 3)})" if labels[1:] else ""
    example = shlex.quote(f"{name}={'' if '' in values else values[0]}")
    return (
        f"Column '{name}' tells them apart{also}, with {quoted(values)}. "
        f"Choose one, as in --where {example}, or add them up with --combine sum."
    )


def _is_name(values: Sequence[str]) -> bool:
    return any(value != value.upper() for value in values)


def transpose(table: Table, names: Sequence[str], *, several: bool) -> tuple[Table, list[Table]]:
    """A table whose dates are columns, turned so that they are rows.

    Each of `names` picks the rows that it labels. A single name that labels none just names the
    selected rows. With `several`, a series may consist of more than one row. They
    follow each other in the result, and are also returned as they were, for each series.
    """
    labels = [i for i in range(len(table.header)) if i not in table.date_columns]
    series: list[list[int]] = []
    for name in names:
        members = [i for i, row in enumerate(table.rows) if _is_labelled(row, labels, name)]
        if not members:
            selected = len(table.rows) == 1 or len(table.rows) < len(table.all_rows)
            known = dict.fromkeys(r[c] for r in table.rows for c in labels if kind(r[c]) == "text")
            if name and (len(names) > 1 or not selected):
                raise table.error(
                    f"the dates are columns, and no row is labelled '{name}'. "
                    f"{suggest(name, known)} Rows can also be chosen with --where COLUMN=VALUE."
                )
            members = list(range(len(table.rows)))
        if len(members) > 1 and not several:
            raise table.error(
                f"the dates are columns, and {len(members)} rows could be meant. "
                + telling_apart(table, members, table.date_columns)
            )
        series.append(members)

    rows, lines = [], []
    for layer in range(max(map(len, series))):
        sources = [members[layer] if layer < len(members) else None for members in series]
        line = next(table.lines[i] for i in sources if i is not None)
        for column in table.date_columns:
            cells = ("0" if i is None else table.rows[i][column] for i in sources)
            rows.append((table.header[column], *cells))
            lines.append(line)
    heading = table.header[0] if labels == [0] and suggests_time(table.header[0]) else "date"
    header = (heading, *(name or "value" for name in names))
    turned = replace(table, header=header, rows=rows, lines=lines, date_columns=())
    return turned.noting("The dates are columns."), [table.take(members) for members in series]


def _is_labelled(row: Row, labels: Sequence[int], name: str) -> bool:
    return bool(name) and any(fold(row[column]) == fold(name) for column in labels)
