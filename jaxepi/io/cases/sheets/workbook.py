"""The cells of an `.xlsx` workbook's sheets, as text."""

import io
import math
import posixpath
import re
import warnings
import zipfile
from datetime import datetime, time
from decimal import Decimal
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from jaxepi.errors import InputError, suggest
from jaxepi.io.cases.cells.numbers import NumberCell
from jaxepi.io.cases.cells.wording import clean, fold
from jaxepi.io.cases.sheets.archive import too_large
from jaxepi.io.text import printable

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# The rows that are not empty, by their numbers.
Sheet = dict[int, tuple[str, ...]]

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")


def read_sheets(data: bytes, name: str, sheet: str | None, limit: int) -> dict[str, Sheet]:
    """By title, `sheet` or each visible one. `limit` bounds the unpacked size in bytes."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise too_large(name, limit)
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            if sheet is not None:
                pages = [page for page in book.worksheets if fold(page.title) == fold(sheet)]
                if not pages:
                    hint = suggest(sheet, map(printable, book.sheetnames))
                    raise InputError(f"{name}: no sheet '{sheet}'. {hint}")
            members = _sheet_members(archive)
            return {
                printable(page.title): _rows(page, archive.read(members[page.title]))
                for page in pages
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through
        raise InputError(
            f"{name}: this is an archive, but not a readable .xlsx workbook. "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from error


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """The member of the archive that holds each sheet, by title."""

    def links(part: str) -> list[tuple[dict[str, str], str]]:
        folder, file = posixpath.split(part)
        listed = ElementTree.fromstring(archive.read(posixpath.join(folder, f"_rels/{file}.rels")))
        # A target is relative to the folder of its part, unless it starts with a slash.
        paths = (posixpath.join("/", folder, link.attrib["Target"]) for link in listed)
        return [(link.attrib, posixpath.normpath(next(paths))[1:]) for link in listed]

    book = next(path for link, path in links("") if link["Type"].endswith("/officeDocument"))
    members = {link["Id"]: path for link, path in links(book)}
    return {
        sheet.attrib["name"]: members.get(value, "")
        for sheet in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
        for key, value in sheet.attrib.items()
        if key.endswith("}id")
    }


def _rows(page: "ReadOnlyWorksheet", source: bytes) -> Sheet:
    from openpyxl.utils import range_boundaries

    page.reset_dimensions()
    rows = (tuple(map(cell_text, values)) for values in page.iter_rows(values_only=True))
    sheet = {line: row for line, row in enumerate(rows, 1) if any(row)}
    # A sheet that openpyxl streams does not tell which cells are merged.
    spans = (range_boundaries(span.decode()) for span in _MERGED.findall(source))
    _fill_merged(sheet, [tuple(edge or 0 for edge in span) for span in spans])
    return sheet


def _fill_merged(sheet: Sheet, ranges: list[tuple[int, ...]]) -> None:
    """Repeat a label in every row that it spans. A number is one only in the leading columns."""
    last, filled = max(sheet, default=0), set()
    for column, top, _, bottom in sorted(ranges):
        cell = sheet.get(top, ())[column - 1 : column]
        for line in range(top + 1, min(bottom, last) + 1) if any(cell) else ():
            leads = column == 1 or (line, column - 1) in filled
            if line in sheet and (leads or not isinstance(cell[0], NumberCell)):
                row = sheet[line] + ("",) * (column - len(sheet[line]))
                sheet[line] = row[: column - 1] + cell + row[column:]
                filled.add((line, column))


def cell_text(value: object) -> str:
    """A typed value as a cell. A number stays known as one, and midnight is dropped."""
    if value is None:
        return ""
    value = float(value) if isinstance(value, Decimal | float) else value
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return NumberCell(repr(value).removesuffix(".0"))
    if isinstance(value, datetime):
        return (value.date() if value.time() == time() else value).isoformat()
    return clean(" ".join(str(value).split()))
