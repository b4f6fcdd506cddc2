"""An ensemble over time: outputs, incidence, Rt, compartments, regimes and the infection's fate."""

import contextlib
import functools
import math
import textwrap
from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxepi.analysis.first_paths import Curve
from jaxepi.analysis.run_totals import adds_up, number_names
from jaxepi.analysis.summary import Summary, reduce_runs
from jaxepi.analysis.threshold.result import Threshold
from jaxepi.analysis.two_outcomes import split_totals
from jaxepi.errors import InputError
from jaxepi.expr.graph import symbol
from jaxepi.plot.bands import band_keys, bands, per, per_interval, shade
from jaxepi.plot.ensemble_groups import group_sections
from jaxepi.plot.groups import panels_above
from jaxepi.plot.space import plot_space
from jaxepi.plot.style import colour, styled
from jaxepi.plot.time_axis import mark_timeline, time_axis
from jaxepi.solve.run import Run

MAX_SERIES = 21
_MAX_NUMBERS = 8

# Draws one panel.
Panel = Callable[[Axes], object]


def plot_run(run: Run) -> Figure:
    summary = reduce_runs([run], run.paths)
    if run.model.grid and len(run.snapshots):
        drawn = [*_outputs(summary), *_transmission(summary)]
        more = [functools.partial(_over_time, summary, panel) for panel in drawn]
        return plot_space(run, more + _numbers(summary))
    return plot_summary(summary)


def slope_applies(summary: Summary, growth: Threshold) -> bool:
    """Whether ln I should follow λ: the infection is rare for a while, under lasting rules."""
    timeline = summary.model.declaration.timeline
    if timeline.interventions or timeline.tables:
        return False
    middle = _middle(summary)
    with np.errstate(invalid="ignore"):
        rise, fall = middle.max() - middle[0], middle[0] - middle[-1]
    # After an outbreak, a falling line from the start would say nothing.
    return bool(rise > 2 if growth.value > 0 else fall > 2 and rise < 1)


def _middle(summary: Summary) -> np.ndarray:
    """The logarithm of the infected at the level nearest to the median."""
    return summary.log_infected[np.abs(np.subtract(summary.levels, 0.5)).argmin()]


@styled
def plot_summary(summary: Summary, slope: float | None = None, title: str = "") -> Figure:
    sections, summary = group_sections(summary), summary.totals
    model, (_, infected, regimes) = summary.model, summary._shown
    outputs, transmission, names = _outputs(summary), _transmission(summary), _changing(summary)
    if not (names or outputs):
        names = list(model.compartments)
    shown = names[: max(MAX_SERIES - len(outputs), 0)]
    series: list[Panel] = [
        functools.partial(_series, summary, name, colour(k % 6)) for k, name in enumerate(shown)
    ]
    if model.regimes > 1:
        series.append(lambda axes: _regimes(axes, summary.times, regimes, model.regimes))
    # A model with outputs or dates asks about this epidemic, and any other about the long run.
    practical = bool(summary.outputs or model.calendar)
    if model.infected:
        middle = _middle(summary)[np.isfinite(_middle(summary))]
        if slope is not None or (not practical and len(middle) and np.ptp(middle) > math.log(100)):
            series.append(lambda axes: _growth(axes, summary, infected, slope))
        if summary.paths_differ and np.ptp(summary.extinct) > 0:
            series.append(lambda axes: _extinction(axes, summary))
    drawn = [*outputs, *transmission, *series] if practical else [*series, *transmission]
    numbers = _numbers(summary) + _sizes(summary)
    count = len(numbers) + len(drawn)
    columns = count if count < 4 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
    figure, axes = panels_above(sections, math.ceil(count / columns), columns, (3.6, 2.6))
    for panel, own in zip(numbers, axes, strict=False):
        panel(own)
    marks = [_over_time(summary, *pair) for pair in zip(drawn, axes[len(numbers) :], strict=False)]
    if keys := [*band_keys(summary), *marks[0]]:
        across = min(len(keys), 2 * columns)
        figure.legend(handles=keys, loc="outside lower center", ncols=across)
    for unused in axes[count:]:
        unused.remove()
    accounted = len(shown) + len(number_names(model)) + len(outputs) + len(_shares(summary))
    if left_out := len(names) + len(summary.outputs) - accounted:
        title += f" ({left_out} more series are not drawn)"
    if title:
        figure.suptitle(title, fontsize=11, wrap=True)
    return figure


def _over_time(summary: Summary, panel: Panel, axes: Axes) -> list[Artist]:
    panel(axes)
    time_axis(axes, summary.model)
    return mark_timeline(axes, summary.model, summary.times, summary.active)


def _changing(summary: Summary) -> list[str]:
    """The compartments and accumulated series that change, unless an output shows the same."""
    outputs = summary.model.declaration.timeline.outputs
    repeated = {output.of for output in outputs if output.kind == "series"}
    return [
        name
        for name, rows in summary.quantiles.items()
        if name not in summary.outputs
        and symbol(name) not in repeated
        and adds_up(summary.model, name)
        and not np.allclose([*rows, summary.mean[name]], rows[0, 0], rtol=1e-9, atol=0)
    ]


def _shares(summary: Summary) -> set[str]:
    """The outputs that are series, and are drawn by group alone."""
    series = (name for name in summary.outputs if summary.mean[name].ndim)
    return {name for name in series if not adds_up(summary.model, name)}


def _outputs(summary: Summary) -> list[Panel]:
    series, shares = (n for n in summary.outputs if summary.mean[n].ndim), _shares(summary)
    names = [name for name in series if name not in shares][:MAX_SERIES]
    return [
        functools.partial(_series, summary, name, colour(k % 6)) for k, name in enumerate(names)
    ]


def _series(summary: Summary, name: str, hue: str, axes: Axes) -> None:
    times, quantiles, paths = summary.times, summary.quantiles[name], summary._shown[0][name]
    is_total = summary.model.grid or summary._first.groups(name)
    scale, unit = per_interval(summary, name)
    bands(axes, summary, times, quantiles * scale, paths * scale, hue)
    _scale(axes, "total " * bool(is_total) + name + unit, quantiles * scale)


def _transmission(summary: Summary) -> list[Panel]:
    """New infections, unless an output counts some, and Rt; each if the model has it."""

    def draw(curve: Curve, label: str, level: float | None, axes: Axes) -> None:
        hue = colour(1 if level is None else 2)
        leaps = summary.model.regimes > 1 and len(curve.values) > 1
        if leaps and level is not None:
            # Rt leaps with the regime, and so does its median.
            shade(axes, summary, curve.times, curve.quantiles, hue)
            axes.plot(curve.times, curve.mean, color=hue)
            label += " (line: the mean)"
        else:
            paths = curve.values[: 0 if leaps else None]
            bands(axes, summary, curve.times, curve.quantiles, paths, hue)
        if level is not None:
            axes.axhline(level, color="black", linestyle="--", linewidth=0.8)
        if summary.paths_differ and (count := len(curve.values)) < summary.paths:
            label += f" (first {count:,} paths)" if count > 1 else " (first path)"
        _scale(axes, label, curve.quantiles, level or 0)

    drawn: list[Panel] = []
    if not summary.model.infected:
        return drawn
    outputs = summary.model.declaration.timeline.outputs
    with contextlib.suppress(InputError):
        if all(own.kind != "incidence" for own in outputs) and summary.new_infections.values.any():
            label = f"new infections {per(summary, 1)}"
            drawn.append(functools.partial(draw, summary.new_infections, label, None))
    with contextlib.suppress(InputError):
        if np.any(np.isfinite(summary.rt.values) & (summary.rt.values > 0)):
            drawn.append(functools.partial(draw, summary.rt, "Rt", 1))
    return drawn


def _scale(axes: Axes, label: str, quantiles: np.ndarray, least: float = 0) -> None:
    """From 0 and up to `least` at any rate. One wild path must not flatten the bands."""
    finite = quantiles[np.isfinite(quantiles)]
    low, high = axes.get_ylim()
    low, high = max(low, 1.5 * finite.min(initial=0)), min(high, 1.5 * finite.max(initial=0))
    low, high = min(low, 0), max(high, 1.08 * finite.max(initial=least))
    axes.set(ylabel=textwrap.fill(label, 26), ylim=(low, high if high > low else None))
    if 1e3 <= max(high, -low) < 1e10:
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.0f}")


def _numbers(summary: Summary) -> list[Panel]:
    """The outputs of one number, in words."""
    calendar, outputs = summary.model.calendar, summary.model.declaration.timeline.outputs
    low, high = np.argmin(summary.levels), np.argmax(summary.levels)

    def text(value: float, kind: str) -> str:
        if calendar and kind == "peak_time" and math.isfinite(value):
            return calendar.date_of(value).strftime("%d %b %Y").lstrip("0")
        return f"{value:,.0f}" if 100 <= abs(value) < 1e10 else f"{value:.3g}"

    def draw(start: int, axes: Axes) -> None:
        axes.set_axis_off()
        for row, output in enumerate(singles[start : start + 4]):
            name, kind, top = output.name, output.kind, 0.98 - row / 4
            mean = f"{name[:28]}: {text(float(summary.mean[name]), kind)}"
            axes.text(0, top, mean, va="top", fontsize=11, fontweight="bold", in_layout=False)
            if summary.paths_differ and low != high:
                share = 100 * (summary.levels[high] - summary.levels[low])
                ends = " to ".join(text(summary.quantiles[name][k], kind) for k in (low, high))
                spread = f"mean; {share:g} % of paths: {ends}"
                axes.text(0, top - 0.1, spread, va="top", fontsize=8, color="0.3", in_layout=False)

    shown = {name for name in number_names(summary.model) if adds_up(summary.model, name)}
    singles = [output for output in outputs if output.name in shown][:_MAX_NUMBERS]
    return [functools.partial(draw, start) for start in range(0, len(singles), 4)]


def _sizes(summary: Summary) -> list[Panel]:
    """A histogram of the first total that a mean and a range describe badly."""

    def draw(name: str, values: np.ndarray, axes: Axes) -> None:
        width, shares = math.ceil((values.max() + 1) / 30), np.full(len(values), 100 / len(values))
        edges = np.arange(0, values.max() + width + 1, width) - 0.5
        axes.hist(values, edges.tolist(), weights=shares, color=colour(0))
        axes.set(xlabel=name, ylabel=f"% of {len(values):,} paths")

    return [functools.partial(draw, *own) for own in list(split_totals(summary._first))[:1]]


def _regimes(axes: Axes, times: np.ndarray, regimes: np.ndarray, count: int) -> None:
    shades = colormaps["cividis"].resampled(count)
    rows = np.arange(len(regimes))
    axes.pcolormesh(times, rows, regimes, cmap=shades, vmin=-0.5, vmax=count - 0.5)
    axes.set(ylabel="path", yticks=rows)
    named = np.unique(np.linspace(0, count - 1, 3).astype(int))
    keys = [Patch(color=shades(int(k)), label=f"regime {k}") for k in named]
    axes.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderpad=0)


def _extinction(axes: Axes, summary: Summary) -> None:
    axes.plot(summary.times, 100 * summary.extinct, color=colour(6))
    level = f"below {summary.below:.2g}" if summary.below else "extinct"
    axes.set(ylabel=f"% of paths {level}", ylim=(-3, 103))


def _growth(axes: Axes, summary: Summary, paths: np.ndarray, slope: float | None) -> None:
    bands(axes, summary, summary.times, summary.log_infected, paths, colour(1))
    names = summary.model.infected
    axes.set_ylabel(f"ln {names[0]}" if len(names) == 1 else "ln of all infected")
    start = paths[0, 0]
    if slope is not None and np.isfinite(slope + start):
        limits = axes.get_ylim()
        if slope > 0 and start > np.mean(limits):  # The line would leave the panel at once.
            start = limits[0]
        line = start + slope * (summary.times - summary.times[0])
        (drawn,) = axes.plot(summary.times, line, "k--", label=f"slope λ = {slope:.4g}")
        axes.set_ylim(limits)
        axes.legend(handles=[drawn], loc="best", frameon=True, edgecolor="none")
