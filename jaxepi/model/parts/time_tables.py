"""The `[tables]`: names that vary with time. Their values are parameters of the same name."""

import dataclasses
import warnings
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi import export
from jaxepi.errors import AccuracyWarning, InputError, suggest
from jaxepi.expr.graph import Expr, apply
from jaxepi.expr.lookup import Column, Knots
from jaxepi.model.parts.calendar import Calendar, without_dates
from jaxepi.model.parts.group_values import need_groups
from jaxepi.model.parts.groups import By, Groups
from jaxepi.model.read_entry import as_number, as_table

MAX_ROWS = 10**6
_CHOICES = {"between": ("linear", "step", "cubic"), "outside": ("error", "hold", "zero", "repeat")}
_OWN_KEYS = (*_CHOICES, "period", "by")
_PARTS = {"step": (), "linear": ("secant",), "cubic": ("slope", "square", "cube")}


@dataclasses.dataclass(frozen=True)
class TimeTable:
    name: str
    knots: Knots
    between: str
    outside: str
    # Of a table that repeats, if it is not the time from the first row to the last.
    period: float | None = None
    # The axes of the groups that each row has.
    by: By = ()

    @property
    def ends(self) -> tuple[float, float]:
        return self.knots.times[0], self.knots.times[-1]

    def at(self, time: Expr) -> Expr:
        """The formula of its value at a time. Beyond its rows, "error" holds as "hold" does."""
        first, last = self.ends
        if self.outside == "repeat":
            time = first + apply("mod", time - first, self.period or last - first)
        piece = apply("lookup", time, value=self.knots)
        start, *coefficients = (
            apply("lookup", piece, value=Column(self.name, self.knots, part))
            for part in ("start", "value", *_PARTS[self.between])
        )
        value = coefficients.pop()
        for coefficient in reversed(coefficients):
            value = coefficient + (time - start) * value
        if self.outside == "zero":
            return apply("where", apply("ge", time, first) * apply("le", time, last), value, 0)
        return value

    def coefficients(self, values: Array) -> dict[str, Array]:
        """Those of every piece, so that a time loop need only look them up."""
        if self.by:
            return {}
        pieces = jnp.arange(-1, len(values), dtype=values.dtype)
        columns = (Column(self.name, self.knots, part) for part in _PARTS[self.between])
        return {column.key: column({self.name: values}, pieces, jnp) for column in columns}

    def to_table(self, values: object) -> dict[str, object]:
        table: dict[str, object] = {"times": list(self.knots.times), "values": values}
        table |= {"between": self.between, "outside": self.outside}
        table |= {"by": list(self.by)} if self.by else {}
        return table | ({"period": self.period} if self.period else {})


def read_time_table(
    name: str, entry: object, calendar: Calendar | None, groups: Groups | None = None
) -> tuple[TimeTable, object]:
    """The table and its values, from rows that are written out or from a file."""
    if not isinstance(entry, Mapping):
        raise InputError(
            'give { times = [...], values = [...] }, or { file = "...", column = "..." }.'
        )
    for key, choices in _CHOICES.items():
        if (choice := entry.get(key, choices[0])) not in choices:
            raise InputError(f"{key} cannot be '{choice}'. {suggest(str(choice), choices)}")
    by = need_groups(groups).read_by(entry["by"], matrix=True) if "by" in entry else ()
    if "file" in entry:
        axes = need_groups(groups).dimensions(by) if by else ()
        times, values = export.read_time_table(entry, calendar, axes)
    else:
        as_table(entry, "its rows", ("times", "values", "file", *_OWN_KEYS), ("times", "values"))
        times, values = without_dates(entry["times"], calendar), entry["values"]
    period = as_number(entry["period"], "period", positive=True) if "period" in entry else None
    between, outside = (entry.get(key, choices[0]) for key, choices in _CHOICES.items())
    table = TimeTable(name, Knots(_checked_times(times)), between, outside, period, by)
    first, last = table.ends
    if period and (outside != "repeat" or period < last - first):
        raise InputError(
            f'period goes with outside = "repeat", and is at least the {last - first:g} from the '
            "first row to the last."
        )
    listed = isinstance(values, list | tuple | np.ndarray)
    if (
        between == "step"
        and outside == "repeat"
        and not period
        and listed
        and np.any(np.not_equal(values[0], values[-1]))
    ):
        warnings.warn(
            f"[tables] {name} starts again at its last row, so the last value is never used. Give "
            "`period`, or end with a row that repeats the first value.",
            AccuracyWarning,
            stacklevel=5,
        )
    return table, values


def _checked_times(given: object) -> tuple[float, ...]:
    try:
        times = np.asarray(given if not isinstance(given, range) else list(given), float)
    except (TypeError, ValueError):
        raise InputError(
            "times must be a list of numbers or dates, and cannot be formulas."
        ) from None
    if times.ndim != 1 or not 2 <= len(times) <= MAX_ROWS or not np.isfinite(times).all():
        raise InputError(f"times must be a list of 2 to {MAX_ROWS:,} finite numbers or dates.")
    if (backwards := np.diff(times) <= 0).any():
        row = int(backwards.argmax()) + 1
        raise InputError(
            f"times must increase, but times[{row}] = {times[row]:g} follows {times[row - 1]:g}."
        )
    return tuple(times.tolist())
