"""What the data may look like, during and after the rows that were fitted."""

import dataclasses

import jax
import numpy as np

from jaxepi.backend.types import Key
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.prepared_data import PreparedData, build
from jaxepi.inference.likelihood.synthetic import due
from jaxepi.inference.observations.families import draw_now
from jaxepi.inference.observations.rows import Data, as_rows, has_value
from jaxepi.inference.observations.series import (
    Observed,
    ObserveTables,
    column_ranges,
    formulas,
    read_observe,
)
from jaxepi.inference.observations.stops import ModelTimeline, later_times, timeline
from jaxepi.inference.search.coordinates import Coordinates
from jaxepi.inference.search.intervals import covariance
from jaxepi.inference.search.maximum import Optimum, generator
from jaxepi.model.model import Model
from jaxepi.solve.equations.table_reach import readings
from jaxepi.solve.request_checks import check_timeline

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# Parameter values that are drawn for an exact likelihood and for a filter; observations drawn.
_EXACT_DRAWS, _FILTER_DRAWS, _SAMPLES = 200, 64, 2000


@dataclasses.dataclass(frozen=True)
class Forecast:
    """Quantiles of the observations, allowing for parameters, process noise and reporting.

    At the rows of the data they are predictions from the rows before; `ahead` marks the others.

    Attributes:
        times: The model's time at each row.
        dates: The same times as the data write them: dates, or numbers in the data's unit.
        ahead: Whether each row comes after the data.
        levels: The probabilities of the quantiles.
        quantiles: By series, an array of shape (levels, rows, *groups); NaN where no period ends.
    """

    times: np.ndarray
    dates: np.ndarray
    ahead: np.ndarray
    levels: tuple[float, ...]
    quantiles: dict[str, np.ndarray]

    def __repr__(self) -> str:
        names = ", ".join(self.quantiles)
        return f"Forecast({self.ahead.sum()} periods to {self.dates[-1]}, of {names})"


def check_until(model: Model, data: Data, observe: ObserveTables, until: float) -> None:
    """Refuse a time that no forecast from these data can end at, before any is spent on a fit."""
    observed = read_observe(model, observe)
    longer, _ = _extended(model, observed, timeline(observed, as_rows(data, observed)), until)
    check_timeline(model, longer.times, formulas(observed.series))


def _within_tables(model: Model, observed: Observed, line: ModelTimeline, later: np.ndarray) -> int:
    """How many of the `later` rows the model's tables reach."""
    scope, exprs = model.scope(xp=np), formulas(observed.series)
    times = line.times[-1] + line.scale * (later - line.rows.times[-1]).astype(float)
    for count, time in enumerate(times):
        if any(is_short for *_, is_short in readings(scope, exprs, time, time)):
            return count
    return len(later)


def _extended(
    model: Model, observed: Observed, line: ModelTimeline, until: float | None
) -> tuple[ModelTimeline, list[np.ndarray]]:
    """A timeline with later rows, and for each series the rows at which it can be predicted."""
    rows = line.rows
    later = later_times(observed, line, until)
    if until is None:
        later = later[: _within_tables(model, observed, line, later)]
    times = np.concatenate([rows.times, later])
    blank = dataclasses.replace(
        rows, times=times, values=[np.full(len(times), np.nan)] * len(rows.values)
    )
    # The origin is pinned, since a default one follows from the rows.
    observed = observed._replace(start=line.origin)
    model_times = timeline(observed, blank).times
    marks = []
    for series, values in zip(observed.series, rows.values, strict=True):
        seen, mark = np.flatnonzero(has_value(values)), np.full(len(times), np.nan)
        mark[seen] = 1
        first, last = (seen[0], seen[-1]) if seen.size else (len(values), len(values) - 1)
        if series.period is None:
            mark[first:] = 1
        else:
            mark[last + 1 :] = due(model_times[last + 1 :], model_times[last], series.period)
        marks.append(mark)
    return timeline(observed, dataclasses.replace(blank, values=marks)), marks


def forecast(
    coordinates: Coordinates,
    optimum: Optimum,
    observed: Observed,
    line: ModelTimeline,
    fitted: PreparedData,
    key: Key,
    until: float | None,
) -> Forecast:
    best = coordinates.model(optimum.point)
    longer, marks = _extended(best, observed, line, until)
    prepared = build(best, observed.series, longer, fitted.dt, fitted.particles)
    seen = np.full_like(prepared.seen, np.nan)
    seen[longer.index[: len(line.index)]] = line.rows.columns(observed.series)
    spans = prepared.spans._replace(given=prepared.spans.given._replace(seen=seen))
    prepared = dataclasses.replace(prepared, spans=spans, checkpoints=fitted.checkpoints)

    key = jax.random.fold_in(key, 1 << 18)
    random, size = generator(key), len(optimum.point)
    count = _FILTER_DRAWS if prepared.particles else _EXACT_DRAWS if size else 1
    normals = random.normal(size=(count, size))
    normals[0] = 0
    variances, axes = np.linalg.eigh(covariance(optimum))
    # Far along a flat direction the quadratic says nothing, so the draws stay near.
    points = optimum.point + normals * np.sqrt(np.minimum(variances, 1)) @ axes.T
    kept = (*replicates.FOR_LOGLIK, "means", "spreads")
    traces = replicates.run_each(map(coordinates.model, points), prepared, key, kept=kept)

    # A draw that the data reject far more than the quadratic does has left a curved ridge.
    heights = replicates.logliks(traces) + coordinates.log_prior(points)
    shortfall = heights + 0.5 * np.sum(normals**2, axis=1)
    weights = (
        np.exp(np.minimum(shortfall - shortfall[0] + 2, 0)) if np.isfinite(shortfall[0]) else None
    )
    weights = np.isfinite(shortfall) * 1.0 if weights is None else weights
    if not weights.any():
        weights[0] = 1
    chosen = random.choice(count, _SAMPLES, p=weights / weights.sum())
    particle = random.integers(traces.means.shape[-1], size=_SAMPLES)

    def of_column(family: str, k: int) -> np.ndarray:
        means, spreads = (
            leaf[:, longer.index, k][chosen, :, particle] for leaf in (traces.means, traces.spreads)
        )
        drawn = draw_now(family, random, np.asarray(means), np.asarray(spreads))
        return np.quantile(drawn, LEVELS, axis=0)

    quantiles, ranges = {}, column_ranges(observed.series)
    for series, own, mark in zip(observed.series, ranges, marks, strict=True):
        columns = [mark * of_column(series.family, k) for k in range(own.start, own.stop)]
        quantiles[series.column] = np.stack(columns, -1).reshape(len(LEVELS), -1, *series.shape)
    ahead = np.arange(len(longer.index)) >= len(line.index)
    return Forecast(longer.times, longer.rows.times, ahead, LEVELS, quantiles)
