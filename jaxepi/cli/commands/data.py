"""`jaxepi data`: show how a file of case counts is read."""

import argparse
import contextlib
import math
from typing import TYPE_CHECKING

from jaxepi.cli.common import Report, listed
from jaxepi.cli.reader_flags import add_reader_arguments, read_from_arguments
from jaxepi.errors import InputError
from jaxepi.io.text import printable

if TYPE_CHECKING:
    from jaxepi.io.cases import Cases

_PREVIEW_ROWS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `jaxepi data`."""
    parser.add_argument(
        "file", metavar="FILE", help="a CSV, .xlsx or Parquet file, or a .gz or .zip of one"
    )
    parser.add_argument(
        "--column",
        action="append",
        metavar="NAME",
        help="the series to read; repeat for several; optional if there is only one",
    )
    parser.add_argument(
        "--by",
        action="append",
        metavar="COLUMN",
        help="read a series for each label in this column; may be repeated",
    )
    add_reader_arguments(parser)


def _read(args: argparse.Namespace) -> "Cases":
    """A heading may hold a comma, so a name is taken for a list only if that alone works."""
    try:
        return read_from_arguments(args, args.file, args.column, args.by)
    except InputError:
        if (names := (listed(args.column), listed(args.by))) != (args.column, args.by):
            with contextlib.suppress(InputError):
                return read_from_arguments(args, args.file, *names)
        raise


def execute(args: argparse.Namespace) -> Report:
    """Read the file, and return its summary as a JSON object and as text."""
    cases = _read(args)
    lines = [_headline(cases)]
    for name, column in cases.totals().items():
        negative = f", {column['negative']} negative" if column["negative"] else ""
        lines.append(f"{name}: total {column['total']:.12g}, {column['missing']} missing{negative}")
    lines += ["", *_preview(cases)]
    if cases.notes:
        lines += ["", *(f"- {note}" for note in cases.notes)]
    return cases.summary(), "\n".join(lines)


def _headline(cases: "Cases") -> str:
    first, last = (
        f"{label} (ending {time})" if cases.dated and label != str(time) else label
        for time, label in ((cases.times[end], cases.labels[end]) for end in (0, -1))
    )
    step = cases.step if cases.dated else None
    pace = {1.0: ", daily", 7.0: ", weekly"}.get(step, f", every {step:g} days") if step else ""
    rows = f"{len(cases.times)} row{'' if len(cases.times) == 1 else 's'}"
    return f"{cases.path}: {rows} from {first} to {last}{pace}"


def _preview(cases: "Cases") -> list[str]:
    """The first and last few rows as they were read, in aligned columns."""
    rows = [["row", cases.time_column, *map(printable, cases.values)]]
    count = len(cases.times)
    for index in range(count):
        if min(index, count - 1 - index) < _PREVIEW_ROWS:
            numbers = (series[index] for series in cases.values.values())
            cells = ["missing" if math.isnan(number) else f"{number:.12g}" for number in numbers]
            rows.append([str(cases.source_rows[index] or "-"), cases.labels[index], *cells])
        elif index == _PREVIEW_ROWS:
            rows.append(["..."] * len(rows[0]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
