"""The rows of a `[tables]` entry that names a file, which is read as case files are."""

import datetime
import itertools
import os
import re
import shlex
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.across import Dimension
from jaxepi.io.cases import Cases, read_cases
from jaxepi.io.cases.cells.wording import counted, listing
from jaxepi.model.parts.calendar import DAYS, Calendar
from jaxepi.model.parts.labels import labelled
from jaxepi.model.read_entry import as_table, is_number

_TEXTS = (
    *("column", "negatives", "combine", "time_column", "time_format", "date_order", "weeks"),
    *("dated_by", "decimal", "sheet", "encoding", "separator"),
)
_SWITCHES = ("cumulative", "count_rows")
_WINDOW = {"from": "start", "to": "end"}
_OF_TABLE = ("between", "outside", "period", "by")
_KEYS = ("file", *_TEXTS, *_SWITCHES, *_WINDOW, "where", "missing", *_OF_TABLE)
# Notes that only repeat what was asked for, or that a note of this module replaces.
_NEEDLESS = re.compile(
    r"^Selected \d|^The window keeps|^The counts are cumulative|^The times are months|^No row for"
    r"|Kept, so that the total|taken as missing, not as zero|is taken for counts"
    r"|^Some times have no row"
)
_FLAG = re.compile(
    r"--where (?P<pair>'[^']*=[^']*'|[^\s=]+=[^\s,]*?(?=[.,]?(?:\s|$)))"
    r"|(?<![\w'-])--(?P<key>[a-z]+(?:-[a-z]+)*)"
)


def read_time_table(
    entry: Mapping[str, object], calendar: Calendar | None, axes: Sequence[Dimension] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of a table. What was skipped or assumed is said in a warning."""
    options = _options(as_table(entry, "with a file", _KEYS))
    try:
        cases = read_cases(**options, by=axes)
    except InputError as error:
        raise InputError(as_keys(str(error))) from None
    name = entry.get("column", "the file") if axes else next(iter(cases.values))
    groups = itertools.product(*(axis.labels for axis in axes))
    named = (labelled(str(entry.get("column", "cases")), group) for group in groups)
    series = list(named if axes else cases.values)
    values = np.stack([np.where(cases.lumped[n], np.nan, cases.values[n]) for n in series], 1)
    notes = [as_keys(note) for note in cases.notes if not _NEEDLESS.search(note)]
    if "cumulative" in entry:
        notes = [note for note in notes if "If it is a running total" not in note]
    known = np.asarray(~np.isnan(values).any(axis=1))
    values = values.reshape(len(values), *(axis.size for axis in axes))
    if gaps := int(np.sum(~known)) + cases.absent:
        named = [cases.labels[row] for row in np.flatnonzero(~known)]
        which = f" ({listing(named, 3)})" if named else ""
        some = "a value for every group" if axes else "a value"
        notes.append(f"Skipped {counted(gaps, 'time')} without {some}{which}; none is taken as 0.")
    if known.sum() < 2:
        raise InputError(
            f"{cases.path}: a table needs two rows with a value, and '{name}' has {known.sum()}. "
            "Choose other rows, or give a number in [parameters]."
        )
    if not cases.dated:
        times, values = _numbered(cases, calendar, notes)[known], values[known]
    elif calendar is None:
        raise InputError(
            f"{cases.path} has dates, but the model has no calendar. Add [calendar] with start = "
            f"the date at t = 0, such as {cases.times[0]}."
        )
    else:
        times, values = _dated(cases, values[known], known, calendar, entry, notes)
    if notes:
        warnings.warn(f"{cases.path}: {' '.join(notes)}", AccuracyWarning, stacklevel=2)
    return times, values


def as_cells(key: str, value: object) -> list[str]:
    """One or more values of an entry's `key`, as a file would have them."""
    listed = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(cell, str | datetime.date) or is_number(cell) for cell in listed):
        raise InputError(f"{key} must be text in quotes or a number, not {value!r:.60}.")
    return list(map(str, listed))


def _options(entry: Mapping[str, object]) -> dict:
    """The arguments of `read_cases`."""
    if not isinstance(entry["file"], str | os.PathLike):
        raise InputError(f"file must be a name in quotes, not {entry['file']!r:.60}.")
    options: dict[str, object] = {"path": entry["file"]}
    for key, value in entry.items():
        if key in _TEXTS and not isinstance(value, str):
            raise InputError(f"{key} must be one text in quotes, not {value!r:.60}.")
        if key in _SWITCHES and not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, without quotes.")
        if key in (*_TEXTS, *_SWITCHES, *_WINDOW):
            options[_WINDOW.get(key, key)] = value
    where = as_table(entry.get("where"), "where")
    options["where"] = {name: as_cells(f"where {name}", value) for name, value in where.items()}
    return options | {"missing": as_cells("missing", entry.get("missing", ()))}


def as_keys(message: str) -> str:
    """The reader's advice, with the keys of a table in place of flags."""

    def key(flag: re.Match[str]) -> str:
        if flag["key"]:
            name = flag["key"].replace("-", "_")
            return f"`{name} = true`" if name in _SWITCHES else f"`{name}`"
        pair = shlex.split(flag["pair"])[0] if flag["pair"].startswith("'") else flag["pair"]
        return 'where = {{ "{}" = "{}" }}'.format(*pair.split("=", 1))

    return _FLAG.sub(key, message)


def _numbered(cases: Cases, calendar: Calendar | None, notes: list[str]) -> np.ndarray:
    """Numbers are the model's times, unless both they and the model have a unit."""
    if cases.unit and calendar and cases.unit != calendar.unit:
        scale = DAYS[cases.unit] / DAYS[calendar.unit]
        notes.append(f"The times are in {cases.unit}s, so {cases.unit} 1 is at t = {scale:g}.")
        return scale * cases.times
    if cases.unit in ("week", "month") and not calendar:
        notes.append(
            f"The numbers of the {cases.unit}s are taken as the model's times. If its rates are "
            f"not per {cases.unit}, give their unit in [calendar]."
        )
    return cases.times


def _periods(cases: Cases) -> tuple[np.ndarray, np.ndarray] | None:
    """The first day of each row's period, and the day after its last; None if there are none."""
    by_end = cases.dated_by == "end"
    day = np.timedelta64(1, "D")
    edges = cases.times + int(by_end) * day
    months = edges.astype("datetime64[M]")
    if (months == edges).all():
        length = np.timedelta64(1, "M") if cases.unit == "month" else np.diff(months).min()
        others = (months - length if by_end else months + length).astype("datetime64[D]")
    elif cases.step:
        others = edges + round(cases.step) * (-day if by_end else day)
    else:
        return None
    return (others, edges) if by_end else (edges, others)


def _dated(
    cases: Cases,
    values: np.ndarray,
    known: np.ndarray,
    calendar: Calendar,
    entry: Mapping[str, object],
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """A step holds over its row's period, and a curve passes through the middle of it."""

    def times_of(dates: np.ndarray) -> np.ndarray:
        return (dates[known] - np.datetime64(calendar.start)).astype(float) / DAYS[calendar.unit]

    periods = _periods(cases)
    is_step, outside = entry.get("between") == "step", entry.get("outside")
    if periods is None and cases.dated_by == "end":
        notes.append(
            "The dates end periods of no regular length, so each value is put on its date."
        )
    if periods is None or not (is_step or (cases.dated_by and cases.step != 1)):
        return times_of(cases.times), values
    opens, closes = map(times_of, periods)
    times = opens if is_step else (opens + closes) / 2
    if outside == "hold" or "period" in entry:
        return times, values
    # Rows at the outer edges let the first and last periods be used in full.
    if is_step:
        return np.append(times, closes[-1]), np.r_[values, values[[-(outside != "repeat")]]]
    ends = values[[0, -1]]
    first, last = [ends.mean(axis=0, keepdims=True)] * 2 if outside == "repeat" else ends[:, None]
    return np.r_[opens[0], times, closes[-1]], np.r_[first, values, last]
