"""The `[observe]` table: which series are seen, and how each follows from the state."""

import dataclasses
import datetime
import functools
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.backend.types import Numeric
from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Dimension
from jaxepi.expr.algebra import factor
from jaxepi.expr.graph import ONE, Expr
from jaxepi.inference.observations.families import SPREADS, Prediction
from jaxepi.inference.observations.formulas import COUNT, FormulaReader, count_axes
from jaxepi.model.features import Feature, features
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import total_over
from jaxepi.model.parts.calendar import Calendar, read_unit
from jaxepi.model.parts.labels import labelled
from jaxepi.model.read_entry import as_number, as_table
from jaxepi.solve.drivers.time_jumps import blur_at
from jaxepi.solve.state import State
from jaxepi.solve.stepper import Stepper

ObserveTables = Mapping[str, object] | Sequence[Mapping[str, object]]
# A time as the data write it.
Moment = np.datetime64 | float

# In one series. A forecast keeps some thousand numbers for each of them and each row.
MAX_GROUPS = 512

_KEYS = (
    "column",
    "mean",
    "count",
    "family",
    "dispersion",
    "scale",
    "size",
    "floor",
    "by",
    "period",
    "start",
    "unit",
    "count_rows",
    "delay",
    "lead",
    "target",
)
_SPELLINGS = {re.sub("_", "", name): name for name in SPREADS} | {
    "negbin": "negative_binomial",
    "gaussian": "normal",
}
_EXAMPLE = 'column = "cases", count = "S -> I" (or mean = "I"), family = "poisson"'


class Delay(NamedTuple):
    """The gamma law of the time from a flow to its report."""

    mean: Expr
    sd: Expr


@dataclasses.dataclass(frozen=True)
class Series:
    """One observed series. In `mean`, `count` is the people who passed along `flows`.

    With `axes` it has a value for each group, and so several columns.
    """

    column: str
    family: str
    mean: Expr
    spread: Expr
    flows: tuple[int, ...]
    period: float | None
    axes: tuple[Dimension, ...] = ()
    # It is added to the density of each value.
    floor: float = 0.0
    delay: Delay | None = None
    # Its name in a forecast hub's file.
    target: str = dataclasses.field(default="", compare=False)

    @property
    def by(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """The name of each group's values, the last axis running fastest."""
        groups = itertools.product(*(axis.labels for axis in self.axes))
        return tuple(labelled(self.column, labels) for labels in groups)


class Observed(NamedTuple):
    """A checked `[observe]` table."""

    series: tuple[Series, ...]
    start: Moment | None
    unit: str
    count_rows: bool = False
    calendar: Calendar | None = None
    # How long before the first row's period the initial state is, in place of `start`.
    lead: float | None = None


def read_observe(model: Model, observe: ObserveTables) -> Observed:
    if not observe:
        raise InputError(f"[observe] is missing. It says what the data are, as in: {_EXAMPLE}.")
    entries = list(observe) if isinstance(observe, list | tuple) else [observe]
    places = [f"[[observe]] number {k + 1}" for k in range(len(entries))]
    places = places if len(entries) > 1 else ["[observe]"]
    tables = [as_table(entry, place, _KEYS) for entry, place in zip(entries, places, strict=True)]
    series = tuple(_series(model, *pair) for pair in zip(tables, places, strict=True))
    columns = [entry.column for entry in series]
    if repeated := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"[[observe]]: two series read the column '{repeated[0]}'. Name another.")
    shared = {}
    for key, read in (("start", _start), ("unit", _unit), ("lead", _lead)):
        given = {read(table[key]) for table in tables if key in table}
        if len(given) > 1:
            raise InputError(f"[[observe]]: the series differ in '{key}'. Give it once.")
        shared[key] = given.pop() if given else None
    if shared["start"] is not None and shared["lead"] is not None:
        raise InputError("[observe]: start and lead both place the initial state. Give one.")
    count_rows = [table.get("count_rows", False) for table in tables]
    if not all(isinstance(value, bool) for value in count_rows):
        raise InputError("[observe] count_rows must be true or false, without quotes.")
    if any(count_rows) and len(series) > 1:
        raise InputError("[[observe]]: counting rows gives one series. Keep one table.")
    calendar = model.calendar
    unit = shared["unit"] or (calendar.unit if calendar else "day")
    if calendar and unit != calendar.unit:
        raise InputError(
            f'[observe] unit is "{unit}", but [calendar] unit is "{calendar.unit}". Both are the '
            "unit of the model's rates, so give it in [calendar] alone."
        )
    return Observed(series, shared["start"], unit, any(count_rows), calendar, shared["lead"])


def _start(value: object) -> Moment:
    if isinstance(value, datetime.date | np.datetime64 | str):
        if re.match(r"\d{4}-\d\d-\d\d", text := str(value)):
            try:
                return np.datetime64(text[:10], "D")
            except ValueError:
                pass
        raise InputError(
            f"[observe] start: '{value}' is not a date such as 2020-02-23, or a number."
        )
    return as_number(value, "[observe] start")


def _lead(value: object) -> float:
    if (lead := as_number(value, "[observe] lead")) < 0:
        raise InputError(f"[observe] lead is a time before the first row, 0 or more, not {lead:g}.")
    return lead


def _delay(reader: FormulaReader) -> Delay | None:
    if "delay" not in reader.table:
        return None
    place = f"{reader.place} delay"
    if not reader.flows:
        raise InputError(
            f'{place}: only a count is delayed. Name the flow, as in count = "S -> I", or add a '
            "compartment for those who are on their way."
        )
    given = reader.table["delay"]
    if not isinstance(given, Mapping) or len(as_table(given, place, Delay._fields)) < 2:
        raise InputError(f"{place}: give a mean and an sd, as in delay = {{ mean = 5, sd = 2 }}.")
    return Delay(*(reader.fixed(given[key], f"{place} {key}") for key in Delay._fields))


def _unit(value: object) -> str:
    return read_unit(value, "[observe] unit")


def _family(table: Mapping[str, object], place: str) -> str:
    if "family" not in table:
        raise InputError(f"{place}: 'family' is missing. Choose from: {', '.join(SPREADS)}.")
    given = str(table["family"])
    family = _SPELLINGS.get(re.sub(r"[\s_-]", "", given.lower()))
    if family is None:
        raise InputError(f"{place} family: there is no '{given}'. {suggest(given, SPREADS)}")
    wanted = SPREADS[family]
    for key in ("dispersion", "scale", "size"):
        if key in table and key != wanted:
            cure = f"Write '{wanted}'." if wanted else "Remove it, or choose another family."
            raise InputError(f"{place}: the {family} family has no '{key}'. {cure}")
    if wanted and wanted not in table:
        raise InputError(f"{place}: the {family} family needs '{wanted}', a number or a parameter.")
    return family


def _series(model: Model, table: Mapping[str, object], place: str) -> Series:
    family = _family(table, place)
    if "mean" not in table and "count" not in table:
        raise InputError(
            f'{place}: give mean = "I" for prevalence, or count = "S -> I" for incidence.'
        )
    reader = FormulaReader(model, table, place)
    flows, groups = reader.flows, model.declaration.groups
    mean, spread = reader.read("mean", COUNT), reader.read(SPREADS[family] or "scale", ONE)
    if flows and "count" not in mean.names:
        raise InputError(f'{place} mean: it does not use the count. Write mean = "rho * count".')
    period = table.get("period")
    if period is not None:
        period = as_number(period, f"{place} period", positive=True)
        if not flows:
            raise InputError(f"{place}: only a 'count' has a period. Remove it.")
    column = table.get("column", "cases")
    if not isinstance(column, str):
        raise InputError(f"{place} column must be a heading in quotes, not {column!r:.60}.")
    floor = as_number(table.get("floor", 0), f"{place} floor")
    if not 0 <= floor < 1:
        raise InputError(f"{place} floor is a small likelihood, such as 1e-18, not {floor:g}.")
    axes = groups.dimensions(reader.by) if groups else ()
    if not isinstance(target := table.get("target", column), str):
        raise InputError(f"{place} target must be a name in quotes, not {target!r:.60}.")
    series = Series(
        column, family, mean, spread, flows, period, axes, floor, _delay(reader), target
    )
    if series.size > MAX_GROUPS:
        raise InputError(
            f"{place} by: that is {series.size:,} groups; the limit is {MAX_GROUPS}. Leave out an "
            "axis, to observe the sums over it."
        )
    return series


def column_ranges(series: Sequence[Series]) -> list[slice]:
    """Where each series lies among the columns of all."""
    ends = itertools.accumulate(entry.size for entry in series)
    return [slice(end - entry.size, end) for entry, end in zip(series, ends, strict=True)]


def by_series(series: Sequence[Series], columns: Array) -> dict[str, Array]:
    """An array whose last axis is all the columns, as one of shape (..., *groups) for each."""
    return {
        entry.column: columns[..., own].reshape(*columns.shape[:-1], *entry.shape)
        for entry, own in zip(series, column_ranges(series), strict=True)
    }


def counted(series: Sequence[Series]) -> tuple[int, ...]:
    """The flows to count. Each series has counters of its own, since periods can differ."""
    return tuple(flow for entry in series for flow in entry.flows)


def formulas(series: Sequence[Series]) -> tuple[Expr, ...]:
    return tuple(
        expr for entry in series for expr in (entry.mean, entry.spread, *(entry.delay or ()))
    )


def predict(
    series: Sequence[Series], stepper: Stepper, state: State, time: Numeric
) -> tuple[Prediction, ...]:
    """The mean and spread of every series, of shape (paths, columns) or (1, columns)."""
    # A formula that jumps at this very time is read after its jump, whatever the rounding.
    time = time + blur_at(jnp.abs(jnp.asarray(time)))
    base, counts = stepper.scope(state, time), iter(state.ledger.counts)
    stored = list(zip(stepper.model.compartments, state.values, stepper.lifts(state), strict=True))
    declaration, paths, predictions = stepper.model.declaration, state.values[0].shape[-1], []

    def by_column(entry: Series, value: Array) -> Array:
        shape = [axis.size if axis.name in entry.by else 1 for axis in declaration.axes]
        return (
            jnp.broadcast_to(value, (*shape, *(value.shape[-1:] or [1]))).reshape(entry.size, -1).T
        )

    def in_all(density: Array) -> Array:
        return total_over(declaration.axes, jnp.broadcast_to(density, (*declaration.shape, paths)))

    true = stepper.values(state) if declaration.space else ()
    for entry in series:
        kept = count_axes(declaration, entry.flows)
        shape = (*(axis.size if axis in kept else 1 for axis in declaration.axes), paths)
        count = sum(
            total_over(declaration.axes, next(counts), kept).reshape(shape) for _ in entry.flows
        )
        if Feature.WHITE in features(stepper.model):  # It can run a flow backwards.
            count = jnp.maximum(count, 0)
        scope = base.at({COUNT: count} if entry.flows else {})
        mean, scaled_by = scope(entry.mean), None
        # A mean proportional to a vanishing compartment keeps that one's scale, and its logarithm.
        for name, value, lift in stored:
            if lift is not None and (rest := factor(entry.mean, name)) is not None:
                mean, scaled_by = scope(rest) * value, lift[:, None]
                break
        if declaration.space:  # The mean is a density, and the spread a formula of totals.
            mean, totals = in_all(mean), dict(zip(declaration.compartments, true, strict=True))
            totals |= {COUNT: jnp.asarray(count)} if entry.flows else {}
            scope = base.at({name: in_all(own) for name, own in totals.items()})
        mean = jnp.broadcast_to(by_column(entry, mean), (paths, entry.size))
        predictions.append(Prediction(mean, scaled_by, by_column(entry, scope(entry.spread))))
    return tuple(predictions)
