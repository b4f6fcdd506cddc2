"""A comparison: the alternatives' curves over one another, and their outputs side by side."""

import contextlib
import functools
import math
import textwrap

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import LineStyleType

from jaxepi.analysis.alternatives import wording
from jaxepi.analysis.alternatives.result import Comparison
from jaxepi.analysis.run_totals import Labels, active_groups, along, group_names
from jaxepi.errors import InputError
from jaxepi.model.parts.alternatives import BASELINE
from jaxepi.plot import groups
from jaxepi.plot.style import colour, styled
from jaxepi.plot.time_axis import mark_timeline, time_axis

MAX_PANELS = 9
# Of curves by group, and of alternatives that each have a heat map.
_MAX_BY_GROUP, _MAX_MAPS = 2, 5
# An alternative that rises this many times as high as the baseline may leave the panel.
_TOWERING = 6
_EVERY = {"day": "daily"}
_DASHES = ("-", "--", "-.", ":")
_HOLDS = {"total": "total", "peak": "highest", "final": "at the end", "peak_time": "when highest"}


def _hue(index: int) -> str:
    return "black" if index == 0 else colour((index - 1) % 6)


def _dashes(index: int) -> LineStyleType:
    """Neighbours differ in more than colour, for a print in grey."""
    return _DASHES[index % len(_DASHES)]


def _label(name: str) -> str:
    return name.replace("_", " ").strip()


@styled
def plot_comparison(comparison: Comparison, title: str = "") -> Figure:
    summed = [n for n in (*comparison.curves, *comparison.outputs) if comparison._adds_up(n)]
    curves = [name for name in comparison.curves if name in summed][:MAX_PANELS]
    outputs = [name for name in comparison.outputs if name in summed][:MAX_PANELS]
    curves = curves or list(comparison.curves[:1])
    columns = min(max(len(curves), len(outputs), 2), 3)
    upper, lower = (math.ceil(len(names) / columns) for names in (curves, outputs))
    heights = [2.7] * upper + [0.8 + 0.42 * len(comparison.alternatives)] * lower
    size = (4.0, (sum(heights) + 1) / len(heights))
    sections = _by_group(comparison, summed)
    figure, axes = groups.panels_above(
        sections, upper + lower, columns, size, height_ratios=heights
    )
    marks = []
    for panel, name in zip(axes, curves, strict=False):
        _curves(panel, comparison, name)
        time_axis(panel, comparison.model)
        active = comparison.active(BASELINE)
        marks = mark_timeline(panel, comparison.model, comparison.times, active)
    for index, name in enumerate(outputs):
        _outputs(axes[upper * columns + index], comparison, name, named=index % columns == 0)
    for panel in axes:
        if not panel.lines:
            panel.remove()

    keys: list[Artist] = [
        Line2D([], [], color=_hue(k), linestyle=_dashes(k), label=f" {name}")
        for k, name in enumerate(comparison.alternatives)
    ]
    if wording.has_ranges(comparison):
        keys.append(Patch(color="0.75", label=f" {wording.share(comparison)}"))
    for mark in marks:
        mark.set_label(f" baseline's {str(mark.get_label()).strip()}")
    keys += marks
    across = max(40 * columns // (max(len(str(key.get_label())) for key in keys) + 4), 1)
    across = math.ceil(len(keys) / math.ceil(len(keys) / across))
    figure.legend(handles=keys, loc="outside lower center", ncols=across)
    lines = [title] if title else []
    if wording.has_ranges(comparison):
        lines.append(f"Curves are medians and dots are means of {comparison.paths:,} paths")
    if max(len(comparison.curves), len(comparison.outputs)) > MAX_PANELS:
        lines.append(f"Only the first {MAX_PANELS} curves and outputs are drawn")
    if lines:
        figure.suptitle("\n".join(lines), fontsize=10, wrap=True)
    return figure


def _by_group(comparison: Comparison, summed: list[str]) -> list[groups.Section]:
    titled, rows = [], 0
    for name in filter(comparison.groups, comparison.outputs):
        labels = comparison.groups(name)
        is_split = name in summed and _is_map(labels)
        for shown in [{axis: own} for axis, own in labels.items()] if is_split else [labels]:
            split = f"by {' and '.join(shown)}"
            title = f"{_label(name).removesuffix(' ' + split)}, {split}"
            title += ", less the baseline's" * _is_map(labels)
            titled.append((title, functools.partial(_output_by_group, comparison, name, shown)))
            rows = max(rows, groups.group_count(shown))
    titled, rows = titled[:MAX_PANELS], rows * math.ceil(len(comparison.alternatives) / 2)
    sections = groups.side_by_side(titled, rows)
    for name in list(filter(comparison.groups, comparison.curves))[:_MAX_BY_GROUP]:
        with contextlib.suppress(InputError):  # The groups were too large to keep.
            sections += _curve_by_group(comparison, name, is_summed=name in summed)
    return sections


def _is_map(labels: Labels) -> bool:
    return groups.group_count(labels) > groups.MAX_MULTIPLES


def _output_by_group(comparison: Comparison, name: str, shown: Labels, axes: Axes) -> None:
    """Along all its axes, or along the one that is `shown`."""
    labels, alternatives = comparison.groups(name), comparison.alternatives
    contrasts = [comparison[alternative, name] for alternative in alternatives]
    if _is_map(labels):
        changes = np.array([own.difference for own in contrasts[1:]])
        changes = changes if shown == labels else along(labels, changes, *shown)
        groups.grid_map(
            axes, group_names(shown), alternatives[1:], changes.reshape(len(changes), -1).T
        )
        return
    means, ranges = np.array([c.mean for c in contrasts]), np.array([c.range for c in contrasts])
    groups.dots(axes, labels, means, ranges, list(map(_hue, range(len(contrasts)))))
    groups.value_axis(axes, comparison.model, comparison.outputs[name])


def _curve_by_group(comparison: Comparison, name: str, *, is_summed: bool) -> list[groups.Section]:
    model, labels, times = comparison.model, comparison.groups(name), np.asarray(comparison.times)
    curves = {own: np.asarray(comparison.curve(own, name)) for own in comparison.alternatives}
    title = _label(name) + _per(comparison, name)

    def draw(axes: Axes, place: tuple[int, ...]) -> None:
        for index, curve in enumerate(curves.values()):
            _line(axes, comparison, name, index, curve[:, :, *place])
        chosen, switched = dict(zip(labels, place, strict=True)), active_groups(model)
        active = {
            key: share[:, *(chosen.get(axis, slice(None)) for axis in switched[key])]
            for key, share in comparison.active(BASELINE).items()
        }
        mark_timeline(axes, model, times, active)

    if not _is_map(labels):
        return [groups.multiples(model, title, labels, draw)]
    shown, title = list(curves)[:_MAX_MAPS], "mean " * wording.has_ranges(comparison) + title
    maps = (groups.marginal_maps(labels, curves[own][0], adds_up=is_summed) for own in shown)
    return [
        groups.heat_maps(
            model,
            ", ".join(filter(None, [title, f"by {row[0].axis}", row[0].title])),
            labels,
            times,
            [own._replace(title=alternative) for own, alternative in zip(row, shown, strict=True)],
        )
        for row in zip(*maps, strict=True)
    ]


def _line(axes: Axes, comparison: Comparison, name: str, index: int, curve: np.ndarray) -> None:
    # An incidence counts from the saved time before, and so has no first value.
    shown = slice(int(_kind(comparison, name) == "incidence"), None)
    times, (_, lower, median, upper) = np.asarray(comparison.times)[shown], curve[:, shown]
    if wording.is_yes_or_no(comparison, name):
        lower = median = upper = curve[0]
    axes.plot(times, median, color=_hue(index), linestyle=_dashes(index), zorder=3 + (index == 0))
    if wording.has_ranges(comparison):
        axes.fill_between(times, lower, upper, color=_hue(index), alpha=0.2, linewidth=0)


def _curves(axes: Axes, comparison: Comparison, name: str) -> None:
    tops, least = [], 0.0
    for index, alternative in enumerate(comparison.alternatives):
        _, lower, median, upper = curve = np.asarray(
            comparison.curve(alternative, name, total=True)
        )
        _line(axes, comparison, name, index, curve)
        tops.append((median.max(), upper.max()))
        least = min(least, lower.min())
    medians, uppers = np.array(tops).T
    # Others must not be flattened by one that towers over them, so its height is written out.
    towers = (medians > _TOWERING * uppers[0]) & (uppers[0] > 0) & (len(tops) > 2)
    towers &= towers.sum() < len(tops) - 1
    if np.isfinite(top := uppers[~towers].max()) and top > 0:
        axes.set_ylim(1.05 * least, top * (1.05 + 0.12 * towers.sum()))
    for row, index in enumerate(np.flatnonzero(towers).tolist()):
        text = f"↑ {comparison.alternatives[index]}: up to {wording.rounded(medians[index])}"
        text += " (median)" * wording.has_ranges(comparison)
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
        place = {"transform": axes.transAxes, "ha": "right", "va": "top", "zorder": 5}
        axes.text(0.98, 0.97 - 0.09 * row, text, color=_hue(index), bbox=backing, **place)
    title = _label(name) + _per(comparison, name) + ", all groups" * bool(comparison.groups(name))
    title += ", share of paths" * wording.is_yes_or_no(comparison, name)
    axes.set_title(title, loc="left", fontweight="bold")
    groups.plain_numbers(axes.yaxis)


def _kind(comparison: Comparison, name: str) -> str:
    return next(output.kind for output in comparison._measures if output.name == name)


def _per(comparison: Comparison, name: str) -> str:
    """What an incidence is counted over."""
    gaps, calendar = np.diff(comparison.times), comparison.model.calendar
    if _kind(comparison, name) != "incidence" or not len(gaps):
        return ""
    if not np.allclose(gaps, gaps[0], rtol=1e-3):
        return " since the saved time before"
    unit, gap = calendar.unit if calendar else "time unit", f"{gaps[0]:.3g}"
    if gap == "1" and _EVERY.get(unit, f"{unit}ly") in name.lower():
        return ""
    return f" per {unit}" if gap == "1" else f" per {gap} {unit}s"


def _outputs(axes: Axes, comparison: Comparison, name: str, *, named: bool) -> None:
    kind, count = comparison.outputs[name], len(comparison.alternatives)
    contrasts = [comparison[alternative, name] for alternative in comparison.alternatives]
    contrasts = [own.total if own.groups else own for own in contrasts]
    for row, contrast in enumerate(contrasts):
        if not wording.is_yes_or_no(comparison, name):
            bar = {"linewidth": 5, "alpha": 0.35, "solid_capstyle": "butt"}
            axes.plot(contrast.range, [row, row], color=_hue(row), **bar)
        axes.plot(float(contrast.mean), row, "o", color=_hue(row), markersize=5, clip_on=False)
    groups.value_axis(axes, comparison.model, kind)
    left, right = axes.get_xlim()
    for row, contrast in enumerate(contrasts):
        text = wording.amount(comparison, name, float(contrast.mean))
        if row:
            text += f" ({wording.change(comparison, name, float(contrast.difference))})"
        # The words stand above the dot, and slide so as to stay within the panel.
        share = np.nan_to_num((float(contrast.mean) - left) / (right - left))
        side = "left" if share < 1 / 3 else "right" if share > 2 / 3 else "center"
        place = {"xytext": (0, 5), "textcoords": "offset points", "ha": side, "fontsize": 8}
        axes.annotate(text, (float(contrast.mean), row), **place)
    names = [textwrap.fill(own, 22) if named else "" for own in comparison.alternatives]
    axes.set_yticks(range(count), names)
    axes.set_ylim(count - 0.5, -0.9)
    axes.grid(axis="y", color="0.92")
    is_plain = "peak" in name.lower() or kind in name.lower()
    axes.set_title(
        _label(name) + f" ({_HOLDS[kind]})" * (not is_plain), loc="left", fontweight="bold"
    )
