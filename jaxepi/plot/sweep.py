"""A sweep as a curve or a map, with λ = 0 marked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from jaxepi.analysis.sweep import Sweep
from jaxepi.model.parts.calendar import Calendar
from jaxepi.plot.style import DIVERGING, SEQUENTIAL, colour, panels, plain_log_ticks, styled
from jaxepi.plot.time_axis import date_ticks


def _label_axis(axes: Axes, which: str, name: str, values: np.ndarray) -> None:
    axes.set(**{f"{which}label": name})
    geometric = len(values) > 2 and values[0] > 0 and values[-1] > 10 * values[0]
    if geometric and np.allclose(values[1:] / values[:-1], values[1] / values[0], rtol=1e-3):
        axes.set(**{f"{which}scale": "log"})
        plain_log_ticks(getattr(axes, f"{which}axis"))


@styled
def plot_sweep(sweep: Sweep, calendar: Calendar | None) -> Figure:
    figure, (axes,) = panels(size=(5.5, 4.0))
    label = "threshold λ" if sweep.quantity is None else f"long-run mean of {sweep.quantity}"
    dated = calendar.dated if calendar else ()
    if sweep.until is not None:
        end = calendar.describe(float(sweep.until)) if calendar else f"{float(sweep.until):g}"
        label = f"{sweep.quantity}, until {end}"
    orders = [np.argsort(values) for values in sweep.axes.values()]
    points = [np.sort(values) for values in sweep.axes.values()]
    value, stderr, growth = (
        np.asarray(table)[np.ix_(*orders)] for table in (sweep.value, sweep.stderr, sweep.threshold)
    )
    if len(points) == 1:
        axes.plot(points[0], value, marker="o" if len(value) < 25 else None, markersize=3)
        if stderr.any():
            axes.fill_between(points[0], value - 2 * stderr, value + 2 * stderr, alpha=0.25, lw=0)
        if sweep.quantity is None:
            axes.axhline(0, color="black", linewidth=0.8)
        for x in sweep.crossings()[:6]:
            root = calendar.date_of(x) if calendar and sweep.axes.keys() & dated else f"{x:.4g}"
            axes.axvline(x, color=colour(1), linestyle="--", label=f"λ = 0 at {root}")
        axes.set_ylabel(label)
        scale = axes.yaxis
    else:
        style: dict = {"cmap": SEQUENTIAL}
        if sweep.quantity is None:
            known = value[np.isfinite(value)]
            low, high = known.min(initial=0), known.max(initial=0)
            least = 0.02 * (high - low) or 1
            style = {"cmap": DIVERGING, "norm": TwoSlopeNorm(0, min(low, -least), max(high, least))}
        # Between the points of a whole grid the colour is interpolated.
        shading = "gouraud" if min(value.shape) > 1 and np.isfinite(value).all() else "nearest"
        mesh = axes.pcolormesh(*points, value.T, shading=shading, rasterized=True, **style)
        bar = figure.colorbar(mesh, ax=axes, label=label).ax
        bar.set_yscale("linear")
        scale = bar.yaxis
        if min(value.shape) > 1 and np.any(growth > 0) and np.any(growth < 0):
            ink = "black" if sweep.quantity is None else colour(1)
            axes.contour(*points, growth.T, levels=[0], colors=ink)
            axes.plot([], [], color=ink, label="λ = 0")
    for which, name, values in zip("xy", sweep.axes, points, strict=False):
        _label_axis(axes, which, name, values)
        if calendar and name in dated:
            date_ticks(getattr(axes, f"{which}axis"), calendar)
    if calendar and sweep.quantity in dated:
        date_ticks(scale, calendar)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best", frameon=True, edgecolor="none")
    return figure
