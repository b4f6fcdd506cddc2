"""The figure of a fit: data, fitted mean and forecast, and what the filter saw."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.analysis.run_totals import Labels, group_names
from jaxepi.inference.fitting.predictive import Forecast
from jaxepi.inference.fitting.smoothing import Smoothed
from jaxepi.inference.likelihood.log_likelihood import Filtering
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import DAYS, Calendar
from jaxepi.plot import groups
from jaxepi.plot.style import colour, styled
from jaxepi.plot.time_axis import mark_timeline, time_axis


class _Curves(NamedTuple):
    """Of one series. Any axes of groups come last."""

    values: np.ndarray
    fitted: np.ndarray
    quantiles: np.ndarray


@styled
def plot_fit(
    data: Mapping[str, np.ndarray],
    by: Mapping[str, Sequence[str]],
    filtering: Filtering,
    forecast: Forecast,
    unit: str,
    model: Model,
    smoothed: Smoothed | None,
) -> Figure:
    regimes, courses = filtering.regime.shape[1], {}
    if smoothed:
        courses = smoothed.parameters | ({} if smoothed.rt is None else {"Rt": smoothed.rt})
    heights = (
        [2.4] * len(data)
        + [1.4] * len(courses)
        + [1.0] * ((regimes > 1) + (filtering.particles > 0))
    )
    size = (7.5, (1.25 * sum(heights) + 0.6) / len(heights))
    model, past = _with_dates(model, forecast, unit), forecast.times[~forecast.ahead]
    curves = {
        name: _Curves(values, np.asarray(filtering.fitted[name]), forecast.quantiles[name])
        for name, values in data.items()
    }
    # With a filter each band is a prediction from the rows before it, and the line is not.
    band = "one step ahead" if filtering.particles else "of observations"
    sections = [
        _by_group(model, name, {axis: model.groups[axis] for axis in by[name]}, own, forecast, band)
        for name, own in curves.items()
        if by[name]
    ]
    figure, axes = groups.panels_above(
        sections, len(heights), 1, size, sharex=True, height_ratios=heights
    )
    for panel, (name, own) in zip(axes, curves.items(), strict=False):
        if by[name]:
            _draw_total(panel, own, past)
        else:
            _draw_series(panel, own, forecast, band)
        panel.set_ylabel(f"{name}, all groups" if by[name] else name)
    for panel, (name, quantiles) in zip(axes[len(data) :], courses.items(), strict=False):
        _draw_course(panel, name, past, quantiles)
    drawn = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in figure.axes)
    handles = list({label: handle for pairs in drawn for handle, label in pairs}.values())
    if regimes > 1:
        panel, labels = axes[len(data) + len(courses)], [f"regime {k}" for k in range(regimes)]
        colours = [colour(k + 2) for k in range(regimes)]
        panel.stackplot(past, np.asarray(filtering.regime).T, labels=labels, colors=colours)
        panel.set(ylabel="probability", ylim=(0, 1))
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
    if filtering.particles:
        axes[-1].plot(past, np.asarray(filtering.ess), color="0.3")
        axes[-1].set(ylabel="effective\nsample size", ylim=(0, 1.05 * filtering.particles))
    # Half a period of room keeps the first and last points whole.
    room = np.diff(forecast.times).min(initial=np.ptp(forecast.times) or 1) / 2
    span = np.array([forecast.times[0] - room, forecast.times[-1] + room])
    *_, keys = (mark_timeline(panel, model, span) for panel in axes)
    figure.legend(handles=handles + keys, loc="outside upper center", ncols=4)
    time_axis(axes[-1], model)
    axes[-1].set_xlabel("date" if model.calendar else f"time ({unit}s)")
    figure.align_ylabels(axes)
    return figure


def _with_dates(model: Model, forecast: Forecast, unit: str) -> Model:
    """The model with the calendar that dated rows imply, if it has none of its own."""
    if model.calendar or forecast.dates.dtype.kind != "M":
        return model
    start = forecast.dates[0] - round(forecast.times[0] * DAYS[unit])
    timeline = dataclasses.replace(
        model.declaration.timeline, calendar=Calendar(start.item(), unit)
    )
    declaration = dataclasses.replace(model.declaration, timeline=timeline)
    return model.rebuilt(declaration, model.arrays)


def _by_group(
    model: Model, name: str, labels: Labels, curves: _Curves, forecast: Forecast, band: str
) -> groups.Section:
    def draw(panel: Axes, group: tuple[int, ...]) -> None:
        _draw_series(panel, _Curves(*(own[..., *group] for own in curves)), forecast, band)

    if groups.group_count(labels) <= groups.MAX_MULTIPLES:
        return groups.multiples(model, name, labels, draw)
    axis, past = " and ".join(labels), forecast.times[~forecast.ahead]
    maps = [
        groups.HeatMap(title, axis, values.reshape(len(past), -1))
        for title, values in (("data", curves.values), ("fitted mean", curves.fitted))
    ]
    return groups.heat_maps(model, name, {axis: tuple(group_names(labels))}, past, maps)


def _draw_total(panel: Axes, curves: _Curves, times: np.ndarray) -> None:
    """Both are added up over the groups that have a value. Quantiles do not add up."""
    is_seen = ~np.isnan(curves.values).reshape(len(times), -1)
    rows = is_seen.any(axis=1)
    values, fitted = (
        np.sum(own.reshape(is_seen.shape), 1, where=is_seen)[rows] for own in curves[:2]
    )
    panel.plot(times[rows], fitted, color=colour(0), label="fitted mean")
    panel.plot(times[rows], values, "o", color="black", markersize=2.5, label="data")


def _draw_course(panel: Axes, name: str, times: np.ndarray, quantiles: np.ndarray) -> None:
    """What is by group has a line for each, and a band for no more than a few."""
    by_group = np.moveaxis(quantiles.reshape(*quantiles.shape[:2], -1), -1, 0)
    for k, (lowest, low, median, high, highest) in enumerate(by_group):
        for ends in ((lowest, highest), (low, high)) if len(by_group) <= 4 else ():
            panel.fill_between(times, *ends, color=colour(k + 2), alpha=0.2, linewidth=0)
        label = None if k else "median given all data"
        panel.plot(times, median, color=colour(k + 2), label=label)
    if name == "Rt":
        panel.axhline(1, color="0.3", linewidth=0.7, linestyle="--")
    panel.set_ylabel(name + ", by group" * (len(by_group) > 1))


def _draw_series(panel: Axes, curves: _Curves, forecast: Forecast, band: str) -> None:
    times, ahead, (values, fitted, quantiles) = forecast.times, forecast.ahead, curves
    known = ~np.isnan(quantiles[0])
    before, after = known & ~ahead, known & ahead
    if before.any():
        after[np.flatnonzero(before)[-1]] = True  # So that the bands join.
    parts = ((before, colour(0), f"50 % and 95 % {band}"), (after, colour(1), None))
    for rows, shade, label in parts:
        style = {"color": shade, "alpha": 0.2, "linewidth": 0}
        panel.fill_between(times[rows], quantiles[0, rows], quantiles[4, rows], **style)
        panel.fill_between(
            times[rows], quantiles[1, rows], quantiles[3, rows], label=label, **style
        )
    panel.plot(times[before], fitted[before[~ahead]], color=colour(0), label="fitted mean")
    panel.plot(times[after], quantiles[2, after], color=colour(1), label="forecast median")
    size = 4 if len(values) < 60 else 2.5
    panel.plot(times[~ahead], values, "o", color="black", markersize=size, label="data")
    # A forecast's upper tail can grow without limit, and must not flatten the data.
    top = 2.5 * np.nanmax(np.concatenate([values, quantiles[2, known], [0]]))
    if 0 < top < panel.get_ylim()[1]:
        panel.set_ylim(min(np.nanmin(quantiles[0]), 0) - 0.02 * top, top)
