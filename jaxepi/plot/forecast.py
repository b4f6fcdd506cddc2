"""The fan of a forecast after the data, and the forecasts and scores of a backtest."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import dates as date_ticks
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.inference.forecasting.backtest import Backtest
from jaxepi.inference.forecasting.projection import Projection
from jaxepi.inference.observations.rows import label
from jaxepi.plot.style import colour, panels, styled

_BANDS = ((0.025, 0.975), (0.1, 0.9), (0.25, 0.75))
_MOST_PANELS = 12
# Of the data, a fan is drawn after at least so many rows.
_ROWS_BEFORE = 60


def _fan(
    panel: Axes, times: np.ndarray, quantiles: np.ndarray, levels: Sequence[float], hue: str
) -> None:
    known = ~np.isnan(quantiles[0])
    times, by_level = times[known], dict(zip(levels, quantiles[:, known], strict=True))
    for low, high in _BANDS:
        style = {"color": hue, "alpha": 0.2, "label": "50, 80 and 95 % of forecasts"}
        if len(times) == 1:
            panel.vlines(times, by_level[low], by_level[high], linewidth=6, **style)
        else:
            panel.fill_between(times, by_level[low], by_level[high], linewidth=0, **style)
    panel.plot(times, by_level[0.5], ".-", color=hue, label="median")


def _finish(figure: Figure, axes: Sequence[Axes], is_dated: bool, names: int) -> Figure:
    keys = {}
    for panel in axes:
        marks, labels = panel.get_legend_handles_labels()
        keys |= dict(zip(labels, marks, strict=True))
        if is_dated:
            panel.xaxis.set_major_locator(
                ticks := date_ticks.AutoDateLocator(minticks=3, maxticks=7)
            )
            panel.xaxis.set_major_formatter(date_ticks.ConciseDateFormatter(ticks))
    figure.supxlabel("date" if is_dated else "time", fontsize="medium")
    title = f"the first {_MOST_PANELS} of {names} series" if names > _MOST_PANELS else None
    figure.legend(keys.values(), keys.keys(), loc="outside upper center", ncols=3, title=title)
    return figure


@styled
def plot_projection(made: Projection) -> Figure:
    record, whole = made.fit._record, made._whole
    series, rows = record.observed.series, record.line.rows
    names = [name for own in series for name in own.columns]
    values = np.asarray(rows.columns(series))
    quantiles = np.concatenate([q.reshape(*q.shape[:2], -1) for q in whole.quantiles.values()], 2)
    count, shown = (
        min(len(names), _MOST_PANELS),
        slice(-max(_ROWS_BEFORE, 5 * len(made.times)), None),
    )
    columns = 1 if count <= 3 else 3
    size = (7.5, 3.4) if columns == 1 else (3.4, 2.4)
    figure, axes = panels(math.ceil(count / columns), columns, size=size)
    for k, panel in enumerate(axes[:count]):
        panel.plot(rows.times[shown], values[shown, k], "o", color="black", ms=3.5, label="data")
        fan, times = quantiles[:, whole.ahead, k], made.dates
        if len(seen := np.flatnonzero(~np.isnan(values[:, k]))):  # It opens from the last value.
            fan = np.insert(fan, 0, values[seen[-1], k], axis=1)
            times = np.append(rows.times[seen[-1]], times)
        _fan(panel, times, fan, made.levels, colour(1))
        panel.set_ylabel(names[k])
        panel.set_ylim(bottom=min(np.nanmin(np.append(fan, values[shown, k])), 0))
    for panel in axes[count:]:
        panel.set_visible(False)
    axes[0].set_title(f"Forecast from the data up to {label(rows.written[-1])}", loc="left")
    return _finish(figure, axes[:count], rows.dated, len(names))


@styled
def plot_backtest(test: Backtest) -> Figure:
    by_column, by_date = test.by("column"), test.by("as_of")
    shown = list(by_column.items())[:_MOST_PANELS]
    heights = [2] * len(shown) + [1]
    figure, axes = panels(len(heights), 1, size=(7.5, 2.6), sharex=True, height_ratios=heights)
    dates, ahead = np.array(list(by_date)), max(own.horizon for own in test.scored)
    ends = np.array([dates[0], np.array([own.date for own in test.scored]).max()])
    first, last = np.searchsorted(test._times, ends)
    rows = slice(max(first - 2 * ahead - 4, 0), last + 1)
    for panel, (name, part) in zip(axes, shown, strict=False):
        for k, one in enumerate(part.by("as_of").values()):
            quantiles = np.stack([own.quantiles for own in one.scored], axis=1)
            times = np.array([own.date for own in one.scored])
            if k % ahead:  # Fans that overlapped could not be told apart.
                thin = {"color": colour(1), "linewidth": 0.6, "label": "medians from other dates"}
                panel.plot(times, quantiles[test.levels.index(0.5)], **thin)
            else:
                _fan(panel, times, quantiles, test.levels, colour(1))
        values = test._data[str(name)][rows]
        panel.plot(test._times[rows], values, "o", color="black", ms=3, label="data")
        panel.set_ylabel(str(name))
    scores = np.array([(own.wis, own.baseline_wis) for own in by_date.values()])
    axes[-1].plot(dates, scores[:, 0], ".-", color=colour(0), label="score of the model")
    axes[-1].plot(dates, scores[:, 1], ".--", color="0.5", label="score of the baseline")
    axes[-1].set(ylabel="WIS, by the\nlast row seen", ylim=(0, None))
    figure.align_ylabels(axes)
    return _finish(figure, axes, dates.dtype.kind == "M", len(by_column))
