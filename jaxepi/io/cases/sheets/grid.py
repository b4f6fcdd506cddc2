"""The cells of a delimited text file or of a workbook's sheets, as trimmed text."""

import csv
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.classify import is_value
from jaxepi.io.cases.cells.wording import clean
from jaxepi.io.cases.sheets.archive import ZIP, unpack
from jaxepi.io.cases.sheets.parquet import read_parquet
from jaxepi.io.cases.sheets.workbook import read_sheets
from jaxepi.io.text import decode, read_bytes

SIZE_LIMIT = 150 * 10**6
"""The largest file that is read, in bytes. It bounds the unpacked size too."""

Row = tuple[str, ...]
_SAMPLE_LINES = 300


@dataclass(frozen=True)
class CellGrid:
    """The rows that are not empty, each with its number in the file, counted from 1."""

    name: str
    rows: list[Row]
    lines: list[int]
    separator: str = ""
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)


def read_grids(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> list[CellGrid]:
    """One grid for a text file; for a workbook, one for `sheet` or for each visible sheet."""
    name = str(path)
    data, notes = unpack(read_bytes(path, limit=SIZE_LIMIT), name, SIZE_LIMIT)
    if data.startswith(ZIP):
        sheets = read_sheets(data, name, sheet, SIZE_LIMIT)
        return [
            CellGrid(name, [*rows.values()], [*rows], sheet=title, notes=notes)
            for title, rows in sheets.items()
        ]
    if sheet is not None:
        raise InputError(f"{name}: only an .xlsx workbook has sheets. Leave out --sheet.")
    if re.match(rb"PAR1[\0-\x1f]", data):
        rows = {
            line: row
            for line, row in enumerate(read_parquet(data, name, SIZE_LIMIT), 1)
            if any(row)
        }
        return [CellGrid(name, [*rows.values()], [*rows], notes=notes)]
    decoded = decode(data, name=name, encoding=encoding, form="CSV")
    del data
    grid = _delimited(decoded.text, name, separator)
    grid.notes.extend(notes)
    if decoded.inferred:
        grid.notes.append(
            f"The text is not valid UTF-8; it is read as {decoded.encoding} (see --encoding)."
        )
    return [grid]


def _delimited(text: str, name: str, separator: str | None) -> CellGrid:
    if re.match(r'\s*(<[!?]|<html|<table|\{\s*"|\[\s*[\[{])', text, re.IGNORECASE):
        raise InputError(
            f"{name}: this is HTML, XML or JSON, not a table. Save it as CSV or .xlsx."
        )
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"--separator takes one character, 'tab' or 'space', not '{separator}'.")
    separator = separator or _find_separator(text)
    grid = CellGrid(name, [], [], separator)
    try:
        for line, row in _split(text, separator):
            grid.lines.append(line)
            grid.rows.append(row)
    except csv.Error as error:
        line = error.args[0]
        raise InputError(
            f"{name}, row {line}: a quotation mark is opened and not closed. Close or remove it."
        ) from None
    return grid


def _split(text: str, separator: str) -> Iterator[tuple[int, Row]]:
    """The rows and their first lines. An open quote raises `csv.Error` with its line."""
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # A comment may hold a lone quotation mark.
    lines = (line.replace('"', "") if line.startswith("#") else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line or (cells and cells[-1].endswith("\n")):
                if any(_swallows_rows(cell, separator) for cell in cells):
                    raise csv.Error
                cells = [" ".join(cell.split()) for cell in cells]
            # Large files repeat most cells, so sharing them saves most of the memory.
            row = tuple(map(sys.intern, map(str.strip, cells)))
            if "'" in (joined := "".join(row)) or not joined.isprintable():
                row = tuple(map(sys.intern, map(clean, row)))
            if joined:
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(line) from None


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether a quoted cell of several lines has rows of data in it."""
    rows = (line.split(separator) for line in cell.split("\n")[1:])
    return any(sum(is_value(part.strip()) for part in row) >= 2 for row in rows)


def _find_separator(text: str) -> str:
    """The separator that sets most rows' numbers and dates apart.

    Commas and spaces also occur inside numbers and dates, so the others take precedence.
    """
    sample = text[:2_000_000].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    scores: dict[str, int] = {}
    for separator in "\t;|, ":
        rows = (_split_line(line, separator) for line in sample if separator in line)
        scores[separator] = sum(
            len(row) > 1 and any(map(is_value, row[:40])) and not row[0].endswith((",", ";"))
            for row in rows
        )
    best = max(scores.values())
    return next((s for s, score in scores.items() if score > best / 2), ",")


def _split_line(line: str, separator: str) -> Row:
    try:
        return next((row for _, row in _split(line, separator)), ())
    except csv.Error:
        return ()
