"""Values by group, below the totals: small multiples, and heat maps beyond a dozen groups."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure

from jaxepi.analysis.run_totals import Labels, along, group_names
from jaxepi.model.model import Model
from jaxepi.plot.style import DIVERGING, SEQUENTIAL, panels, stacked
from jaxepi.plot.time_axis import date_ticks, time_axis

MAX_MULTIPLES = 12
_COLUMNS, _MOST_TICKS, _LEAST_WIDTH = 6, 20, 9.0
# Panels share a scale unless one reaches this many times as far as another.
_UNLIKE = 8


class Section(NamedTuple):
    """A strip across a figure."""

    inches: float
    draw: Callable[[SubFigure], object]


def panels_above(
    sections: Sequence[Section],
    rows: int,
    columns: int,
    size: tuple[float, float],
    **options: object,
) -> tuple[Figure, list[Axes]]:
    """As `panels`, with the sections drawn below them."""
    if not sections:
        return panels(rows, columns, size=size, **options)
    heights = [rows * size[1], *(section.inches for section in sections)]
    figure, (top, *strips) = stacked(max(columns * size[0], _LEAST_WIDTH), heights)
    top.subplots(rows, columns, **options)  # pyright: ignore[reportArgumentType, reportCallIssue]
    for section, strip in zip(sections, strips, strict=True):
        section.draw(strip)
    return figure, list(top.axes)


def group_count(labels: Labels) -> int:
    return math.prod(map(len, labels.values()))


def _cut(label: str, width: int = 24) -> str:
    return label if len(label) <= width else f"{label[: width - 1]}…"


def _heading(strip: SubFigure, text: str) -> None:
    strip.suptitle(text, x=0.01, ha="left", fontsize=10, fontweight="bold")


def plain_numbers(axis: Axis) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def multiples(
    model: Model, title: str, labels: Labels, draw: Callable[[Axes, tuple[int, ...]], object]
) -> Section:
    """A panel for each group, on one scale if all can be read so. The longest axis runs across."""
    shape = tuple(map(len, labels.values()))
    longest = int(np.argmax(shape))
    places = sorted(np.ndindex(shape), key=lambda at: (at[:longest] + at[longest + 1 :], at))
    columns = math.ceil(shape[longest] / math.ceil(shape[longest] / _COLUMNS))
    columns = len(places) if len(places) <= 4 else columns
    rows = math.ceil(len(places) / columns)

    def fill(strip: SubFigure) -> None:
        grid = strip.subplots(rows, columns, squeeze=False).ravel()
        for k, (axes, place) in enumerate(zip(grid, places, strict=False)):
            draw(axes, place)
            name = ", ".join(_cut(own[j]) for own, j in zip(labels.values(), place, strict=True))
            axes.set_title(textwrap.fill(name, 120 // columns), fontsize=9)
            time_axis(axes, model, ticks=4 if columns > 3 else 8)
            if k + columns < len(places):
                axes.set_xlabel("")
                axes.tick_params(labelbottom=False)
        ends = np.array([axes.dataLim.intervaly for axes in grid[: len(places)]])
        ends[~np.isfinite(ends)] = 0
        reach = np.abs(ends).max(axis=1)
        is_shared = reach.max() <= _UNLIKE * reach[reach > 0].min(initial=np.inf)
        for k, axes in enumerate(grid[: len(places)]):
            own = ends if is_shared else ends[k]
            axes.set_ylim(1.05 * own.min(initial=0), 1.05 * own.max(initial=0) or 1)
            axes.tick_params(labelleft=not (is_shared and k % columns))
            plain_numbers(axes.yaxis)
        for unused in grid[len(places) :]:
            unused.remove()
        scales = "" if is_shared else ", each on its own scale"
        _heading(strip, f"{title}, by {' and '.join(labels)}{scales}")

    return Section(0.8 + 1.45 * rows, fill)


def label_ticks(axis: Axis, labels: Sequence[str], most: int = _MOST_TICKS) -> None:
    """Every label, or as many as can be read."""
    places = range(0, len(labels), math.ceil(len(labels) / most))
    axis.set_ticks(places, [_cut(labels[k]) for k in places], fontsize=8)


def _colours(values: Sequence[np.ndarray]) -> tuple[str, Normalize]:
    """One scale for all: from 0, or round it if there are both signs."""
    finite = np.concatenate([own[np.isfinite(own)] for own in values])
    high = float(np.abs(finite).max(initial=0)) or 1.0
    if finite.min(initial=0) < -1e-9 * high:
        return DIVERGING, Normalize(-high, high)
    return SEQUENTIAL, Normalize(0, high)


class HeatMap(NamedTuple):
    title: str
    axis: str
    # Of shape (times, the groups of that axis).
    values: np.ndarray


def marginal_maps(labels: Labels, values: np.ndarray, *, adds_up: bool) -> list[HeatMap]:
    """One for each axis of `values`, which has the shape (times, *groups)."""
    maps = []
    for axis in (axis for axis, own in labels.items() if len(own) > 1):
        others = " and ".join(other for other in labels if other != axis)
        title = f"{'summed' if adds_up else 'averaged'} over {others}" * bool(others)
        summed = along(labels, values, axis)
        share = 1 if adds_up else len(labels[axis]) / group_count(labels)
        maps.append(HeatMap(title, axis, share * summed))
    return maps


def sliced_maps(labels: Labels, values: np.ndarray) -> list[HeatMap]:
    """Along the longest axis, one for each group of the others."""
    axis = max(labels, key=lambda name: len(labels[name]))
    names = group_names({name: own for name, own in labels.items() if name != axis})
    last = np.moveaxis(values, 1 + list(labels).index(axis), -1)
    slices = np.moveaxis(last.reshape(len(values), len(names), -1), 1, 0)
    return [HeatMap(name, axis, own) for name, own in zip(names, slices, strict=True)]


def heat_maps(
    model: Model, title: str, labels: Labels, times: np.ndarray, maps: Sequence[HeatMap]
) -> Section:
    """Time across and groups down. Maps along one axis share their colours."""
    is_shared = len({own.axis for own in maps}) == 1

    def fill(strip: SubFigure) -> None:
        row = strip.subplots(1, len(maps), sharey=is_shared, squeeze=False)[0]
        for axes, own in zip(row, maps, strict=True):
            shades, norm = _colours([each.values for each in (maps if is_shared else [own])])
            rows = np.arange(len(labels[own.axis]))
            look = {"cmap": shades, "norm": norm, "shading": "nearest", "rasterized": True}
            mesh = axes.pcolormesh(times, rows, own.values.T, **look)
            label_ticks(axes.yaxis, labels[own.axis])
            axes.set_ylim(len(rows) - 0.5, -0.5)
            axes.set_title(_cut(own.title, 40), fontsize=9)
            time_axis(axes, model, ticks=4 if len(maps) > 3 else 8)
            if axes is row[0] or not is_shared:
                axes.set_ylabel(own.axis)
            if axes is row[-1] or not is_shared:
                plain_numbers(strip.colorbar(mesh, ax=axes).ax.yaxis)
        _heading(strip, title)

    return Section(3.4, fill)


def dots(
    axes: Axes, labels: Labels, means: np.ndarray, ranges: np.ndarray, hues: Sequence[str]
) -> None:
    """A row for each group, with a dot and a range for each of the first axis of the arrays."""
    rows = np.arange(group_count(labels))
    shifts = np.linspace(-0.4, 0.4, len(hues) + 2)[1:-1]
    for mean, ends, hue, shift in zip(means, ranges, hues, shifts, strict=True):
        axes.hlines(rows + shift, *ends.reshape(2, -1), color=hue, linewidth=3, alpha=0.35)
        axes.plot(mean.ravel(), rows + shift, "o", color=hue, markersize=4, clip_on=False)
    label_ticks(axes.yaxis, group_names(labels))
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(axis="y", color="0.92")


def value_axis(axes: Axes, model: Model, kind: str) -> None:
    """The horizontal axis of an output of this kind."""
    if kind == "peak_time":
        time_axis(axes, model, ticks=5 if model.groups else 8)
    else:
        left, right = min(axes.dataLim.x0, 0), axes.get_xlim()[1]
        axes.set_xlim(left, right + 0.03 * (right - left))
        axes.locator_params(axis="x", nbins=5)
        plain_numbers(axes.xaxis)


def grid_map(
    axes: Axes,
    rows: Sequence[str],
    columns: Sequence[str],
    values: np.ndarray,
    dated: Model | None = None,
) -> None:
    """A heat map of values of shape (rows, columns). They are times if it is `dated`."""
    shades, norm = (SEQUENTIAL, None) if dated else _colours([values])
    image = axes.imshow(values, cmap=shades, norm=norm, aspect="auto", interpolation="nearest")
    label_ticks(axes.yaxis, rows)
    label_ticks(axes.xaxis, columns, 8)
    for label in axes.get_xticklabels():
        label.set(rotation=30, ha="right", rotation_mode="anchor")
    bar = axes.figure.colorbar(image, ax=axes).ax.yaxis
    if dated and dated.calendar:
        date_ticks(bar, dated.calendar)
    else:
        plain_numbers(bar)


def side_by_side(
    titled: Sequence[tuple[str, Callable[[Axes], object]]], rows: int
) -> list[Section]:
    """Panels that have up to so many rows each, three to a section."""

    def section(own: Sequence[tuple[str, Callable[[Axes], object]]]) -> Section:
        def fill(strip: SubFigure) -> None:
            row = strip.subplots(1, len(own), squeeze=False)[0]
            for axes, (title, draw) in zip(row, own, strict=True):
                draw(axes)
                axes.set_title(textwrap.fill(title, 100 // len(own)), loc="left", fontweight="bold")

        return Section(min(1.3 + 0.17 * rows, 4.2), fill)

    return [section(titled[start : start + 3]) for start in range(0, len(titled), 3)]
