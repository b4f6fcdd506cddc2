"""The flags of every command that reads a table, and the reading that they ask for."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxepi.cli.common import assignments
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.io.cases import Cases
    from jaxepi.io.cases.by_group import By


def _decimal_name(text: str) -> str:
    return {".": "point", ",": "comma"}.get(text, text)


def add_reader_arguments(
    parser: argparse.ArgumentParser, *, counts: bool = True, window: bool = True
) -> None:
    """The options of every command that reads a table. Without `counts`, those for any series."""
    add = parser.add_argument_group("choosing the data").add_argument
    add(
        "--where",
        action="extend",
        type=assignments,
        default=[],
        metavar="COLUMN=VALUE",
        help="keep the rows with this value; may be repeated",
    )
    if window:
        add("--from", dest="window_start", metavar="TIME", help="the first date or time to keep")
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
