"""The forms that data may come in, brought to one, and the checks on their values."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi import export
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError, suggest
from jaxepi.inference.observations.families import COUNTS
from jaxepi.inference.observations.group_columns import (
    headings_of,
    long_values,
    stacked,
    wide_values,
)
from jaxepi.inference.observations.series import Moment, Observed, Series
from jaxepi.model.parts.calendar import DAYS
from jaxepi.numerics.regular_spacing import regular_step

if TYPE_CHECKING:
    from pandas import DataFrame


Numbers: TypeAlias = ArrayLike | Sequence[float]


class CaseCounts(Protocol):
    """What a fit needs of the `Cases` that `read_cases` returns."""

    @property
    def path(self) -> str: ...
    @property
    def times(self) -> np.ndarray: ...
    @property
    def values(self) -> Mapping[str, np.ndarray]: ...
    @property
    def lumped(self) -> Mapping[str, np.ndarray]: ...
    @property
    def unit(self) -> str | None: ...
    @property
    def step(self) -> float | None: ...
    @property
    def dated_by(self) -> str | None: ...
    @property
    def count_rows(self) -> bool: ...
    def place(self, index: int) -> str: ...


Data: TypeAlias = "CaseCounts | Observations | Mapping[str, Numbers | Sequence[str]] | DataFrame"
Column = TypeVar("Column")

_TIME_KEYS = ("time", "times", "date", "dates", "t", "day", "week")


class Observations(eqx.Module, export.Tabulated):
    """Synthetic data, with the truth behind them. `data["cases"]` is one series.

    Attributes:
        values: Each series under its column's name. One `by` group has those axes last.
        states: The true value of each compartment at each time.
        regime: The true regime at each time.
        start: The time of the initial state.
    """

    values: dict[str, Float[Array, "..."]]
    states: dict[str, Float[Array, "..."]]
    regime: Int[Array, "*batch times"]
    start: float = eqx.field(static=True)
    # Static, since the times decide which intervals are simulated.
    _times: tuple[float, ...] = eqx.field(static=True)

    @property
    def times(self) -> np.ndarray:
        return np.array(self._times)

    def __getitem__(self, column: str) -> Float[Array, "..."]:
        return _column(self.values, column)

    def __repr__(self) -> str:
        return f"Observations({len(self._times)} times, of {', '.join(self.values)})"


@dataclasses.dataclass(frozen=True)
class DataRows:
    """Data on ascending times, which are dates or numbers.

    `unit` is that of the numbers, if it is not the model's, or `month` for calendar months. `step`
    is the reporting period, in days for dates. `start` is set only by synthetic data. Each series
    has `values` of shape (rows, *groups), or (rows,) if they hold for every group.
    """

    times: np.ndarray
    values: list[AnyArray]
    unit: str | None
    step: float | None
    place: Callable[[int], str]
    start: float | None = None
    notes: tuple[str, ...] = ()
    # The dates as they were given, if `times` has moved them to the ends of their periods.
    given: np.ndarray | None = None

    @property
    def dated(self) -> bool:
        return self.times.dtype.kind == "M"

    @property
    def written(self) -> np.ndarray:
        return self.times if self.given is None else self.given

    def first(self, count: int) -> "DataRows":
        """So many rows. A period that was read off the times is read off theirs alone."""
        times, is_read_off = self.times[:count], self.step == regular_step(self.times)
        step = regular_step(times) if is_read_off and count > 1 else self.step
        return dataclasses.replace(
            self,
            times=times,
            values=[own[:count] for own in self.values],
            step=None if self.unit == "month" and self.dated else step,
            given=self.written[:count],
        )

    def columns(self, series: Sequence[Series]) -> Float[AnyArray, "rows columns"]:
        xp, count = np if is_concrete(self.values) else jnp, len(self.times)
        pairs = zip(series, self.values, strict=True)
        parts = [xp.broadcast_to(own.reshape(count, -1), (count, s.size)) for s, own in pairs]
        return xp.concatenate(parts, axis=1)


def has_value(values: AnyArray) -> np.ndarray:
    """For each row, whether any group has one. Traced values may all be there."""
    if not is_concrete(values):
        return np.ones(len(values), bool)
    return np.asarray(~np.isnan(values).reshape(len(values), -1).all(axis=1))


def _column(values: Mapping[str, Column], name: str) -> Column:
    if name not in values:
        hint = suggest(name, map(str, values))
        raise InputError(f"[observe] column: the data have no '{name}'. {hint}")
    return values[name]


def as_rows(data: "Data | DataRows", observed: Observed) -> DataRows:
    """From `Observations`, the result of `read_cases`, or a mapping or data frame of columns."""
    if isinstance(data, DataRows):
        return data
    series = observed.series
    counted = getattr(data, "count_rows", None) is True or isinstance(data, Observations)
    if observed.count_rows and not counted:
        raise InputError(
            "[observe] count_rows is set, but the rows of these data were not counted. Read them "
            "with read_cases(..., count_rows=True), or remove the key if they are counts already."
        )
    if hasattr(data, "lumped"):
        rows = _from_cases(cast(CaseCounts, data), series)
    elif isinstance(data, Observations):
        rows = from_columns(data.times, [data[entry.column] for entry in series])
        rows = dataclasses.replace(rows, start=data.start)
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        table, columns = cast(Mapping[str, Numbers], data), [entry.column for entry in series]
        keys = [key for key in table if str(key).lower() in _TIME_KEYS and key not in columns]
        if len(keys) != 1:
            raise InputError("the data need one column of times, called 'time' or 'date'.")
        rows = _from_table(table, keys[0], series)
        if not rows.dated and (unit := str(keys[0]).lower()) in ("day", "week"):
            rows = dataclasses.replace(rows, unit=unit)
    else:
        raise InputError(
            "data must come from jaxepi.read_cases or jaxepi.observe, or be columns as in "
            f'{{"time": [1, 2], "cases": [3, 8]}}, not {data!r:.60}.'
        )
    if rows.dated and rows.unit is None and any(entry.flows for entry in series):
        dated_by = cast(CaseCounts, data).dated_by if hasattr(data, "lumped") else None
        rows = _at_period_ends(rows, observed, dated_by)
    for entry, values in zip(series, rows.values, strict=True):
        if values.shape != (*rows.times.shape, *entry.shape):
            groups = "".join(f", and {axis.size} groups by {axis.name}" for axis in entry.axes)
            raise InputError(
                f"'{entry.column}' has the shape {values.shape}, but there are "
                f"{len(rows.times)} times{groups}."
            )
        if is_concrete(values):
            _check_values(entry, np.asarray(values).reshape(len(values), -1), rows.place)
    return rows


def _from_table(table: Mapping, key: str, series: Sequence[Series]) -> DataRows:
    """It is long if it has a column that is named after an axis of a series."""
    is_long = any(name in table for entry in series for name in entry.by)
    try:
        if not is_long or not is_concrete(table[key]):
            values = [wide_values(table, s) if s.axes else _column(table, s.column) for s in series]
            return from_columns(table[key], values)
        if total := next((entry for entry in series if not entry.axes), None):
            raise InputError(
                f"the data have a row for each group, but '{total.column}' is not `by` group. Give "
                "a column for each group, and one row for each time."
            )
        times, rows = np.unique(_as_times(np.asarray(table[key])), return_inverse=True)
        return from_columns(times, [long_values(table, s, rows, len(times)) for s in series])
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"the data must be numbers, at numbers or dates ({error}).") from None


def _from_cases(cases: CaseCounts, series: Sequence[Series]) -> DataRows:
    values, notes = [], []
    for entry in series:
        # Counted rows have no heading, so a single series takes them under any name.
        name = "cases" if cases.count_rows and len(series) == 1 else entry.column
        if entry.axes:
            names = headings_of(list(cases.values), dataclasses.replace(entry, column=name))
            column = np.asarray(stacked([cases.values[own] for own in names], entry))
            lumped = np.asarray(stacked([cases.lumped[own] for own in names], entry), bool)
        else:
            column, lumped = _column(cases.values, name), cases.lumped[name]
        if cases.count_rows and len(column) > 3 and column[0].any() and (column == column[0]).all():
            raise InputError(
                f"{cases.path}: every time has the same number of rows, so this is a table of "
                "counts, not a list of cases. Leave out --count-rows and [observe] count_rows."
            )
        values.append(np.where(lumped, np.nan, column))
        if lumped.any():
            notes.append(
                f"{entry.column}: {lumped.sum()} increase(s) that may cover more than one period "
                "are treated as missing."
            )
    return DataRows(cases.times, values, cases.unit, cases.step, cases.place, notes=tuple(notes))


def from_columns(times: Numbers, values: Sequence[Numbers]) -> DataRows:
    if not is_concrete(times):
        raise InputError("the times of the data cannot be traced. Close over them instead.")
    try:
        times = _as_times(np.asarray(times))
        arrays = [np.asarray(v, float) if is_concrete(v) else cast(Array, v) for v in values]
    except (TypeError, ValueError) as error:
        raise InputError(f"the data must be numbers, at numbers or dates ({error}).") from None
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise InputError("the times of the data must be a list of numbers or dates, none missing.")

    def place(row: int) -> str:
        return f"row {row} of the data ({label(times[row])})"

    if (stalls := np.flatnonzero(times[1:] <= times[:-1])).size:
        raise InputError(f"{place(stalls[0] + 1)}: the times must increase. Sort the rows.")
    return DataRows(times, arrays, None, regular_step(times), place)


def _as_times(given: np.ndarray) -> np.ndarray:
    if given.dtype.kind in "fiu" or all(isinstance(time, int | float) for time in given.flat):
        # By way of its shortest text, a float32 such as 0.1 stays on its regular grid.
        return given.astype(str).astype(float)
    # The date is the local one, which NumPy would move to UTC.
    days = [re.sub(r"[T ]\d\d.*", "", str(time)) for time in given.flat]
    return np.array(days, "datetime64[D]").reshape(given.shape)


def _at_period_ends(rows: DataRows, observed: Observed, dated_by: str | None) -> DataRows:
    """Counts are dated by the last day of their period, so move dates that name the first."""
    periods = {entry.period for entry in observed.series if entry.flows}
    period = next(iter(periods)) if len(periods) == 1 else None
    days = rows.step if period is None else period * DAYS[observed.unit]
    months = rows.times.astype("datetime64[M]")
    monthly = (
        len(months) > 1 and (months == rows.times).all() and (period is None or (days or 0) >= 28)
    )
    plain_counts = all(entry.flows and entry.period is None for entry in observed.series)
    if dated_by == "end" or (days is not None and days <= 1):
        return rows

    if dated_by is None and not (monthly and plain_counts):
        if days is None and not monthly:
            return rows
        note = (
            f"Each date is taken as the last day of its {'week' if days == 7 else 'period'}. If it "
            "is the first, give --dated-by start, or dated_by to read_cases."
        )
        return dataclasses.replace(rows, notes=(*rows.notes, note))
    if monthly:
        span = (
            int(np.diff(months).min().astype(int))
            if period is None
            else round((days or 0) / DAYS["month"])
        )
        ends = (months + np.timedelta64(span, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
        changes = {"unit": "month" if span == 1 else None, "step": None}
    elif days is not None:
        ends, changes = rows.times + np.timedelta64(math.ceil(days - 1e-9) - 1, "D"), {}
    else:
        note = (
            "The dates seem to open their periods, but show no regular length, so each is taken as "
            "a last day. Give the length as [observe] period."
        )
        return dataclasses.replace(rows, notes=(*rows.notes, note))
    note = (
        f"Each date opens its period, so the first count runs from {rows.times[0]} to {ends[0]}. "
        "If it closes one, give --dated-by end."
    )
    if not all(entry.flows for entry in observed.series):
        note += " The series that are not counts are placed on the last day too."
    return dataclasses.replace(
        rows, times=ends, notes=(*rows.notes, note), given=rows.times, **changes
    )


def label(time: Moment) -> str:
    return str(time) if isinstance(time, np.datetime64) else f"time {time:.10g}"


def _check_values(series: Series, values: np.ndarray, place: Callable[[int], str]) -> None:
    def refuse(wrong: np.ndarray, reason: str) -> None:
        if wrong.any():
            row, column = map(int, np.argwhere(wrong)[0])
            name = series.columns[column]
            raise InputError(f"{place(row)}: '{name}' is {values[row, column]:.15g}{reason}")

    refuse(np.isinf(values), ". Leave a missing value empty, or write NaN.")
    if series.family in COUNTS:
        refuse(
            values < 0,
            f", but a {series.family} count cannot be negative. Give --negatives zero, missing or "
            'backfill to handle such corrections, or use family = "normal".',
        )
        refuse(
            np.abs(values - np.round(values)) > 1e-9,
            f", but a {series.family} count is a whole number. For rates, averages or estimates "
            'use family = "lognormal" or "normal" with a scale, or round the values.',
        )
    if series.family == "lognormal":
        refuse(
            values <= 0,
            ', but a lognormal value is positive. Use family = "negative_binomial" or "normal", '
            "or treat it as missing (--missing 0, --negatives missing).",
        )
