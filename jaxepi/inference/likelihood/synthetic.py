"""`observe`: synthetic data from one path of a model."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.backend.random_streams import check_key
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Key
from jaxepi.errors import InputError
from jaxepi.inference.likelihood.one_path import limit_path, one_path
from jaxepi.inference.likelihood.prepared_data import (
    PreparedData,
    build,
    by_compartment,
    explain_fault,
    usable_model,
)
from jaxepi.inference.observations.families import draw
from jaxepi.inference.observations.rows import DataRows, Observations, from_columns
from jaxepi.inference.observations.series import Observed, ObserveTables, by_series, read_observe
from jaxepi.inference.observations.stops import timeline
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import DAYS, is_date, without_dates
from jaxepi.model.read_entry import located
from jaxepi.solve.counts.request import warn_of_rounding
from jaxepi.solve.request_checks import Times

MAX_ROWS = 10**6


def observe(
    model: Model,
    times: Times,
    *,
    observe: ObserveTables,
    key: Array,
    dt: ArrayLike | None = None,
) -> Observations:
    """Draw data from one path of a model, as `fit` and `log_likelihood` read them.

    Works under `jit`, and under `vmap` over keys or parameters.

    Args:
        model: Any declared model.
        times: Increasing times, or dates if the model has a calendar. The initial state is at
            `times[0]`; the others are observed.
        observe: The `[observe]` table, or a list of them. Its `start` is not used. A series with
            a `period` longer than the gaps between times is NaN until each period is complete.
        key: A JAX random key.
        dt: The longest step. By default it is chosen from the model's rates.

    Returns:
        `Observations`, with each series, compartment and the regime of shape (len(times) − 1,).
        One that is by group has those axes after that.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 10}, parameters={"k": 0.5}, flows={"I ->": "k * I"})
        >>> observe = {"mean": "I", "family": "poisson", "start": 0}
        >>> data = jaxepi.observe(decay, [0, 1, 2, 3], observe=observe, key=jax.random.key(0))
        >>> data["cases"].shape
        (3,)
    """
    model = usable_model(model, "observe")
    observed = read_observe(model, observe)
    check_key(key)
    with located("times"):
        rows = from_columns(cast(ArrayLike, without_dates(times, model.calendar)), [])
    if rows.dated or len(rows.times) < 2:
        raise InputError(
            "times must be the initial time and then numbers to observe, as [0, 1, 2]."
        )
    later = dataclasses.replace(from_columns(rows.times[1:], []), start=float(rows.times[0]))
    return _observe_rows(model, observed, later, key, dt)


def observe_regularly(
    model: Model, tables: ObserveTables, until: float, key: Key, dt: ArrayLike | None
) -> tuple[np.ndarray, Observations]:
    """Data from `start` on, and their dates or times as a file has them.

    `until` is a time of the calendar. Without one, it counts from the start.
    """
    model = usable_model(model, "observe")
    observed, calendar = read_observe(model, tables), model.calendar
    step = min(series.period or 1.0 for series in observed.series)
    start, first = 0.0 if observed.start is None else observed.start, 0.0
    if calendar:
        first = calendar.time_of(start) if isinstance(start, np.datetime64) else start
        start = np.datetime64(str(day)) if is_date(day := calendar.as_entry(first)) else first
    count = int((until - first) / step + 1e-9)
    if not 1 <= count <= MAX_ROWS:
        raise InputError(
            f"until = {until:g} gives {count:,} reporting periods of {step:g}. "
            f"Choose it so that there are 1 to {MAX_ROWS:,}."
        )
    ahead = np.arange(1, count + 1)
    if not isinstance(start, np.datetime64):
        times = start + step * ahead
    elif (days := step * DAYS[observed.unit]).is_integer():
        times = start + np.timedelta64(int(days), "D") * ahead
    else:
        times = first + step * ahead  # Numbers count from the calendar's start, or else this one.
    return times, _observe_rows(
        model, observed._replace(start=start), from_columns(times, []), key, dt
    )


def _observe_rows(
    model: Model, observed: Observed, rows: DataRows, key: Key, dt: ArrayLike | None
) -> Observations:
    """Data at the times of `rows`, whose values are ignored."""
    blank: list[AnyArray] = [np.full(len(rows.times), np.nan)] * len(observed.series)
    empty = timeline(observed, dataclasses.replace(rows, values=blank))
    wanted: list[AnyArray] = [
        due(empty.times, empty.start, series.period) for series in observed.series
    ]
    line = timeline(observed, dataclasses.replace(rows, values=wanted))
    warn_of_rounding(model)
    prepared = build(model, observed.series, line, dt, particles=1)
    values, states, regime, fault = _drawn(model, prepared, key, line.index)
    if is_concrete(fault):
        explain_fault(model, prepared, line, np.asarray(fault))
    return Observations(
        values={series.column: values[series.column] for series in observed.series},
        states={name: states[name] for name in model.compartments},
        regime=regime,
        start=line.start,
        _times=tuple(line.times.tolist()),
    )


def due(times: np.ndarray, start: float, period: float | None) -> np.ndarray:
    """1 where a whole period has passed since the last value, and NaN elsewhere."""
    marks = np.full(len(times), np.nan)
    for row, time in enumerate(times):
        if period is None or time - start >= period * (1 - 1e-9):
            marks[row], start = 1, time
    return marks


@jax.jit
def _drawn(
    model: Model, prepared: PreparedData, key: Array, index: Array
) -> tuple[dict[str, Array], dict[str, Array], Array, Array]:
    path_key, *keys = jax.random.split(key, 1 + len(prepared.series))
    path = (
        one_path(model, prepared, path_key) if prepared.particles else limit_path(model, prepared)
    )
    seen = prepared.seen
    _, fault = prepared.weigh(seen, path.predictions, path.fault)
    drawn = [
        draw(series.family, own, prediction.mean, prediction.spread)
        for series, own, prediction in zip(prepared.series, keys, path.predictions, strict=True)
    ]
    is_missing = jnp.isnan(seen) | (fault != 0)[:, None]
    values = jnp.where(is_missing, jnp.nan, jnp.concatenate(drawn, axis=1))[index]
    states = by_compartment(model, path.states[index])
    return by_series(prepared.series, values), states, path.regime[index], fault
