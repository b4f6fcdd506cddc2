"""From a path to its table, which in a workbook means choosing the sheet."""

import os
from collections.abc import Sequence
from dataclasses import replace

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.wording import quoted
from jaxepi.io.cases.sheets.find_table import find_table
from jaxepi.io.cases.sheets.grid import read_grids
from jaxepi.io.cases.sheets.table import Table


def read_table(
    path: str | os.PathLike[str],
    *,
    wanted: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> Table:
    """The header and data rows of a delimited text file or an `.xlsx` workbook.

    Args:
        path: The file.
        wanted: Column names that will be asked for. They help to find the header and the sheet.
        sheet: The sheet of a workbook, needed if several could be meant.
        encoding: The encoding of a text file, detected if left out.
        separator: The character between cells, detected if left out.

    Returns:
        The header, and the rows of data as text, without titles, footers and comments.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("cases.csv").write_text("# An outbreak\\nday,cases\\n1,4\\n2,9")
        >>> table = read_table("cases.csv")
        >>> table.header, table.cells(1)
        (('day', 'cases'), ['4', '9'])
    """
    grids = read_grids(path, sheet=sheet, encoding=encoding, separator=separator)
    if len(grids) == 1:
        return find_table(grids[0], wanted)
    tables: dict[str, Table] = {}
    for grid in grids:
        try:
            tables[grid.sheet or ""] = find_table(grid, wanted)
        except InputError:
            continue  # a cover sheet, or notes
    fitting = [
        title
        for title, table in tables.items()
        if len(table.header) > 1 and (table.date_columns or all(map(table.matches, wanted)))
    ] or list(tables)
    if not fitting:
        raise InputError(f"{path}: no sheet holds a table with dates or numbers.")
    if len(fitting) > 1:
        raise InputError(
            f"{path}: several sheets hold a table: {quoted(fitting, 20)}. Choose one with --sheet."
        )
    table = replace(tables[fitting[0]], name=f"{path}, sheet '{fitting[0]}'")
    return table.noting(f"Read sheet '{fitting[0]}', of {len(grids)} (see --sheet).")
