"""`jaxepi data`: show how a file of case counts is read."""

import argparse
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxepi.cli.common import Report
from jaxepi.errors import InputError
from jaxepi.io.text import printable

if TYPE_CHECKING:
    from jaxepi.io.cases import Cases
    from jaxepi.io.cases.by_group import By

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


def add_reader_arguments(parser: argparse.ArgumentParser, *, counts: bool = True) -> None:
    """The options of every command that reads a table. Without `counts`, those for any series."""
    add = parser.add_argument_group("choosing the data").add_argument
    add(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep the rows with this value; may be repeated",
    )
    add("--from", dest="window_start", metavar="TIME", help="the first date, week or time to keep")
    add("--to", dest="window_end", metavar="TIME", help="the last date, week or time to keep")
    if counts:
        add(
            "--cumulative", action="store_true", help="the file has running totals: difference them"
        )
        add(
            "--count-rows", action="store_true", help="the file has a row for each case: count them"
        )
        add(
            "--negatives",
            choices=["keep", "zero", "missing", "backfill", "error"],
            default="keep",
            help="what to do with negative corrections; backfill takes them off the counts before "
            "(default: %(default)s)",
        )
        add("--combine", choices=["sum", "last"], help="what to do with several rows for one time")
    else:
        parser.set_defaults(
            cumulative=False, count_rows=False, dated_by=None, negatives="keep", combine=None
        )
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further mark for a missing value, such as '<5'; may be repeated",
    )

    add = parser.add_argument_group("for a file that is ambiguous").add_argument
    add("--time-column", metavar="NAME", help="the column of times, or several as in YEAR,WEEK")
    add(
        "--time-format",
        choices=["date", "week", "month", "number", "excel", "unix"],
        help="how the times are written",
    )
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 03/04/20")
    add("--weeks", choices=["iso", "mmwr"], type=str.lower, help="the system of week numbers")
    if counts:
        add("--dated-by", choices=["start", "end"], help="which day of its period a date names")
    add("--decimal", choices=["point", "comma"], type=_decimal_name, help="the decimal mark")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="the encoding of the text, such as cp1250")
    add("--separator", metavar="CHARACTER", help="what separates cells: a character, tab or space")


def read_from_arguments(
    args: argparse.Namespace,
    path: str,
    columns: str | Sequence[str] | None,
    by: "By | None" = None,
    *,
    sort: bool = True,
) -> "Cases":
    """Read `columns` of a file with the options that `add_reader_arguments` declared."""
    from jaxepi.io.cases import read_cases

    where: dict[str, list[str]] = {}
    for condition in args.where:
        name, equals, value = condition.partition("=")
        if not equals or not name.strip():
            raise InputError(
                f"--where '{condition}' is not of the form COLUMN=VALUE, as in --where state=Ohio."
            )
        where.setdefault(name.strip(), []).append(value)
    return read_cases(
        path,
        columns,
        where=where,
        by=by,
        cumulative=args.cumulative,
        count_rows=args.count_rows,
        start=args.window_start,
        end=args.window_end,
        negatives=args.negatives,
        combine=args.combine,
        missing=args.missing,
        sort=sort,
        time_column=args.time_column,
        time_format=args.time_format,
        date_order=args.date_order,
        weeks=args.weeks,
        dated_by=args.dated_by,
        decimal=args.decimal,
        sheet=args.sheet,
        encoding=args.encoding,
        separator=args.separator,
    )


def execute(args: argparse.Namespace) -> Report:
    """Read the file, and return its summary as a JSON object and as text."""
    cases = read_from_arguments(args, args.file, args.column, args.by)
    lines = [_headline(cases)]
    for name, column in cases.totals().items():
        negative = f", {column['negative']} negative" if column["negative"] else ""
        lines.append(f"{name}: total {column['total']:.12g}, {column['missing']} missing{negative}")
    lines += ["", *_preview(cases)]
    if cases.notes:
        lines += ["", *(f"- {note}" for note in cases.notes)]
    return cases.summary(), "\n".join(lines)


def _decimal_name(text: str) -> str:
    return {".": "point", ",": "comma"}.get(text, text)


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
