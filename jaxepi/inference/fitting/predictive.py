"""What the data may look like, during and after the rows that were fitted."""

import dataclasses

import jax
import numpy as np

from jaxepi import export
from jaxepi.inference.fitting.record import FitRecord
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.prepared_data import build, explain_failure
from jaxepi.inference.likelihood.synthetic import due
from jaxepi.inference.observations.families import COUNTS, draw_now
from jaxepi.inference.observations.rows import Data, DataRows, as_rows, has_value
from jaxepi.inference.observations.series import (
    Observed,
    ObserveTables,
    column_ranges,
    formulas,
    read_observe,
)
from jaxepi.inference.observations.stops import ModelTimeline, later_times, timeline
from jaxepi.inference.search.maximum import generator
from jaxepi.model.model import Model
from jaxepi.solve.equations.table_reach import readings
from jaxepi.solve.request_checks import check_timeline

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# Parameter values that are drawn for an exact likelihood and for a filter; a posterior has more.
_EXACT_DRAWS, _FILTER_DRAWS, _MORE_DRAWS = 250, 64, 4
# Observations that are drawn at a row of the data, and at a later one.
_SAMPLES, _LATER_SAMPLES = 2000, 10_000


@dataclasses.dataclass(frozen=True)
class Forecast(export.Tabulated):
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


def check_reach(
    model: Model,
    data: "Data | DataRows",
    observe: ObserveTables,
    until: float | None,
    ahead: int | None = None,
) -> int:
    """Refuse a forecast that cannot be made, before any time is spent on a fit; count its stops."""
    observed = read_observe(model, observe)
    line = timeline(observed, as_rows(data, observed))
    longer, _ = _extended(model, observed, line, until, ahead)
    check_timeline(model, np.append(longer.start, longer.stops))
    check_timeline(model, longer.times, formulas(observed.series))
    return len(longer.stops)


def _within_tables(model: Model, observed: Observed, line: ModelTimeline, later: np.ndarray) -> int:
    """How many of the `later` rows the model's tables reach."""
    scope, exprs = model.scope(xp=np), formulas(observed.series)
    times = line.times[-1] + line.scale * (later - line.rows.times[-1]).astype(float)
    for count, time in enumerate(times):
        if any(is_short for *_, is_short in readings(scope, exprs, time, time)):
            return count
    return len(later)


def _extended(
    model: Model, observed: Observed, line: ModelTimeline, until: float | None, ahead: int | None
) -> tuple[ModelTimeline, list[np.ndarray]]:
    """A timeline with later rows, and for each series the rows at which it can be predicted."""
    rows = line.rows
    later = later_times(observed, line, until, ahead)
    if until is None and ahead is None:
        later = later[: _within_tables(model, observed, line, later)]
    times = np.concatenate([rows.times, later])
    blank = dataclasses.replace(
        rows, times=times, values=[np.full(len(times), np.nan)] * len(rows.values)
    )
    # The origin is pinned, since a default one follows from the rows.
    observed = observed._replace(start=line.origin, lead=None)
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


def predictive(
    record: FitRecord,
    until: float | None,
    ahead: int | None = None,
    levels: tuple[float, ...] = LEVELS,
) -> Forecast:
    """Up to the time `until`, or so many periods `ahead`."""
    coordinates, optimum, observed, line, fitted, key = record
    best = coordinates.model(optimum.point)
    longer, marks = _extended(best, observed, line, until, ahead)
    room, grid = len(fitted.seen), fitted.delays and fitted.delays.grid
    if grid and fitted.delays and fitted.delays.is_whole:  # It must reach the later rows too.
        grid = grid.reaching(len(longer.stops))
    prepared = build(best, observed.series, longer, fitted.dt, fitted.particles, room, grid)
    seen = np.full_like(prepared.seen, np.nan)
    seen[longer.index[: len(line.index)]] = line.rows.columns(observed.series)
    spans = prepared.spans._replace(given=prepared.spans.given._replace(seen=seen))
    prepared = dataclasses.replace(
        prepared, spans=spans, checkpoints=fitted.checkpoints, is_adaptive=fitted.is_adaptive
    )

    key = jax.random.fold_in(key, 1 << 18)
    random = generator(key)
    count = _FILTER_DRAWS if prepared.particles else _EXACT_DRAWS if len(optimum.point) else 1
    points, falls = record.plausible(count * (1 if optimum.draws is None else _MORE_DRAWS), random)
    kept = (*replicates.FOR_LOGLIK, "means", "spreads")
    traces = replicates.run_each(map(coordinates.model, points), prepared, key, kept=kept)
    logliks = replicates.logliks(traces)
    if not np.isfinite(logliks).any():
        explain_failure(best, prepared, longer, replicates.run(best, prepared, key))
    chosen = random.choice(len(points), _LATER_SAMPLES, p=record.shares(points, falls, logliks))
    particle = random.integers(traces.means.shape[-1], size=_LATER_SAMPLES)
    is_later = np.arange(len(longer.index)) >= len(line.index)

    def at_rows(family: str, k: int, rows: np.ndarray, samples: int) -> np.ndarray:
        means, spreads = (
            np.asarray(leaf[:, longer.index[rows], k][chosen[:samples], :, particle[:samples]])
            for leaf in (traces.means, traces.spreads)
        )
        method = "inverted_cdf" if family in COUNTS else "linear"
        return np.quantile(draw_now(family, random, means, spreads), levels, axis=0, method=method)

    def of_column(family: str, k: int) -> np.ndarray:
        parts = (~is_later, _SAMPLES), (is_later, _LATER_SAMPLES)
        return np.hstack([at_rows(family, k, *part) for part in parts if part[0].any()])

    quantiles, ranges = {}, column_ranges(observed.series)
    for series, own, mark in zip(observed.series, ranges, marks, strict=True):
        columns = [mark * of_column(series.family, k) for k in range(own.start, own.stop)]
        quantiles[series.column] = np.stack(columns, -1).reshape(len(levels), -1, *series.shape)
    return Forecast(longer.times, longer.rows.times, is_later, levels, quantiles)
