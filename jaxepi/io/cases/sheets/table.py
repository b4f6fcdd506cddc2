"""A table of named columns of text, and the numbers in its columns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from jaxepi.errors import InputError, suggest
from jaxepi.io.cases.cells.numbers import (
    Decimal,
    choose_decimal,
    has_mark,
    is_missing,
    parse_number,
)
from jaxepi.io.cases.cells.wording import CellError, counted, fold, quoted
from jaxepi.io.cases.sheets.grid import Row

_SAMPLE_CELLS = 100_000


@dataclass(frozen=True)
class Table:
    """The data rows of a file, in the file's order and all as wide as the header.

    Attributes:
        name: The file, for messages.
        header: The column names. A column without one is called `column 3`, by its position.
        rows: The cells, trimmed.
        lines: The number of each row in the file, counted from 1.
        notes: What was skipped or assumed so far.
        title: The text above the header.
        separator: The character between cells; empty for a workbook.
        date_columns: The columns headed by dates, if time runs across the table.
        all_rows: The rows before any selection, which still show the file's conventions.
    """

    name: str
    header: Row
    rows: Sequence[Row]
    lines: Sequence[int]
    notes: tuple[str, ...] = ()
    title: str = ""
    separator: str = ""
    date_columns: tuple[int, ...] = ()
    all_rows: Sequence[Row] = ()

    def matches(self, name: str) -> list[int]:
        """The columns called `name`: exactly if any, else but for case, accents and spacing."""
        exact = [index for index, heading in enumerate(self.header) if heading == name]
        return exact or [i for i, heading in enumerate(self.header) if fold(heading) == fold(name)]

    def index(self, name: str) -> int:
        """The position of the one column called `name`."""
        columns = self.matches(name)
        if len(columns) > 1:
            positions = " and ".join(str(index + 1) for index in columns)
            raise self.error(f"columns {positions} are each called '{name}'. Rename one.")
        if not columns:
            names = [h for i, h in enumerate(self.header) if i not in self.date_columns]
            decoding = [note for note in self.notes if "--encoding" in note]
            raise self.error(" ".join([f"no column '{name}'.", suggest(name, names), *decoding]))
        return columns[0]

    def cells(self, column: int) -> list[str]:
        """The text of one column."""
        return [row[column] for row in self.rows]

    def distinct(self, *columns: int) -> int:
        """How many different rows there are, judged by these columns alone."""
        return len({tuple(row[i] for i in columns) for row in self.rows})

    def take(self, positions: Sequence[int]) -> Self:
        """The table with only these rows."""
        rows, lines = [self.rows[i] for i in positions], [self.lines[i] for i in positions]
        return replace(self, rows=rows, lines=lines)

    def noting(self, *notes: str | None) -> Self:
        """The table with further notes."""
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error that names the file, and the row if one is given."""
        return InputError(f"{self.name}{'' if line is None else f', row {line}'}: {message}")

    def locate(self, error: CellError, cells: Sequence[str], heading: str) -> InputError:
        """A cell's error, placed at the first row where `cells` has that cell."""
        line = self.lines[cells.index(error.cell)]
        return InputError(f"{self.name}, row {line}, column '{heading}': {error}")

    def numbers(
        self, column: int, *, decimal: Decimal | None = None, missing: Iterable[str] = ()
    ) -> tuple[NDArray[np.float64], list[str]]:
        """The numbers of a column, NaN where missing, and notes on how they were read."""
        heading, cells = self.header[column], self.cells(column)
        extra = {fold(mark) for mark in missing}
        distinct = dict.fromkeys(cells)
        absent = {cell for cell in distinct if is_missing(cell) or fold(cell) in extra}
        if codes := {parse_number(mark, "point") for mark in extra} - {None}:
            absent |= {c for c in distinct if parse_number(c, decimal or "point") in codes}
        present = [cell for cell in distinct if cell not in absent]
        values = dict.fromkeys(absent, np.nan)
        notes = []
        try:
            if decimal is None:
                decimal, note = choose_decimal(present, self.separator, self._sample)
                notes += [note] if note else []
            for cell in present:
                if (value := parse_number(cell, decimal)) is None:
                    raise CellError(cell, _not_a_number(cell, decimal))
                values[cell] = value
        except CellError as error:
            raise self.locate(error, cells, heading) from None
        if marked := [cell for cell in present if has_mark(cell)]:
            notes.append(f"The sign after the number is ignored in {quoted(marked, 3)}.")
        if absent:
            count = counted(sum(cell in absent for cell in cells), "cell")
            marks = ", ".join(f"'{cell}'" if cell else "empty" for cell in sorted(absent))
            notes.append(f"{count} taken as missing, not as zero ({marks}).")
        array = np.array([values[cell] for cell in cells], dtype=np.float64)
        return array, [f"{heading}: {note}" for note in notes]

    def _sample(self) -> Iterator[str]:
        """Cells from rows spread over the whole file."""
        rows = self.all_rows or self.rows
        step = 1 + len(rows) * len(self.header) // _SAMPLE_CELLS
        return (cell for row in rows[::step] for cell in row)


def _not_a_number(cell: str, decimal: Decimal) -> str:
    if parse_number(cell, "comma" if decimal == "point" else "point") is not None:
        return f"is not a number with a decimal {decimal}. Check --decimal."
    return f"is not a number. Correct it, or give --missing '{cell[:60]}' to treat it as missing."
