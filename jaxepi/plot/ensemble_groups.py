"""What the figure of an ensemble shows of its groups."""

import functools

import numpy as np
from matplotlib.axes import Axes

from jaxepi.analysis.run_totals import active_groups, adds_up, group_names
from jaxepi.analysis.summary import Summary
from jaxepi.expr.graph import symbol
from jaxepi.model.parts.outputs import Output
from jaxepi.plot import groups
from jaxepi.plot.bands import per_interval, shade
from jaxepi.plot.groups import Section
from jaxepi.plot.style import colour
from jaxepi.plot.time_axis import mark_timeline

_MAX_SERIES, _MAX_NUMBERS, _MAX_SLICES = 4, 6, 4
# No further series is begun beyond this height.
_INCHES = 6.5


def group_sections(summary: Summary) -> list[Section]:
    """The outputs of one number, and then a few series: the outputs and the infected first."""
    outputs = summary.model.declaration.timeline.outputs
    numbers = [own for own in outputs if not own.is_series and summary.groups(own.name)]
    titled = [
        (f"{own.name}, by {' and '.join(own.by or ())}", functools.partial(_number, summary, own))
        for own in numbers[:_MAX_NUMBERS]
    ]
    rows = max((summary.mean[own.name].size for own in numbers), default=0)
    repeated = {own.of for own in outputs if own.kind == "series" and own.by is None}
    names = dict.fromkeys([*summary.outputs, *summary.model.infected, *summary.mean])
    series: list[Section] = []
    for name in (name for name in names if symbol(name) not in repeated or name in summary.outputs):
        is_series = 0 < len(summary.groups(name)) < summary.mean[name].ndim
        if is_series and len(series) < _MAX_SERIES and sum(own.inches for own in series) < _INCHES:
            series.append(_series(summary, name, colour(len(series))))
    return groups.side_by_side(titled, rows) + series


def _number(summary: Summary, output: Output, axes: Axes) -> None:
    labels, mean = summary.groups(output.name), summary.mean[output.name]
    if len(labels) > 1 and mean.size > groups.MAX_MULTIPLES:
        *others, last = labels
        rows, dated = (
            group_names({axis: labels[axis] for axis in others}),
            output.kind == "peak_time",
        )
        values = mean.reshape(len(rows), -1)
        groups.grid_map(axes, rows, labels[last], values, summary.model if dated else None)
        return
    ends = summary.quantiles[output.name][[np.argmin(summary.levels), np.argmax(summary.levels)]]
    groups.dots(axes, labels, mean[None], ends[None], [colour(0)])
    groups.value_axis(axes, summary.model, output.kind)


def _series(summary: Summary, name: str, hue: str) -> Section:
    model, times, labels = summary.model, summary.times, summary.groups(name)
    scale, unit = per_interval(summary, name)
    scale = scale.reshape(-1, *[1] * len(labels))
    mean, quantiles = summary.mean[name] * scale, summary.quantiles[name] * scale

    def draw(axes: Axes, place: tuple[int, ...]) -> None:
        line, own = mean[:, *place], quantiles[:, :, *place]
        if summary.paths_differ:
            shade(axes, summary, times, own, hue)
            line = own[summary.levels.index(0.5)] if 0.5 in summary.levels else line
        axes.plot(times, line, color=hue)
        chosen = dict(zip(labels, place, strict=True))
        active = {
            key: summary.active[key][:, *(chosen.get(axis, slice(None)) for axis in switched)]
            for key, switched in active_groups(model).items()
        }
        mark_timeline(axes, model, times, active)

    if groups.group_count(labels) <= groups.MAX_MULTIPLES:
        return groups.multiples(model, name + unit, labels, draw)
    if groups.group_count(labels) <= _MAX_SLICES * max(map(len, labels.values())):
        maps = groups.sliced_maps(labels, mean)
    else:
        maps = groups.marginal_maps(labels, mean, adds_up=adds_up(model, name))
    title = f"{'mean ' * summary.paths_differ}{name}{unit}, by {' and '.join(labels)}"
    return groups.heat_maps(model, title, labels, times, maps)
