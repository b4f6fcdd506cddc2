"""ISO and MMWR weeks, and calendar months. Each is placed in time at its last day."""

import calendar
import re
from collections.abc import Collection, Sequence
from datetime import date
from typing import Literal

from epiweeks import Week

from jaxepi.io.cases.cells.dates import full_year, month_number
from jaxepi.io.cases.cells.wording import CellError, fold, words

WeekSystem = Literal["iso", "mmwr"]

_YEAR = r"(?P<year>(?:18|19|20)\d\d)"
_PART = r"(?P<part>\d\d?)"
_WEEK = r"(?:w|wk|week|kw|cw|ew|se?|sem|semaine|semana|woche)"
_SPELLED = (
    re.compile(rf"{_YEAR}\W*{_WEEK}\W*{_PART}"),
    re.compile(rf"{_WEEK}\W*{_PART}\W+{_YEAR}"),
    re.compile(rf"{_YEAR}年第?{_PART}[週周]"),
)
_BARE = (
    re.compile(rf"{_YEAR}[-/ ]{_PART}"),
    re.compile(rf"{_YEAR}\.?(?P<part>\d\d)(?:\.0)?"),
    re.compile(rf"{_PART}[-/.]{_YEAR}"),
)
_MMWR_WORDS = re.compile(
    r"\b(mmwr\w*|cdc|fluview|ilinet|ilitotal|weighted ili|region type|epi ?week"
    r"|semana epi\w*|epidemiological week)\b|^se$"
)
_ISO_WORDS = re.compile(r"\b(iso ?(week|year)\w*|kw|\w*woche|semaine|settimana|ecdc)\b")
_DESCRIPTIONS = {"iso": "ISO weeks (Monday to Sunday)", "mmwr": "MMWR weeks (Sunday to Saturday)"}


def _match(patterns: Sequence[re.Pattern[str]], cell: str) -> tuple[int, int] | None:
    text = fold(cell)
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return (int(match["year"]), int(match["part"])) if match else None


def spelled_week(cell: str) -> tuple[int, int] | None:
    """Year and week of a label that says it is a week, such as `2020-W05` or `KW 5/2020`."""
    return _match(_SPELLED, cell)


def year_and_part(cell: str) -> tuple[int, int] | None:
    """The two numbers of `202005` or `2020-05`, where the second is a week or a month."""
    return _match(_BARE, cell)


def spelled_month(cell: str) -> tuple[int, int] | None:
    """Year and month of a label that says it is a month, such as `Mar 2020` or `2020M03`."""
    text = fold(cell)
    if match := re.fullmatch(rf"{_YEAR}-?[m年]{_PART}月?", text):
        return int(match["year"]), int(match["part"])
    match = re.fullmatch(rf"(?P<name>[a-z]+)\W*{_YEAR}", text)
    match = match or re.fullmatch(rf"{_YEAR}\W*(?P<name>[a-z]+)", text)
    month = month_number(match["name"]) if match else None
    return (int(match["year"]), month) if match and month else None


def short_month(cell: str) -> tuple[int, int] | None:
    """Year and month of `Mar-20`, unless that means the 20th of March."""
    match = re.fullmatch(r"([a-z]+)\W+(\d\d)", fold(cell))
    month = month_number(match[1]) if match else None
    return (full_year(match[2]), month) if match and month else None


def month_end(year: int, month: int) -> date | None:
    """The last day of a month, or None if there is no such month."""
    return date(year, month, calendar.monthrange(year, month)[1]) if 1 <= month <= 12 else None


def week_end(year: int, week: int, system: WeekSystem) -> date | None:
    """The last day of a week, or None if the year has no such week."""
    try:
        return Week(year, week, "cdc" if system == "mmwr" else "iso").enddate()
    except ValueError:
        return None


def week_at(day: date, system: WeekSystem) -> tuple[int, int]:
    """The year and week in which a day lies."""
    return Week.fromdate(day, "cdc" if system == "mmwr" else "iso").weektuple()


def week_label(year: int, week: int) -> str:
    """`2020-W05`."""
    return f"{year}-W{week:02}"


def describe(system: WeekSystem, reason: str) -> str:
    """The note that says how weeks were placed."""
    return f"Weeks are {_DESCRIPTIONS[system]}, {reason}. Each is dated by its last day."


def choose_system(
    weeks: dict[str, tuple[int, int]],
    *,
    unused: Collection[str],
    heading: str,
    context: str,
    one_column: bool,
) -> tuple[WeekSystem, str]:
    """The system of the weeks in `weeks` (by cell), and a note on how it was settled.

    The two systems put a week 53 in different years, which is proof. Failing that, the words in
    the column's `heading` count, then those in the `context` of the title and other headings.
    A week 53 that is `unused`, with no count, may be padding, so it comes after the words.
    """
    padding = [pair for cell, pair in weeks.items() if cell in unused and pair[1] == 53]
    weeks = {cell: pair for cell, pair in weeks.items() if pair not in padding}
    for year, week in weeks.values():
        systems: list[WeekSystem] = [s for s in ("iso", "mmwr") if week_end(year, week, s)]
        if len(systems) == 1:
            return systems[0], describe(systems[0], f"because {year} has a week 53")
    for text in (words(heading), words(context)):
        mmwr, iso = _MMWR_WORDS.search(text), _ISO_WORDS.search(text)
        if (match := mmwr or iso) and not (mmwr and iso):
            system = "mmwr" if mmwr else "iso"
            return system, describe(system, f"because the file says '{match[0]}' (see --weeks)")
    systems = [s for s in ("iso", "mmwr") if all(week_end(*pair, s) for pair in padding)]
    if len(systems) == 1:
        return systems[0], describe(systems[0], f"because {padding[0][0]} has a week 53")
    present = set(weeks.values())
    for year, week in sorted(present):
        if week == 52 and (year + 1, 1) in present:
            systems = [s for s in ("iso", "mmwr") if not week_end(year, 53, s)]
            if len(systems) == 1:
                return systems[0], describe(systems[0], f"because {year} has no week 53")
    for cell, (year, week) in weeks.items():
        iso_end, mmwr_end = week_end(year, week, "iso"), week_end(year, week, "mmwr")
        if not one_column and iso_end and mmwr_end and abs((iso_end - mmwr_end).days) > 1:
            raise CellError(
                cell,
                f"ends on {iso_end} as an ISO week and on {mmwr_end} as an MMWR week, and the "
                "file does not say which it is. Give --weeks iso or --weeks mmwr.",
            )
    return "iso", describe("iso", "by assumption (--weeks mmwr is the alternative)")
