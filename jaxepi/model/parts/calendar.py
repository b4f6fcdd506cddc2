"""The `[calendar]` table, and dates wherever a time may stand."""

import dataclasses
import datetime
import re
from collections.abc import Mapping

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.model.read_entry import as_table

# The days in each unit of time.
DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
DATE = re.compile(r"(?<![\w.])[0-9]{4}-[0-9]{2}-[0-9]{2}(?![\w.])")
_YEAR, _PART = "(?:1[5-9]|2[01])[0-9]{2}", "[0-9]{1,2}"
# Other spellings, which a formula would take for a difference or a quotient.
_MISSPELT = re.compile(
    rf"(?<![\w.])(?:{_YEAR}([-/]){_PART}\1{_PART}|{_PART}([-/.]){_PART}\2{_YEAR})(?![\w.])"
)

Date = datetime.date | np.datetime64


def read_unit(value: object, place: str) -> str:
    unit = str(value).lower().removesuffix("s")
    if unit not in DAYS:
        raise InputError(f"{place}: '{value}' is not a unit. {suggest(unit, DAYS)}")
    return unit


def is_date(value: object) -> bool:
    return isinstance(value, Date) or (
        isinstance(value, str) and bool(DATE.fullmatch(value.strip()))
    )


def _instant(value: object) -> np.datetime64:
    if isinstance(value, datetime.datetime):
        value = value.replace(tzinfo=None)
    try:
        instant = np.datetime64(value.strip() if isinstance(value, str) else value, "s")  # pyright: ignore[reportCallIssue, reportArgumentType]
    except ValueError:
        instant = np.datetime64("NaT")
    if np.isnat(instant):
        raise InputError(f"{value} is not a date. Write it as year-month-day: 2020-03-23.")
    return instant


@dataclasses.dataclass(frozen=True)
class Calendar:
    """What dates the model's times are.

    Attributes:
        start: The date at t = 0.
        unit: The model's unit of time: "hour", "day", "week", "month" or "year".
        dated: The parameters that are dates.

    Example:
        >>> model = jaxepi.Model(initial={"I": 1}, flows={}, calendar={"start": "2020-02-23"})
        >>> calendar = model.calendar
        >>> calendar.time_of("2020-03-01"), str(calendar.date_of(7))
        (7.0, '2020-03-01')
    """

    start: datetime.date
    unit: str = "day"
    dated: frozenset[str] = frozenset()

    def time_of(self, date: object) -> float:
        """The time at which a date begins."""
        seconds = (_instant(date) - np.datetime64(self.start, "s")) / np.timedelta64(1, "s")
        return float(seconds) / 86400 / DAYS[self.unit]

    def instants(self, times: object) -> np.ndarray:
        """Times as `datetime64`, to the minute."""
        minutes = np.round(np.asarray(times, float) * DAYS[self.unit] * 1440)
        return np.datetime64(self.start, "m") + minutes.astype("timedelta64[m]")

    def dates(self, times: object) -> np.ndarray:
        """Times as `datetime64`: in days if each is the start of one, and otherwise in minutes."""
        instants = self.instants(times)
        days = instants.astype("datetime64[D]")
        return days if (days == instants).all() else instants

    def date_of(self, time: float) -> datetime.date:
        """The date on which a time falls."""
        return self.instants(time).astype("datetime64[D]").item()

    def as_entry(self, time: float) -> datetime.date | float:
        """The date, if it begins at exactly this time."""
        if not abs(time) * DAYS[self.unit] < 500 * 365:
            return time
        return date if self.time_of(date := self.date_of(time)) == time else time

    def describe(self, time: float) -> str:
        """The date on which a time falls, and the time too unless the date begins at it."""
        if not abs(time) * DAYS[self.unit] < 500 * 365:
            return f"{time:.6g}"
        date = self.date_of(time)
        return (
            f"{date}" if self.instants(time) == np.datetime64(date) else f"{date} (t = {time:.6g})"
        )

    def to_table(self) -> dict[str, object]:
        return {"start": self.start, "unit": self.unit}


def read_calendar(table: object) -> Calendar | None:
    if table is None:
        return None
    table = as_table(table, "[calendar]", ("start", "unit"), ["start"])
    if not is_date(table["start"]):
        raise InputError(
            f"[calendar] start must be a date such as 2020-02-23, not {table['start']!r:.60}."
        )
    start = _instant(table["start"])
    if start != start.astype("datetime64[D]"):
        raise InputError("[calendar] start must be a date, without a time of day.")
    unit = read_unit(table.get("unit", "day"), "[calendar] unit")
    return Calendar(start.astype("datetime64[D]").item(), unit)


def without_dates(value: object, calendar: Calendar | None) -> object:
    """`value` with each date as its time: alone, in lists and tables, or inside a formula."""

    def time_of(date: object) -> float:
        if calendar is None:
            raise InputError(
                f"{date} is a date, but the model has no calendar. Add [calendar] with "
                "start = the date at t = 0, or give the time as a number."
            )
        return calendar.time_of(date)

    if is_date(value):
        return time_of(value)
    if isinstance(value, str):
        text = DATE.sub(lambda match: f"({time_of(match[0])!r})", value)
        if calendar and (odd := _MISSPELT.search(text)):
            raise InputError(
                f"{odd[0]} looks like a date. Write it as year-month-day, such as 2020-03-09; or "
                "if it is arithmetic, put spaces round its signs."
            )
        return text
    if isinstance(value, Mapping):
        return {key: without_dates(entry, calendar) for key, entry in value.items()}
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    if isinstance(value, list | tuple) or (kind in "MOU" and np.ndim(value)):  # pyright: ignore[reportArgumentType]
        return [without_dates(entry, calendar) for entry in value]  # pyright: ignore[reportGeneralTypeIssues]
    return value
