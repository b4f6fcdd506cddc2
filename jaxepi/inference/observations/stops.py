"""From the data's times to the model's: where it starts, and the period that each count covers."""

import dataclasses
import math

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inference.observations.rows import DataRows, has_value, label
from jaxepi.inference.observations.series import Moment, Observed, Series
from jaxepi.model.parts.calendar import DAYS

MAX_FORECAST_TIMES = 10_000


@dataclasses.dataclass(frozen=True)
class ModelTimeline:
    """The times at which a simulation stops: those of the rows, and where a period opens.

    Attributes:
        rows: The data.
        origin: The initial time as the data would write it: a date or a number.
        scale: The model's units of time in one of the data's, which is a day for dates.
        start: The model's time at the initial state.
        stops: The model's time at each stop.
        index: For each row, its stop.
        opens: For each stop and series, whether its count restarts at the stop before.
        notes: What was assumed.
    """

    rows: DataRows
    origin: Moment
    scale: float
    start: float
    stops: np.ndarray
    index: np.ndarray
    opens: np.ndarray
    notes: tuple[str, ...]

    @property
    def times(self) -> np.ndarray:
        """The model's time at each row."""
        return self.stops[self.index]

    def place(self, stop: int) -> str:
        """The first row at or after a stop."""
        return self.rows.place(min(int(np.searchsorted(self.index, stop)), len(self.index) - 1))


def _previous(rows: DataRows) -> np.ndarray | None:
    """For each row, the time one reporting period earlier; None if the times are uneven."""
    if rows.dated and rows.unit == "month":
        return rows.times.astype("datetime64[M]").astype("datetime64[D]") - np.timedelta64(1, "D")
    if rows.step is None:
        return None
    return rows.times - (np.timedelta64(round(rows.step), "D") if rows.dated else rows.step)


def _opening(rows: DataRows) -> Moment:
    """One period before the first row."""
    previous, times = _previous(rows), rows.times
    gap = times[1] - times[0] if len(times) > 1 else 1
    return times[0] - gap if previous is None else previous[0]


def _origin(observed: Observed, rows: DataRows, scale: float) -> tuple[Moment, list[str]]:
    start, times = observed.start, rows.times
    if rows.start is not None:
        return rows.start, []
    if observed.lead is not None:
        if isinstance(opening := _opening(rows), np.datetime64):
            return opening - np.timedelta64(round(observed.lead / scale), "D"), []
        # Beside a calendar, a start that is a number is a time of the model.
        return (opening - observed.lead / scale) * (scale if observed.calendar else 1), []
    if calendar := observed.calendar:
        first = np.datetime64(calendar.start, "D")
        if start is None or start == (first if isinstance(start, np.datetime64) else 0):
            return first, []
        return start, [
            f"The initial state is put at {label(start)} by [observe] start, while other commands "
            f"put it at the start of the calendar, {first}."
        ]
    if start is None:
        start = _opening(rows)
        return start, [
            f"The initial state is put at {label(start)}, one period before the first row. "
            "[observe] start sets it."
        ]
    if isinstance(start, np.datetime64) and not rows.dated:
        return 0.0, [f"The times are numbers, and are counted from the start, {start}."]
    if rows.dated and not isinstance(start, np.datetime64):
        raise InputError(
            f"[observe] start is the number {start:g}, but the data have dates. Give the date of "
            f"the initial state, such as start = {times[0] - np.timedelta64(1, 'D')}."
        )
    return start, []


def timeline(observed: Observed, rows: DataRows) -> ModelTimeline:
    unit = "day" if rows.dated else rows.unit or observed.unit
    scale = DAYS[unit] / DAYS[observed.unit]
    origin, notes = _origin(observed, rows, scale)
    if not rows.dated and unit != observed.unit:
        table = "[calendar]" if observed.calendar else "[observe]"
        notes.append(
            f"The times are in {unit}s and the model's rates are per {observed.unit}. If they are "
            f'per {unit}, set {table} unit = "{unit}".'
        )
    zero = np.datetime64(observed.calendar.start, "D") if observed.calendar else origin

    def model_time(times: np.ndarray) -> np.ndarray:
        return scale * ((times - zero).astype(float) if rows.dated else times)

    times = model_time(rows.times)
    if observed.calendar and isinstance(origin, np.datetime64):
        start = observed.calendar.time_of(origin)
    else:
        start = float(origin if observed.calendar else model_time(np.asarray(origin)))
    slack = 1e-5 * np.diff(times).min(initial=max(times[-1] - start, 1e-9))
    previous = _previous(rows)
    openings, key = (
        [],
        "[calendar]" if observed.calendar and observed.start is None else "[observe]",
    )
    for series, values in zip(observed.series, rows.values, strict=True):
        used = has_value(values)
        opening = times
        if series.period is not None:
            opening = times - series.period
        elif series.flows and previous is not None:
            opening = model_time(previous)
        elif series.flows:
            opening = np.concatenate([[start], times[:-1]])
            notes.append(
                f"{series.column}: The times are uneven, so each count covers the time since the "
                "row before. [observe] period sets a fixed length."
            )
        _check_periods(series, rows, origin, key, used, opening - start, times - start, slack)
        # Without a period of its own, a missing count has one too, for its fitted value.
        opened = used if series.period is not None else used | (opening >= start - slack)
        openings.append(opening[opened] if series.flows else np.empty(0))

    # Openings that fall on a row, to rounding, need no stop of their own.
    stops = np.maximum(times, start)
    for opening in openings:
        known = np.concatenate([[start], stops])
        apart = np.abs(known[_nearest(known, opening)] - opening) > slack
        stops = np.sort(np.concatenate([stops, opening[apart]]))
    if any(series.delay for series in observed.series):
        stops = _without_long_gaps(start, stops)
    before = np.concatenate([[start], stops[:-1]])
    opens = np.zeros((len(stops), len(openings)), bool)
    for column, opening in enumerate(openings):
        opens[_nearest(before, opening), column] = True
    # Empty rows before the start each keep a stop of their own, of no length.
    early = times <= start
    index = np.where(early, np.arange(len(times)), np.searchsorted(stops, times))
    return ModelTimeline(rows, origin, scale, start, stops, index, opens, (*rows.notes, *notes))


def _without_long_gaps(start: float, stops: np.ndarray) -> np.ndarray:
    """A delay cuts each interval into as many bins, so none may be far longer than the usual."""
    lengths = np.diff(stops, prepend=start)
    usual = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    added = [
        stop - usual * np.arange(1, math.ceil(length / usual - 1e-6))
        for stop, length in zip(stops, lengths, strict=True)
        if length > 1.2 * usual
    ]
    return np.sort(np.concatenate([stops, *added]))


def _nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.searchsorted(0.5 * (known[1:] + known[:-1]), wanted)


def _check_periods(
    series: Series,
    rows: DataRows,
    origin: Moment,
    key: str,
    used: np.ndarray,
    opening: np.ndarray,
    closing: np.ndarray,
    slack: float,
) -> None:
    """Times here count from the start, which the table `key` sets."""
    early = used & ((opening < -slack) | (bool(series.flows) & (closing <= slack)))
    if early.any():
        what = "counts a period that begins" if series.flows else "is seen"
        raise InputError(
            f"{rows.place(int(early.argmax()))}: '{series.column}' {what} before the initial "
            f"state, at {label(origin)}. Move {key} start earlier, or drop the first rows "
            "with --from."
        )
    kept = np.flatnonzero(used)
    if (overlaps := opening[kept[1:]] < closing[kept[:-1]] - slack).any():
        raise InputError(
            f"{rows.place(int(kept[1:][overlaps.argmax()]))}: with a period of {series.period:g}, "
            f"'{series.column}' counts people that the value before it counted too. Shorten "
            "[observe] period, or keep one value for each period."
        )


def later_times(
    observed: Observed, line: ModelTimeline, until: float | None, count: int | None = None
) -> np.ndarray:
    """The times that continue the rows, as the data would write them: `count`, or up to `until`."""
    rows, last = line.rows, line.times[-1]
    gaps = np.diff(np.concatenate([[line.start], line.times])) / line.scale
    step = rows.step or float(np.median(gaps)) or 1.0
    periods = [series.period / line.scale for series in observed.series if series.period]
    step = max([step, *periods])
    step = max(round(step), 1) if rows.dated else step
    if until is None:
        quarter = math.ceil((last - line.start) / line.scale / step / 4)
        count = count or int(min(max(quarter, 3), 60))
    elif not until > last:
        raise InputError(
            f"until is {until:g}, but the data end at t = {last:g}. Give a later time."
        )
    else:
        count = math.ceil((until - last) / line.scale / step - 1e-6)
    if count > MAX_FORECAST_TIMES:
        what = "that" if until is None else f"until = {until:g}"
        raise InputError(f"{what} is {count:,} periods ahead; the limit is {MAX_FORECAST_TIMES:,}.")
    ahead = np.arange(1, count + 1)
    if rows.dated and rows.unit == "month":
        months = rows.times[-1].astype("datetime64[M]") + (ahead + 1) * np.timedelta64(1, "M")
        return months.astype("datetime64[D]") - np.timedelta64(1, "D")
    return rows.times[-1] + step * ahead * (np.timedelta64(1, "D") if rows.dated else 1)
